//! Commands with their parameter lists, among resets and the passing of time.

use std::time::Duration;

use super::{Input, assert_state_is_sound, ephemeral, template};
use crate::scsi::Cdb;
use crate::{
    Attribute, Command, Drive, Extent, Function, Link, Nexus, Outcome, Port, Status, Supply,
};

pub fn commands(bytes: &[u8]) {
    let mut input = Input(bytes);
    let choice = input.byte();
    let drive = Drive::open(template(choice), &ephemeral(choice)).unwrap();
    let rows = crate::commands::table::all_rows(drive.info().unwrap().personality, true);
    let nexuses: Vec<Nexus> = Nexus::all().take(3).collect();
    let mut answer = Vec::new();
    while !input.0.is_empty() {
        let nexus = input.pick(&nexuses);
        let cdb = match rows.get(usize::from(input.byte() % 128)) {
            // Only the bits that the command knows, or hardly any CDB would reach its handler.
            Some(row) => {
                let mut cdb = Cdb::new(input.bytes(row.usage.length()));
                (0..32).for_each(|at| cdb.0[at] &= row.usage[at] | row.ignored[at]);
                cdb.0[0] = row.usage.opcode();
                match row.service_action() {
                    Some(_) if row.usage.length() == 32 => {
                        cdb.0[7..10].copy_from_slice(&[0x18, 0, row.usage[9]])
                    }
                    Some(_) => cdb.0[1] = cdb[1] & 0xe0 | row.usage[1] & 0x1f,
                    None => {}
                }
                cdb
            }
            None if input.byte() < 2 => Cdb::new(input.bytes(32)),
            None => {
                disturb(&drive, nexus, &mut input);
                continue;
            }
        };
        let (command, room) = with_buffers(Command::new(&cdb.0), &answer, &mut input);
        let response = drive.execute(nexus, command);
        assert!(response.residual <= room);
        assert_eq!(
            response.sense.is_empty(),
            response.outcome != Outcome::Status(Status::CheckCondition)
        );
        if !response.data.is_empty() {
            answer = response.data;
        }
    }
    assert_state_is_sound(&drive);
}

/// A list may be the last answer with a few changes, as for MODE SELECT and WRITE LONG.
fn with_buffers(command: Command, answer: &[u8], input: &mut Input) -> (Command, usize) {
    let (form, len) = (input.byte(), input.word());
    let command = match form >> 4 {
        0xc => command.protection_out(input.bytes(16)).protection_in(len % 64),
        0xd => command.attribute(input.pick(&[
            Attribute::Ordered,
            Attribute::HeadOfQueue,
            Attribute::Aca,
        ])),
        0xe => command.lun(1),
        _ => command,
    };
    let mut list = match form % 4 {
        0 => return (command.data_in(1 << 16), 1 << 16),
        1 => return (command.data_in(len), len),
        2 => answer.to_vec(),
        _ => vec![0; len],
    };
    for _ in 0..input.byte() % 16 {
        if let Some(at) = input.word().checked_rem(list.len()) {
            list[at] ^= input.byte();
        }
    }
    let len = list.len();
    (command.data_out(list), len)
}

fn disturb(drive: &Drive, nexus: Nexus, input: &mut Input) {
    use Function::{ClearAca, ClearTaskSet, LogicalUnitReset, NexusReset};
    let _ = match input.byte() % 6 {
        0 => drive.advance_clock(Duration::from_secs(input.word() as u64)),
        1 => drive.add_bad_blocks(Extent::new(input.byte().into(), 3), input.byte() > 0x7f),
        2 => drive.link(
            input.pick(&Port::BOTH),
            None,
            input.pick(&[Link::Up, Link::Reset, Link::Down]),
        ),
        3 => drive.power(input.pick(&[Supply::Cycle, Supply::LossExpected])),
        4 => drive.advance_clock(Duration::from_millis(input.word() as u64)),
        _ => {
            drive
                .manage(nexus, input.pick(&[ClearAca, ClearTaskSet, LogicalUnitReset, NexusReset]));
            Ok(())
        }
    };
}
