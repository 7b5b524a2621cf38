//! The part of a command that touches the image, and so runs without the drive's lock.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::commands::Next;
use super::flaws::Operation;
use super::transfer::Transfer;
use super::unit::Unit;
use super::{Core, Locked};
use crate::image::{Blocks, Losses, Wait};
use crate::scsi::field::count;
use crate::scsi::{Ending, Extent, Outcome, Sense, Task, TaskId, sense};

/// A long job looks this often whether it has been aborted.
const BLOCKS_PER_STEP: u64 = 1 << 13;
/// The same for clearing, which moves no data.
const CLEARED_PER_STEP: u64 = 1 << 18;

pub enum Job {
    /// Plain reads and writes, which allocate nothing and are tried on the caller's thread first.
    Read(Transfer),
    Write(Transfer),
    Work(Work),
}

type Work = Box<dyn FnOnce(&Worker) -> Result<Next, Failure> + Send>;

/// Work of the drive's own, such as a periodic save.
pub type Chore = Box<dyn FnOnce(&Core) + Send>;

/// How a thread that has other duties carries out a write. The host may stall any write, so the
/// thread leaves those duties to another for the time that the call it is given takes.
pub type Cover<'a> = &'a mut dyn FnMut(&mut dyn FnMut());

/// The cover of a thread that nobody else depends on.
pub fn uncovered(write: &mut dyn FnMut()) {
    write();
}

/// A task with its job.
pub struct Run {
    pub id: TaskId,
    pub task: Task,
    pub job: Job,
    pub cancel: Option<Arc<AtomicBool>>,
    /// The losses of the host that had been told when it began.
    pub since: Losses,
}

pub enum Failure {
    /// The command ends this way, after moving this many bytes.
    Guest(Ending, usize),
    Host(io::Error),
}

impl From<Ending> for Failure {
    fn from(ending: Ending) -> Self {
        Self::Guest(ending, 0)
    }
}

impl From<Sense> for Failure {
    fn from(sense: Sense) -> Self {
        Self::Guest(sense.into(), 0)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            // The guest's memory has gone, which is no fault of the host's disk.
            Some(libc::EFAULT) => Ending::Plain(Outcome::TransportFailure).into(),
            _ => Self::Host(error),
        }
    }
}

impl Run {
    /// Runs the job and finishes the task. If that would mean waiting against `wait`, the run comes
    /// back untouched.
    pub fn execute<'a>(self, core: &'a Core, wait: Wait, cover: Cover) -> Result<Locked<'a>, Self> {
        let blocks = || core.image.blocks(wait).map_err(Failure::from);
        let moved = match &self.job {
            Job::Read(transfer) => blocks().and_then(|blocks| transfer.read(&blocks, &self.task)),
            Job::Write(transfer) => {
                let mut written = Ok(());
                cover(&mut || written = blocks().and_then(|it| transfer.write(&it, &self.task)));
                written
            }
            Job::Work(_) if wait == Wait::Never => return Err(self),
            Job::Work(_) => Ok(()),
        };
        if wait == Wait::Never
            && matches!(&moved, Err(Failure::Host(error)) if error.kind() == ErrorKind::WouldBlock)
        {
            return Err(self);
        }
        let Self { id, task, job, cancel, since } = self;
        let (mut unit, result) = match job {
            Job::Work(work) => {
                let result = work(&Worker { core, task: &task, cancel: cancel.as_deref(), since });
                (core.lock(), result)
            }
            Job::Read(transfer) | Job::Write(transfer) => {
                // After a copy to or from the page cache, the time of the start is near enough.
                let mut unit = if wait == Wait::Never { core.lock_untimed() } else { core.lock() };
                if moved.is_ok() {
                    unit.book(transfer.operation, transfer.extent);
                    if transfer.operation == Operation::Write {
                        unit.unflushed.on_write(task.nexus, since);
                    }
                }
                (unit, moved.map(|()| Next::Done))
            }
        };
        unit.finish(id, task, result);
        unit.busy -= 1;
        Ok(unit)
    }
}

/// How soon a write must be safe from a power failure.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    Cached,
    Forced,
}

/// What a [`Job::Work`] works with.
pub struct Worker<'a> {
    pub core: &'a Core,
    pub task: &'a Task,
    cancel: Option<&'a AtomicBool>,
    since: Losses,
}

impl Worker<'_> {
    fn is_aborted(&self) -> bool {
        self.cancel.is_some_and(|cancel| cancel.load(Ordering::Relaxed))
    }

    /// Puts every completed write on disk, or says that some of this host's may have been lost.
    pub fn flush(&self) -> Result<(), Failure> {
        Ok(self.core.flush(self.task.nexus, || !self.is_aborted())?)
    }

    /// Does `step` to each part of `extent` in turn, until the task is aborted.
    pub fn in_steps(
        &self,
        extent: Extent,
        step: impl FnMut(Extent) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        self.in_steps_of(BLOCKS_PER_STEP, extent, step)
    }

    fn in_steps_of(
        &self,
        blocks: u64,
        extent: Extent,
        mut step: impl FnMut(Extent) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        for part in extent.split(blocks) {
            if self.is_aborted() {
                return Err(Ending::ABORTED.into());
            }
            step(part)?;
        }
        Ok(())
    }

    pub fn blocks(&self) -> io::Result<Blocks<'_>> {
        self.core.image.blocks(Wait::Allowed)
    }

    /// Lets `write` write `extent`, and does all else that a write brings about.
    pub fn write(
        &self,
        extent: Extent,
        durability: Durability,
        write: impl FnOnce() -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let volatile = durability == Durability::Cached && self.core.lock().may_lose(extent);
        let before = if volatile { Some(self.blocks()?.read_records(extent)?) } else { None };
        let since = self.core.image.losses();
        write()?;
        self.changed(extent, before, |unit| unit.book(Operation::Write, extent))?;
        match durability {
            Durability::Cached => self.core.lock().unflushed.on_write(self.task.nexus, self.since),
            Durability::Forced => self.core.telling(self.core.image.flush(since))?,
        }
        Ok(())
    }

    /// Makes `extent` read as zeros without taking space.
    pub fn clear(&self, extent: Extent, blank: crate::image::Blank) -> Result<(), Failure> {
        // A cluster that two steps shared would be written, and not given back.
        let step = CLEARED_PER_STEP.next_multiple_of(self.blocks()?.format().records_per_cluster());
        self.in_steps_of(step, extent, |part| {
            self.blocks()?.clear(part, blank)?;
            self.changed(part, None, |unit| {
                let bytes = unit.medium.bytes_of(part);
                unit.flash_mut().trim(bytes);
                unit.unflushed.on_write(self.task.nexus, self.since);
            })
        })?;
        if blank == crate::image::Blank::Zeroed {
            let mut unit = self.core.lock();
            let bytes = unit.medium.bytes_of(extent);
            unit.count_bytes(Operation::Write, bytes.end - bytes.start);
        }
        Ok(())
    }

    fn changed(
        &self,
        extent: Extent,
        before: Option<Vec<u8>>,
        book: impl FnOnce(&mut Unit),
    ) -> Result<(), Failure> {
        let mut unit = self.core.lock();
        let cured = unit.cure(extent) || unit.cure_unsaved;
        book(&mut unit);
        unit.cache.record(extent, before);
        // The cache may have been switched off while the write ran.
        unit.review_cache();
        drop(unit);
        // A flaw that came back after a crash would hide a completed write.
        if cured {
            self.core.save(false).inspect_err(|_| self.core.lock().cure_unsaved = true)?;
        }
        Ok(())
    }
}

impl Unit {
    /// Enters blocks that were moved in the counters and the flash model.
    pub fn book(&mut self, operation: Operation, extent: Extent) {
        let bytes = self.medium.bytes_of(extent);
        self.count_bytes(operation, bytes.end - bytes.start);
        if operation == Operation::Write {
            self.flash_mut().write(bytes);
            if self.host_failing {
                self.host_failing = false;
                log::info!("drive {}: writes to the image work again", self.kept.identity.serial);
            }
            if self.counters.writes.is_multiple_of(256) {
                self.review_health();
            }
        }
    }

    fn count_bytes(&mut self, operation: Operation, bytes: u64) {
        self.touch();
        let (logs, counters) = (&mut self.kept.logs, &mut self.counters);
        count(&mut logs.errors[operation as usize].bytes, bytes);
        let (lifetime, total, commands) = match operation {
            Operation::Read => {
                (&mut logs.bytes_read, &mut counters.bytes_read, &mut counters.reads)
            }
            Operation::Write => {
                (&mut logs.bytes_written, &mut counters.bytes_written, &mut counters.writes)
            }
            Operation::Verify => return,
        };
        count(lifetime, bytes);
        count(total, bytes);
        *commands += 1;
    }

    /// The sense for a failure of the host's disk, which is logged once until a write works again.
    pub fn host_failed(&mut self, error: &io::Error) -> Sense {
        if !std::mem::replace(&mut self.host_failing, true) {
            let serial = &self.kept.identity.serial;
            log::error!("drive {serial}: the host cannot read or write the image: {error}");
        }
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                self.profile.out_of_space
            }
            _ => sense::INTERNAL_TARGET_FAILURE,
        }
    }
}
