//! What a handler is given.

use super::job::{Answer, Next};
use crate::scsi::{Cdb, Ending, Extent, Nexus, Outcome, Sense, Task, TaskId, sense};
use crate::unit::Unit;
use crate::unit::defects::BlockOperation;
use crate::unit::recovery::ErrorRecovery;

/// What a fault does to a command that still runs.
#[derive(Clone, Copy, Debug)]
pub enum Tamper {
    Corrupt(u64),
    LoseWrite,
    Report(Sense),
    /// The host gets at most this many bytes.
    Truncate(usize),
}

/// What a handler works with. It runs under the drive's lock, so anything slow goes in a job.
pub struct Context<'a> {
    pub unit: &'a mut Unit,
    pub task: &'a Task,
    pub id: TaskId,
    pub cdb: Cdb,
    pub nexus: Nexus,
    /// The blocks that the CDB names.
    pub extent: Extent,
    pub fault: Option<Tamper>,
    pub transferred: usize,
    /// The bytes that it needed, if the Data-Out Buffer has fewer.
    pub wanted: usize,
    /// Sense to report although the work succeeds.
    pub report: Option<Sense>,
    /// The command has aborted others, and must not answer before they have ended.
    pub fences: bool,
    /// The start of the parameter list, as far as it has been fetched.
    fetched: Vec<u8>,
}

impl<'a> Context<'a> {
    pub fn new(
        unit: &'a mut Unit,
        task: &'a Task,
        id: TaskId,
        extent: Extent,
        fault: Option<Tamper>,
    ) -> Self {
        let report = if let Some(Tamper::Report(sense)) = fault { Some(sense) } else { None };
        Self {
            unit,
            task,
            id,
            cdb: task.cdb,
            nexus: task.nexus,
            extent,
            fault,
            transferred: 0,
            wanted: 0,
            report,
            fences: false,
            fetched: Vec::new(),
        }
    }

    /// Answers once a change to what the drive keeps is on disk. After such a save has failed, the
    /// same command again changes nothing in memory, and must save all the same.
    pub fn save_change_if(&self, has_changed: bool) -> Answer {
        if !has_changed && !self.unit.must_retry_save() {
            return Ok(Next::Done);
        }
        Next::finish_with(|job| job.save_change())
    }

    /// Sends as much of `data` as the allocation length allows.
    pub fn reply(&mut self, data: &[u8], allocation_length: usize) -> Answer {
        let data = &data[..data.len().min(allocation_length)];
        if self.task.data_in.len() < data.len() {
            return Err(Ending::OVERRUN);
        }
        let data = match self.fault {
            Some(Tamper::Truncate(len)) => &data[..data.len().min(len)],
            _ => data,
        };
        self.task.data_in.write(0, data);
        self.transferred = data.len();
        Ok(Next::Done)
    }

    /// The first `len` bytes of the Data-Out Buffer. The caller has put a limit on `len`. Each byte is
    /// fetched only once, so the guest cannot change a header that has already been checked.
    pub fn read_data_out(&mut self, len: usize) -> Result<Vec<u8>, Ending> {
        if self.task.data_out.len() < len {
            // A header that was fetched first does not count as used.
            (self.transferred, self.wanted) = (0, len);
            return Err(Ending::OVERRUN);
        }
        let known = self.fetched.len();
        self.fetched.resize(len.max(known), 0);
        self.task.data_out.read(known, &mut self.fetched[known..]);
        let list = self.fetched[..len].to_vec();
        self.transferred = len;
        if self.task.is_intact() { Ok(list) } else { Err(Ending::Plain(Outcome::TransportFailure)) }
    }

    /// Meets the defects of the command's blocks, which it reads for its own use.
    pub fn check_readable(
        &mut self,
        operation: BlockOperation,
        recovery: ErrorRecovery,
    ) -> Result<(), Sense> {
        let outcome = self.unit.check_read(self.extent, operation, recovery.for_internal_read());
        self.report = Sense::unless_fatal(outcome.sense)?.or(self.report);
        Ok(())
    }

    /// SBC-2 4.11 asks for the first address that is out of range.
    pub fn check_range(&self, extent: Extent) -> Result<(), Sense> {
        let blocks = self.unit.medium().blocks();
        if extent.lba < blocks && extent.end() <= blocks {
            return Ok(());
        }
        let sense = sense::LBA_OUT_OF_RANGE.information(extent.lba.max(blocks));
        let sense = sense.in_cdb(*self.cdb.block_fields().0.start());
        Err(if self.cdb.length() == 6 { sense.bit(4) } else { sense })
    }
}
