//! Fuzzes the control protocol: executes each line of the input as a request, with a read and a write after each.

use super::{assert_state_round_trips, new_shelf};
use crate::server::protocol::{ControlMessage, ControlRequest};
use crate::{FaultEffect, Nexus, ScsiCommand};

pub fn control(bytes: &[u8]) {
    let shelf = new_shelf(1);
    shelf.add_enclosure().unwrap();
    for message in bytes
        .split(|&byte| byte == b'\n')
        .take(100)
        .filter_map(|line| ControlMessage::parse(line).ok())
    {
        // Skip `drive-add`, because its path could name any file on the host machine.
        if !matches!(message.request, ControlRequest::DriveAdd { .. }) {
            let _ = crate::server::execute(&shelf, 2, &[], message);
        }
        for (_, drive) in shelf.drives() {
            if drive.faults().iter().all(|rule| rule.fault.effect != FaultEffect::Hang) {
                drive
                    .execute(Nexus::default(), ScsiCommand::new(&[0x08, 0, 0, 0, 2]).data_in(1024));
                drive.execute(
                    Nexus::default(),
                    ScsiCommand::new(&[0x0a, 0, 0, 0, 1]).data_out([1; 512]),
                );
            }
        }
    }
    shelf.drives().iter().for_each(|(_, drive)| assert_state_round_trips(drive));
}
