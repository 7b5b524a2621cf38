//! What a job works with. It runs without the drive's lock, and takes that for moments.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::MappedMutexGuard;

use super::failure::Failure;
use crate::image::{Blank, Blocks, Image, Losses, Wait, Writer};
use crate::scsi::{Ending, Extent, Nexus, Sense, Status, Task};
use crate::state::medium::ErasureId;
use crate::unit::Unit;
use crate::unit::cache::BlockChange;
use crate::unit::defects::BlockOperation;

/// A long job looks this often whether it has been aborted.
const BLOCKS_PER_CHUNK: u64 = 1 << 13;
/// The same for clearing, which moves no data.
const CLEARED_BLOCKS_PER_CHUNK: u64 = 1 << 18;

/// What a job needs of the running drive.
pub trait Backing {
    fn unit(&self) -> MappedMutexGuard<'_, Unit>;
    fn image(&self) -> &Image;
    /// Puts the drive's state, and every completed write, on disk.
    fn save(&self, with_flash: bool) -> io::Result<()>;
    /// Saves the drive's state, and reads it back.
    fn save_and_verify(&self) -> io::Result<()>;
    /// Puts every completed write on disk, or says that some of this host's may have been lost. Unless
    /// the answer `is_heard`, the next flush says so too.
    fn flush(&self, nexus: Nexus, is_heard: &dyn Fn() -> bool) -> io::Result<()>;
    /// Puts on disk a write that began when the host had had these losses.
    fn force(&self, since: Losses) -> io::Result<()>;
    /// Erases the image for an operation that has just begun. A failure leaves the drive as it was.
    fn erase(&self, id: ErasureId) -> io::Result<()>;
    /// The drive on its shelf that has this designation descriptor, or without one this drive.
    fn peer(&self, designator: Option<&[u8]>) -> Option<Rc<dyn Peer>>;
    /// Does work that reaches images only through peers. A snapshot does not wait for it, as it may be
    /// waiting for the snapshot.
    fn delegate(&self, work: &mut dyn FnMut());
}

/// A drive as a copy manager sees it, which sends it commands on behalf of a nexus.
pub trait Peer {
    /// Equal for two handles of the same drive.
    fn id(&self) -> usize;
    fn blocks(&self) -> u64;
    fn block_length(&self) -> u64;
    /// False if the drive has lost power, been reverted or been erased since it was looked up. Reads
    /// and writes then fail.
    fn has_kept_data(&self) -> bool;
    /// An error has the drive's response, unless the command got no status.
    fn read(&self, nexus: Nexus, extent: Extent) -> Result<Vec<u8>, Option<PeerResponse>>;
    fn write(
        &self,
        nexus: Nexus,
        extent: Extent,
        data: Vec<u8>,
    ) -> Result<(), Option<PeerResponse>>;
}

pub struct PeerResponse {
    pub status: Status,
    pub sense: Vec<u8>,
}

/// How soon a write must be safe from a power failure.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    Cached,
    Forced,
}

/// What a [`Job::Work`] works with.
pub struct Worker<'a> {
    pub drive: &'a dyn Backing,
    pub task: &'a Task,
    pub cancel: Option<&'a AtomicBool>,
    /// The job has changed blocks without syncing them.
    pub has_unsynced_writes: Cell<bool>,
    /// A recovered error that the job has met.
    pub report: Cell<Option<Sense>>,
}

impl Worker<'_> {
    pub fn is_aborted(&self) -> bool {
        self.cancel.is_some_and(|cancel| cancel.load(Ordering::Relaxed))
    }

    /// Puts every completed write on disk, or says that some of this host's may have been lost.
    pub fn flush(&self) -> Result<(), Failure> {
        Ok(self.drive.flush(self.task.nexus, &|| !self.is_aborted())?)
    }

    /// Saves a change to what the drive keeps, or leaves that to the next command that makes one.
    pub fn save_change(&self) -> Result<(), Failure> {
        Ok(self.drive.save(false).inspect_err(|_| self.drive.unit().on_change_save_failed())?)
    }

    /// Does `step` to each part of `extent` in turn, until the task is aborted.
    pub fn for_each_chunk(
        &self,
        extent: Extent,
        step: impl FnMut(Extent) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        self.for_each_chunk_of(BLOCKS_PER_CHUNK, extent, step)
    }

    fn for_each_chunk_of(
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
        self.drive.image().blocks(Wait::Allowed)
    }

    pub fn writer(&self) -> io::Result<Writer<'_>> {
        self.drive.image().writer(Wait::Allowed)
    }

    /// Lets `write` write `extent`, and does all else that a write brings about.
    pub fn write(
        &self,
        extent: Extent,
        durability: Durability,
        write: impl FnOnce() -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let volatile =
            durability == Durability::Cached && self.drive.unit().would_cache_write(extent);
        let before = if volatile { Some(self.blocks()?.read_records(extent)?) } else { None };
        let since = self.drive.image().losses();
        self.has_unsynced_writes.update(|earlier| earlier || durability == Durability::Cached);
        write()?;
        let group = self.task.cdb.group_number();
        self.changed(extent, BlockChange::Written { group, old_records: before })?;
        if durability == Durability::Forced {
            self.drive.force(since)?;
        }
        Ok(())
    }

    /// Makes `extent` read as zeros without taking space.
    pub fn clear(&self, extent: Extent, blank: Blank) -> Result<(), Failure> {
        // A cluster that two steps shared would be written, and not given back.
        let step = CLEARED_BLOCKS_PER_CHUNK
            .next_multiple_of(self.blocks()?.format().records_per_cluster());
        self.for_each_chunk_of(step, extent, |part| {
            self.has_unsynced_writes.set(true);
            self.writer()?.clear(part, blank)?;
            let is_zeroed = blank == Blank::Zeroed;
            self.changed(
                part,
                if is_zeroed { BlockChange::Zeroed } else { BlockChange::Deallocated },
            )
        })?;
        if blank == Blank::Zeroed {
            self.drive.unit().count_blocks(BlockOperation::Write, extent);
        }
        Ok(())
    }

    fn changed(&self, extent: Extent, change: BlockChange) -> Result<(), Failure> {
        let (cleared, sense) = self.drive.unit().on_blocks_changed(extent, change);
        // A defect that came back after a crash would hide a completed write.
        if cleared {
            self.drive.save(false).inspect_err(|_| self.drive.unit().on_defect_save_failed())?;
        }
        self.report.set(Sense::unless_fatal(sense)?.or(self.report.get()));
        Ok(())
    }
}
