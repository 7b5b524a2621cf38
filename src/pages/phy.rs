//! Fills in the state of the SAS phys in the mode pages and in the log page.
//!
//! Each initiator sees itself as directly attached to the drive. So the attached SAS address is that of `nexus`, the
//! nexus that reads the page.

use zerocopy::FromBytes;

use crate::scsi::field::saturate8;
use crate::scsi::wire::sas_phy::{
    EnhancedPhyControlPage, EnhancedPhyDescriptor, PhyControlPage, PhyEventDescriptor,
    PhyIdentification, PhyLogDescriptor, PortLogParameter,
};
use crate::scsi::wire::{SAS_PROTOCOL, byte_range, length_after};
use crate::scsi::{Nexus, Port};
use crate::unit::Unit;

/// The phy capabilities: the start bit, every link rate with and without spread spectrum clocking, and the bit that
/// makes the parity even (SSD400S.B §15.4.4).
const CAPABILITIES: u32 = 0x80fc_0001;

fn fill_identification(unit: &Unit, nexus: Nexus, port: Port, fields: &mut PhyIdentification) {
    let phy = unit.ports().phy(port);
    fields.phy_identifier = port as u8;
    fields.reason_and_rate = (phy.reason as u8) << 4;
    fields.sas_address.set(unit.persistent().identity.port_address(port));
    if unit.ports().has_link(nexus.via(port)) {
        fields.attached_type_and_reason = PhyIdentification::END_DEVICE | phy.reason as u8;
        fields.reason_and_rate |= phy.rate;
        fields.attached_initiator_ports = PhyIdentification::SSP;
        fields.attached_sas_address.set(unit.reservations().path(nexus).initiator);
        fields.attached_phy_identifier = port as u8;
    }
}

/// Fills in the state in the Phy Control and Discover mode page.
pub fn fill_control_page(unit: &Unit, nexus: Nexus, page: &mut [u8]) {
    let Ok((page, _)) = PhyControlPage::mut_from_prefix(page) else { return };
    page.header.generation_code = unit.ports().generation();
    for (port, descriptor) in Port::BOTH.into_iter().zip(&mut page.phys) {
        fill_identification(unit, nexus, port, &mut descriptor.identification);
    }
}

/// Fills in the state in the Enhanced Phy Control mode page.
pub fn fill_enhanced_control_page(unit: &Unit, nexus: Nexus, page: &mut [u8]) {
    use EnhancedPhyDescriptor as Descriptor;
    let Ok((page, _)) = EnhancedPhyControlPage::mut_from_prefix(page) else { return };
    let length = length_after::<Descriptor>(byte_range!(Descriptor, descriptor_length));
    page.header.generation_code = unit.ports().generation();
    for (port, descriptor) in Port::BOTH.into_iter().zip(&mut page.phys) {
        descriptor.phy_identifier = port as u8;
        descriptor.descriptor_length.set(length.into());
        descriptor.programmed_capabilities.set(CAPABILITIES);
        descriptor.current_capabilities.set(CAPABILITIES);
        if unit.ports().has_link(nexus.via(port)) {
            descriptor.attached_capabilities.set(CAPABILITIES);
            descriptor.ssc_and_rate = Descriptor::NEGOTIATED_SSC | unit.ports().phy(port).rate;
        }
    }
}

/// The value of a port's parameter in log page 18h.
pub fn log_parameter(unit: &Unit, nexus: Nexus, port: Port) -> PortLogParameter {
    let counters = unit.ports().phy(port).counters;
    let mut phy = PhyLogDescriptor {
        error_counts: counters.map(Into::into),
        event_descriptor_length: saturate8(size_of::<PhyEventDescriptor>() as u64),
        number_of_events: saturate8(counters.len() as u64),
        ..Default::default()
    };
    fill_identification(unit, nexus, port, &mut phy.identification);
    // The identification is at the start of the descriptor, so its offsets are also offsets in the descriptor.
    phy.identification.descriptor_length =
        length_after::<PhyLogDescriptor>(byte_range!(PhyIdentification, descriptor_length));
    for ((source, count), event) in (1..).zip(counters).zip(&mut phy.events) {
        *event = PhyEventDescriptor { source, count: count.into(), ..Default::default() };
    }
    PortLogParameter {
        protocol_identifier: SAS_PROTOCOL,
        reserved: 0,
        generation_code: unit.ports().generation(),
        number_of_phys: 1,
        phy,
    }
}
