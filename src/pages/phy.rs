//! What the mode and log pages say of a phy (SSD400S.B tables 74, 103 and 106). Each host sees the
//! drive as if it were attached directly.

use crate::scsi::field::put;
use crate::scsi::{Nexus, Port};
use crate::unit::Unit;

/// Start, every rate with and without spreading, and even parity (§15.4.4).
const CAPABILITIES: [u8; 4] = [0x80, 0xfc, 0x00, 0x01];

/// Fills in the first 32 bytes of a descriptor, which the mode page and the log page share.
pub fn describe(unit: &Unit, asker: Nexus, port: Port, descriptor: &mut [u8]) {
    let phy = unit.ports().phy(port);
    descriptor[1] = port as u8;
    descriptor[5] = (phy.reason as u8) << 4;
    put(descriptor, 8..=15, unit.persistent().identity.port_address(port));
    if unit.ports().has_link(asker.via(port)) {
        // An end device, which is an SSP initiator.
        (descriptor[4], descriptor[6]) = (0x10 | phy.reason as u8, 0x08);
        descriptor[5] |= phy.rate;
        put(descriptor, 16..=23, unit.reservations().path(asker).initiator);
        descriptor[24] = port as u8;
    }
}

pub fn control_and_discover(unit: &Unit, asker: Nexus, page: &mut [u8]) {
    page[6] = unit.ports().generation();
    for (port, descriptor) in Port::BOTH.into_iter().zip(page[8..].chunks_mut(48)) {
        describe(unit, asker, port, descriptor);
    }
}

pub fn enhanced_control(unit: &Unit, asker: Nexus, page: &mut [u8]) {
    page[6] = unit.ports().generation();
    for (port, descriptor) in Port::BOTH.into_iter().zip(page[8..].chunks_mut(20)) {
        (descriptor[1], descriptor[3]) = (port as u8, 0x10);
        descriptor[4..12].copy_from_slice([CAPABILITIES; 2].as_flattened());
        if unit.ports().has_link(asker.via(port)) {
            descriptor[12..16].copy_from_slice(&CAPABILITIES);
            descriptor[18] = 0x10 | unit.ports().phy(port).rate;
        }
    }
}

/// The value of a port's parameter in log page 18h.
pub fn log_parameter(unit: &Unit, asker: Nexus, port: Port) -> Vec<u8> {
    let phy = unit.ports().phy(port);
    let mut descriptor = [0; 100];
    describe(unit, asker, port, &mut descriptor);
    descriptor[3] = 0x60;
    descriptor[50..=51].copy_from_slice(&[0x0c, 4]);
    for (index, counter) in phy.counters.into_iter().enumerate() {
        let (at, event) = (32 + 4 * index, 52 + 12 * index);
        put(&mut descriptor, at..=at + 3, counter);
        put(&mut descriptor, event + 3..=event + 3, index + 1);
        put(&mut descriptor, event + 4..=event + 7, counter);
    }
    [&[0x06, 0, unit.ports().generation(), 1], &descriptor[..]].concat()
}
