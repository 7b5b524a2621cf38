//! The few commands of an enclosure services device (clause 5).

use super::chassis::Chassis;
use super::pages::{self, SlotDrives};
use crate::scsi::field::{put, with_length};
use crate::scsi::sense::{self, invalid_cdb};
use crate::scsi::{Ending, Nexus, Outcome, Port, Sense, Task};

const ENCLOSURE_SERVICES: u8 = 0x0d;
const NO_LOGICAL_UNIT: u8 = 0x7f;

/// Each command, with the bits of its CDB that it may set.
const COMMANDS: [&[u8]; 6] = [
    &[0x00, 0, 0, 0, 0, 0],
    &[0x03, 0x01, 0, 0, 0xff, 0],
    &[0x12, 0x01, 0xff, 0xff, 0xff, 0],
    &[0x1c, 0x01, 0xff, 0xff, 0xff, 0],
    &[0x1d, 0x17, 0, 0xff, 0xff, 0],
    &[0xa0, 0, 0xff, 0, 0, 0, 0xff, 0xff, 0xff, 0xff, 0, 0],
];

/// What a command that succeeds comes to.
#[derive(Default)]
pub struct CommandOutput {
    pub transferred: usize,
    /// The slots whose drives are to have power, or not, before it ends.
    pub switches: Vec<(u8, bool)>,
}

pub struct EnclosureUnit {
    pub name: u64,
    pub chassis: Chassis,
    attentions: Vec<(Nexus, Sense)>,
}

impl EnclosureUnit {
    pub fn new(name: u64) -> Self {
        let attentions = Nexus::all().map(|nexus| (nexus, sense::POWER_ON_OCCURRED)).collect();
        Self { name, chassis: Chassis::new(), attentions }
    }

    /// A nexus hears of only one reset.
    pub fn tell(&mut self, sense: Sense, picked: impl Fn(Nexus) -> bool) {
        for nexus in Nexus::all().filter(|&nexus| picked(nexus)) {
            if !self
                .attentions
                .iter()
                .any(|(other, pending)| *other == nexus && pending.asc == sense.asc)
            {
                self.attentions.push((nexus, sense));
            }
        }
    }

    pub fn summarize_attentions(&mut self, nexus: Nexus) {
        self.attentions.retain(|(other, _)| *other != nexus);
        self.attentions.push((nexus, sense::POWER_ON_OR_RESET_OCCURRED));
    }

    pub fn has_attention(&self, nexus: Nexus) -> bool {
        self.attentions.iter().any(|(other, _)| *other == nexus)
    }

    fn take_attention(&mut self, nexus: Nexus) -> Option<Sense> {
        let at = self.attentions.iter().position(|(other, _)| *other == nexus)?;
        Some(self.attentions.remove(at).1)
    }

    pub fn carry_out(&mut self, task: &Task, drives: &SlotDrives) -> Result<CommandOutput, Ending> {
        let cdb = task.cdb;
        if !matches!(cdb.opcode(), 0x03 | 0x12 | 0xa0) {
            let refusal = if task.lun == 0 {
                self.take_attention(task.nexus)
            } else {
                Some(sense::LOGICAL_UNIT_NOT_SUPPORTED)
            };
            refusal.map_or(Ok(()), Err)?;
        }
        let usage = COMMANDS.iter().find(|usage| usage[0] == cdb.opcode());
        let usage = usage.ok_or(sense::INVALID_COMMAND_OPERATION_CODE.in_cdb(0))?;
        if let Some(at) = (1..usage.len()).find(|&at| cdb[at] & !usage[at] != 0) {
            return Err(invalid_cdb(at).highest_of(cdb[at] & !usage[at]).into());
        }
        let (data, allocation_length) = match cdb.opcode() {
            0x00 => return Ok(CommandOutput::default()),
            0x03 => (self.request_sense(task), cdb.size(4..=4)),
            0x12 => (self.inquiry(task)?, cdb.size(3..=4)),
            0x1c => {
                let code = if cdb.bit(1, 0) { cdb[2] } else { 0x00 };
                (
                    pages::render(&self.chassis, self.name, drives, task.nexus.port(), code)
                        .ok_or(invalid_cdb(2))?,
                    cdb.size(3..=4),
                )
            }
            0x1d => return self.send_diagnostic(task),
            _ => (report_luns(cdb[2])?, cdb.size(6..=9)),
        };
        let data = &data[..data.len().min(allocation_length)];
        if task.data_in.len() < data.len() {
            return Err(Ending::OVERRUN);
        }
        task.data_in.write(0, data);
        Ok(CommandOutput { transferred: data.len(), ..CommandOutput::default() })
    }

    fn request_sense(&mut self, task: &Task) -> Vec<u8> {
        let sense = if task.lun == 0 {
            self.take_attention(task.nexus).unwrap_or_default()
        } else {
            sense::LOGICAL_UNIT_NOT_SUPPORTED
        };
        if task.cdb.bit(1, 0) { sense.descriptor() } else { sense.fixed() }.as_bytes().into()
    }

    fn inquiry(&self, task: &Task) -> Result<Vec<u8>, Sense> {
        let (kind, port) =
            (if task.lun == 0 { ENCLOSURE_SERVICES } else { NO_LOGICAL_UNIT }, task.nexus.port());
        let body = match (task.cdb.bit(1, 0), task.cdb[2]) {
            (false, 0) => {
                // SPC-4; HISUP; ENCSERV and MULTIP; CMDQUE.
                let mut data = [
                    &[kind, 0, 0x06, 0x12, 0, 0, 0x50, 0x02],
                    &b"SASSD   ENCLOSURE       0100"[..],
                    &[0; 38],
                ]
                .concat();
                // SAM-5, SPC-4 and SES-3.
                put(&mut data, 58..=63, 0x00a0_0460_0580u64);
                return Ok(with_length(data, 4..=4));
            }
            (true, 0x00) => vec![0x00, 0x80, 0x83],
            (true, 0x80) => format!("{:016X}", self.name).into(),
            (true, 0x83) => self.designators(port),
            _ => return Err(invalid_cdb(2)),
        };
        Ok(with_length([&[kind, task.cdb[2], 0, 0], &body[..]].concat(), 2..=3))
    }

    /// The names of the logical unit and of the port, and the port's number.
    fn designators(&self, port: Port) -> Vec<u8> {
        let (id, address) = (port.relative_id(), self.name | u64::from(port.relative_id()));
        [
            &[0x01, 0x03, 0, 8],
            &self.name.to_be_bytes()[..],
            &[0x61, 0x93, 0, 8],
            &address.to_be_bytes(),
            &[0x61, 0x94, 0, 4, 0, 0, 0, id],
        ]
        .concat()
    }

    fn send_diagnostic(&mut self, task: &Task) -> Result<CommandOutput, Ending> {
        let (len, tests) = (task.cdb.size(3..=4), task.cdb.bit(1, 2));
        if len == 0 {
            let passes_self_test = !tests || self.chassis.passes_self_test();
            return if passes_self_test {
                Ok(CommandOutput::default())
            } else {
                Err(sense::FAILED_SELF_TEST.into())
            };
        } else if tests || !task.cdb.bit(1, 4) {
            return Err(invalid_cdb(3).into());
        } else if task.data_out.len() < len {
            return Err(Ending::OVERRUN);
        }
        let mut page = vec![0; len];
        task.data_out.read(0, &mut page);
        if !task.is_intact() {
            return Err(Ending::Plain(Outcome::TransportFailure));
        }
        Ok(CommandOutput { transferred: len, switches: pages::apply(&mut self.chassis, &page)? })
    }
}

fn report_luns(select_report: u8) -> Result<Vec<u8>, Sense> {
    match select_report {
        0x00 | 0x02 => Ok([&[0, 0, 0, 8], &[0; 12][..]].concat()),
        0x01 => Ok(vec![0; 8]),
        _ => Err(invalid_cdb(2)),
    }
}
