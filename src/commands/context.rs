//! The argument of every command handler.

use zerocopy::{FromBytes, IntoBytes};

use super::job::{HandlerResult, NextStep};
use crate::scsi::wire::read_padded;
use crate::scsi::{Cdb, CommandResult, Extent, Nexus, Outcome, Sense, Task, TaskId, sense};
use crate::unit::Unit;
use crate::unit::defects::BlockOperation;
use crate::unit::recovery::ErrorRecovery;

/// The effect of a fault rule that lets the command run.
#[derive(Clone, Copy, Debug)]
pub enum InjectedFault {
    /// Flips a bit in the data of the block with this LBA.
    CorruptBlock(u64),
    /// Completes the write without writing anything.
    LoseWrite,
    /// Runs the command, and then reports this sense.
    ReportSense(Sense),
    /// Sends at most this many bytes to the initiator.
    TruncateDataIn(usize),
}

/// A handler's view of the logical unit and of one command. A handler runs under the drive's lock, so it must return
/// a job for anything slow.
pub struct HandlerContext<'a> {
    pub unit: &'a mut Unit,
    pub task: &'a Task,
    pub id: TaskId,
    pub cdb: Cdb,
    pub nexus: Nexus,
    /// The blocks that the CDB names. Empty if the command addresses no blocks.
    pub extent: Extent,
    pub fault: Option<InjectedFault>,
    /// The number of bytes transferred, from which the residual is computed.
    pub transferred: usize,
    /// If a buffer was too short, the number of bytes that the command needed.
    pub required_len: usize,
    /// Sense to report when the command has finished its work, such as a recovered error.
    pub final_sense: Option<Sense>,
    /// The command has aborted other commands, and must not complete before they have stopped.
    pub waits_for_aborts: bool,
    /// The start of the parameter list, as far as it has been fetched.
    fetched: Vec<u8>,
}

impl<'a> HandlerContext<'a> {
    pub fn new(
        unit: &'a mut Unit,
        task: &'a Task,
        id: TaskId,
        extent: Extent,
        fault: Option<InjectedFault>,
    ) -> Self {
        let final_sense =
            if let Some(InjectedFault::ReportSense(sense)) = fault { Some(sense) } else { None };
        Self {
            unit,
            task,
            id,
            cdb: task.cdb,
            nexus: task.nexus,
            extent,
            fault,
            transferred: 0,
            required_len: 0,
            final_sense,
            waits_for_aborts: false,
            fetched: Vec::new(),
        }
    }

    /// The CDB as its wire struct.
    pub fn cdb_as<T: FromBytes + IntoBytes>(&self) -> T {
        read_padded(&self.cdb.0)
    }

    /// Completes the command after saving the drive's state, if the command changed that state. If an earlier save
    /// failed, this saves too, because a retried command finds its change already made in memory.
    pub fn save_change_if(&self, has_changed: bool) -> HandlerResult {
        if !has_changed && !self.unit.must_retry_save() {
            return Ok(NextStep::Done);
        }
        NextStep::finish_with(|job| job.save_change())
    }

    /// Sends as much of `data` as the allocation length allows.
    pub fn reply(&mut self, data: &[u8], allocation_length: usize) -> HandlerResult {
        let data = &data[..data.len().min(allocation_length)];
        if self.task.data_in.len() < data.len() {
            return Err(CommandResult::OVERRUN);
        }
        let data = match self.fault {
            Some(InjectedFault::TruncateDataIn(len)) => &data[..data.len().min(len)],
            _ => data,
        };
        self.task.data_in.write(0, data);
        self.transferred = data.len();
        Ok(NextStep::Done)
    }

    /// Returns the first `len` bytes of the Data-Out Buffer. The caller must limit `len`. Each byte is read only
    /// once, so the initiator cannot change a header that has already been checked.
    pub fn read_data_out(&mut self, len: usize) -> Result<Vec<u8>, CommandResult> {
        if self.task.data_out.len() < len {
            // The residual must not count a header that an earlier call has read.
            (self.transferred, self.required_len) = (0, len);
            return Err(CommandResult::OVERRUN);
        }
        let known = self.fetched.len();
        self.fetched.resize(len.max(known), 0);
        self.task.data_out.read(known, &mut self.fetched[known..]);
        let list = self.fetched[..len].to_vec();
        self.transferred = len;
        if self.task.is_data_out_intact() {
            Ok(list)
        } else {
            Err(CommandResult::WithoutSense(Outcome::TransportFailure))
        }
    }

    /// Checks the command's blocks for media defects, for a command that reads the blocks without returning them.
    pub fn check_readable(
        &mut self,
        operation: BlockOperation,
        recovery: ErrorRecovery,
    ) -> Result<(), Sense> {
        let outcome = self.unit.check_read(self.extent, operation, recovery.for_internal_read());
        self.final_sense = Sense::fail_unless_recovered(outcome.sense)?.or(self.final_sense);
        Ok(())
    }

    /// Checks that `extent` is on the medium. The sense data has the first LBA that is out of range (SBC-2 4.11).
    pub fn check_range(&self, extent: Extent) -> Result<(), Sense> {
        let blocks = self.unit.medium().blocks();
        if extent.lba < blocks && extent.end() <= blocks {
            return Ok(());
        }
        let sense = sense::LBA_OUT_OF_RANGE.information(extent.lba.max(blocks));
        let sense = sense.in_cdb(*self.cdb.block_fields().0.start());
        // In a six-byte CDB, the LBA starts at bit 4.
        let is_six_bytes = self.cdb.length() == 6;
        Err(if is_six_bytes { sense.bit(4) } else { sense })
    }
}
