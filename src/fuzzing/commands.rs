//! Fuzzes a drive with SCSI commands and parameter lists, mixed with resets, link changes and jumps of the clock.

use std::time::Duration;

use super::{FuzzInput, assert_state_round_trips, ephemeral_options, template_image};
use crate::scsi::Cdb;
use crate::scsi::wire::block_cdbs::BlockCdb32;
use crate::scsi::wire::primary_cdbs::SERVICE_ACTION;
use crate::{
    Drive, Extent, LinkAction, Nexus, Outcome, Port, PowerAction, ScsiCommand, ScsiStatus,
    TaskAttribute, TaskManagementFunction,
};

pub fn commands(bytes: &[u8]) {
    let mut input = FuzzInput(bytes);
    let choice = input.byte();
    let drive = Drive::open(template_image(choice), &ephemeral_options(choice)).unwrap();
    let rows = crate::commands::table::all_rows(drive.info().unwrap().personality, true);
    let nexuses: Vec<Nexus> = Nexus::all().take(3).collect();
    let mut last_data_in = Vec::new();
    while !input.0.is_empty() {
        let nexus = input.pick(&nexuses);
        let cdb = match rows.get(usize::from(input.byte() % 128)) {
            // Clear the reserved bits. Otherwise almost no CDB would reach its handler.
            Some(row) => {
                let mut cdb = Cdb::new(input.bytes(row.usage.length()));
                (0..32).for_each(|at| cdb.0[at] &= row.usage[at] | row.ignored[at]);
                cdb.0[0] = row.usage.opcode();
                match row.service_action() {
                    Some(_) if row.usage.length() == 32 => cdb.0[7..10].copy_from_slice(&[
                        BlockCdb32::ADDITIONAL_CDB_LENGTH,
                        0,
                        row.usage[9],
                    ]),
                    Some(_) => cdb.0[1] = cdb[1] & !SERVICE_ACTION | row.usage[1] & SERVICE_ACTION,
                    None => {}
                }
                cdb
            }
            None if input.byte() < 2 => Cdb::new(input.bytes(32)),
            None => {
                inject_event(&drive, nexus, &mut input);
                continue;
            }
        };
        let (command, buffer_len) =
            with_buffers(ScsiCommand::new(&cdb.0), &last_data_in, &mut input);
        let response = drive.execute(nexus, command);
        assert!(response.residual <= buffer_len);
        assert_eq!(
            response.sense.is_empty(),
            response.outcome != Outcome::Status(ScsiStatus::CheckCondition)
        );
        if !response.data.is_empty() {
            last_data_in = response.data;
        }
    }
    assert_state_round_trips(&drive);
}

/// Gives the command its buffers, and returns their length. The parameter list may be the last data that the drive
/// returned with a few bytes changed, which suits MODE SELECT and WRITE LONG.
fn with_buffers(
    command: ScsiCommand,
    last_data_in: &[u8],
    input: &mut FuzzInput,
) -> (ScsiCommand, usize) {
    // The high four bits of `form` may add protection information, a task attribute or a wrong LUN. The low two
    // bits choose the data buffer.
    let (form, len) = (input.byte(), input.u16_le());
    let command = match form >> 4 {
        0xc => command.protection_out(input.bytes(16)).protection_in(len % 64),
        0xd => command.attribute(input.pick(&[
            TaskAttribute::Ordered,
            TaskAttribute::HeadOfQueue,
            TaskAttribute::Aca,
        ])),
        0xe => command.lun(1),
        _ => command,
    };
    let mut list = match form % 4 {
        0 => return (command.data_in(1 << 16), 1 << 16),
        1 => return (command.data_in(len), len),
        2 => last_data_in.to_vec(),
        _ => vec![0; len],
    };
    for _ in 0..input.byte() % 16 {
        if let Some(at) = input.u16_le().checked_rem(list.len()) {
            list[at] ^= input.byte();
        }
    }
    let len = list.len();
    (command.data_out(list), len)
}

/// Advances the clock, adds bad blocks, changes a link or the power, or sends a task management function.
fn inject_event(drive: &Drive, nexus: Nexus, input: &mut FuzzInput) {
    use TaskManagementFunction::{ClearAca, ClearTaskSet, LogicalUnitReset, NexusReset};
    let _ = match input.byte() % 6 {
        0 => drive.advance_clock(Duration::from_secs(input.u16_le() as u64)),
        1 => drive.add_bad_blocks(Extent::new(input.byte().into(), 3), input.byte() > 0x7f),
        2 => drive.link(
            input.pick(&Port::BOTH),
            None,
            input.pick(&[LinkAction::Up, LinkAction::Reset, LinkAction::Down]),
        ),
        3 => drive.power(input.pick(&[PowerAction::Cycle, PowerAction::LossExpected])),
        4 => drive.advance_clock(Duration::from_millis(input.u16_le() as u64)),
        _ => {
            drive.task_management(
                nexus,
                input.pick(&[ClearAca, ClearTaskSet, LogicalUnitReset, NexusReset]),
            );
            Ok(())
        }
    };
}
