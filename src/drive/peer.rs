//! A drive as the source or the destination of a copy.

use std::sync::Arc;

use super::core::Core;
use super::cover::uncovered;
use super::local::{Command, Response};
use crate::commands::worker::Peer;
use crate::scsi::field::{is_zero, put, size};
use crate::scsi::{Extent, Nexus, sense};

const READ_16: u8 = 0x88;
const WRITE_16: u8 = 0x8a;
const WRITE_SAME_16: u8 = 0x93;

fn block_command(opcode: u8, extent: Extent) -> Command {
    let mut cdb = [0; 16];
    cdb[0] = opcode;
    put(&mut cdb, 2..=9, extent.lba);
    put(&mut cdb, 10..=13, extent.blocks);
    Command::new(&cdb)
}

impl Core {
    /// Carries out a copy manager's command. Returns its data, if it has done all its work.
    fn execute_internal(self: &Arc<Self>, nexus: Nexus, command: Command) -> Option<Vec<u8>> {
        let (task, exchange) = command.into_task(nexus, true);
        let mut manager = self.lock();
        manager.receive(task);
        self.proceed(manager, Some(&mut uncovered));
        self.rearm();
        let response @ Response { residual: 0, .. } = exchange
            .wait(self, || self.with(|manager| manager.due().saturating_sub(manager.unit.now)))
        else {
            return None;
        };
        let has_recovered =
            response.sense_code().is_some_and(|(key, ..)| key <= sense::RECOVERED_ERROR);
        (response.is_good() || has_recovered).then_some(response.data)
    }
}

impl Peer for Arc<Core> {
    fn geometry(&self) -> (u64, u64) {
        let medium = &self.lock().unit.medium;
        (medium.blocks(), medium.format().block_length.into())
    }

    fn read(&self, nexus: Nexus, extent: Extent, bytes: u64) -> Option<Vec<u8>> {
        self.execute_internal(nexus, block_command(READ_16, extent).data_in(size(bytes)))
    }

    fn write(&self, nexus: Nexus, extent: Extent, mut data: Vec<u8>) -> bool {
        // Zeros take no space that way.
        let opcode = if is_zero(&data) { WRITE_SAME_16 } else { WRITE_16 };
        if opcode == WRITE_SAME_16 {
            data.truncate(data.len() / size(extent.blocks));
        }
        self.execute_internal(nexus, block_command(opcode, extent).data_out(data)).is_some()
    }
}
