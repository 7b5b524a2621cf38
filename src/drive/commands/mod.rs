//! The commands: their table, and one file for each family of them.

mod buffers;
mod defects;
mod diagnostic;
mod format;
mod inquiry;
mod logs;
mod long;
mod maintenance;
mod modes;
mod provisioning;
mod read_write;
mod reserve;
mod row;
mod table;
mod unit_state;
mod verify;

pub use row::{Command, CommandTable, Traits};
pub use table::table_of;

use super::faults::Tamper;
use super::job::{Failure, Job, Worker};
use super::unit::Unit;
use crate::scsi::{Cdb, Ending, Extent, Nexus, Outcome, Sense, Task, TaskId, sense};

/// What is left to do when a handler or a job returns.
pub enum Next {
    Done,
    /// Done, with this many bytes sent, which only the job could tell.
    Sent(usize),
    Run(Job),
    /// The command ends with an operation that it has started.
    Await,
}

impl Next {
    pub fn work(work: impl FnOnce(&Worker) -> Result<Self, Failure> + Send + 'static) -> Self {
        Self::Run(Job::Work(Box::new(work)))
    }

    /// Work that leaves nothing to wait for.
    fn finish_with(work: impl FnOnce(&Worker) -> Result<(), Failure> + Send + 'static) -> Answer {
        Ok(Self::work(|worker| work(worker).map(|()| Self::Done)))
    }

    /// Answers once the drive's state is on disk, if it has to be.
    fn save_if(needed: bool) -> Answer {
        if needed {
            Self::finish_with(|worker| Ok(worker.core.save(false)?))
        } else {
            Ok(Self::Done)
        }
    }
}

pub type Answer = Result<Next, Ending>;

/// What a handler works with. It runs under the drive's lock, so anything slow goes in a job.
pub struct Context<'a> {
    pub unit: &'a mut Unit,
    pub task: &'a Task,
    pub id: TaskId,
    pub cdb: Cdb,
    pub nexus: Nexus,
    /// The blocks that the CDB names.
    pub extent: Extent,
    pub tamper: Option<Tamper>,
    pub transferred: usize,
    /// Sense to report although the work succeeds.
    pub report: Option<Sense>,
    /// The command has aborted others, and must not answer before they have ended.
    pub fences: bool,
}

impl<'a> Context<'a> {
    pub fn new(
        unit: &'a mut Unit,
        task: &'a Task,
        id: TaskId,
        extent: Extent,
        tamper: Option<Tamper>,
    ) -> Self {
        let report = if let Some(Tamper::Report(sense)) = tamper { Some(sense) } else { None };
        Self {
            unit,
            task,
            id,
            cdb: task.cdb,
            nexus: task.nexus,
            extent,
            tamper,
            transferred: 0,
            report,
            fences: false,
        }
    }

    /// Answers once a change to what the drive keeps is on disk. After such a save has failed, the
    /// same command again changes nothing in memory, and must save all the same.
    fn save_change_if(&self, has_changed: bool) -> Answer {
        if !has_changed && !self.unit.change_unsaved {
            return Ok(Next::Done);
        }
        Next::finish_with(|Worker { core, .. }| {
            Ok(core.save(false).inspect_err(|_| core.lock().change_unsaved = true)?)
        })
    }

    /// Sends as much of `data` as the allocation length allows.
    fn reply(&mut self, data: &[u8], allocation_length: usize) -> Answer {
        let data = &data[..data.len().min(allocation_length)];
        if self.task.data_in.len() < data.len() {
            return Err(Ending::OVERRUN);
        }
        self.task.data_in.write(0, data);
        self.transferred = data.len();
        Ok(Next::Done)
    }

    /// The first `len` bytes of the Data-Out Buffer. The caller has put a limit on `len`.
    fn parameters(&mut self, len: usize) -> Result<Vec<u8>, Ending> {
        if self.task.data_out.len() < len {
            // A header that was fetched first does not count as used.
            self.transferred = 0;
            return Err(Ending::OVERRUN);
        }
        let mut list = vec![0; len];
        self.task.data_out.read(0, &mut list);
        self.transferred = len;
        if self.task.is_intact() { Ok(list) } else { Err(Ending::Plain(Outcome::TransportFailure)) }
    }

    /// SBC-2 4.11 asks for the first address that is out of range.
    pub fn check_range(&self, extent: Extent) -> Result<(), Sense> {
        let blocks = self.unit.medium.blocks();
        if extent.lba < blocks && extent.end() <= blocks {
            return Ok(());
        }
        let sense = sense::LBA_OUT_OF_RANGE.information(extent.lba.max(blocks));
        let sense = sense.in_cdb(*self.cdb.block_fields().0.start());
        Err(if self.cdb.length() == 6 { sense.bit(4) } else { sense })
    }
}

impl Unit {
    #[inline]
    pub fn check_writable(&self) -> Result<(), Sense> {
        if self.mode.settings().write_protect {
            Err(sense::SOFTWARE_WRITE_PROTECTED)
        } else if self.flash.is_out_of_spares() {
            Err(self.profile.out_of_spares)
        } else {
            Ok(())
        }
    }
}

/// Answers a command to a logical unit other than 0, and returns the bytes sent (SSD400S.B §18.1.2).
pub fn for_missing_lun(unit: &mut Unit, task: &Task, command: &Command) -> Result<usize, Ending> {
    if !command.traits.contains(Traits::ANY_LUN) {
        return Err(sense::LOGICAL_UNIT_NOT_SUPPORTED.into());
    }
    unit.commands.check(command, &task.cdb)?;
    let mut context = Context::new(unit, task, 0, Extent::default(), None);
    (command.handler)(&mut context).map(|_| context.transferred)
}
