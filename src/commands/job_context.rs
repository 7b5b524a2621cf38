//! The argument of every job, and the traits through which a job reaches drives. A job runs without the drive's
//! lock, and takes the lock only briefly.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::MappedMutexGuard;

use super::job_error::JobError;
use crate::image::{BlockReader, BlockWriter, ClearMode, ErrorSequence, Image, Wait};
use crate::scsi::{CommandResult, Extent, Nexus, ScsiStatus, Sense, Task};
use crate::state::medium::ErasureId;
use crate::unit::Unit;
use crate::unit::cache::BlockChange;
use crate::unit::defects::BlockOperation;

/// A long job checks whether it has been aborted after each chunk of this many blocks.
const BLOCKS_PER_CHUNK: u64 = 1 << 13;
/// The chunk size for clearing blocks, which is larger because no data moves.
const CLEARED_BLOCKS_PER_CHUNK: u64 = 1 << 18;

/// A job's access to the running drive.
pub trait DriveAccess {
    /// Locks the drive.
    fn unit(&self) -> MappedMutexGuard<'_, Unit>;
    fn image(&self) -> &Image;
    /// Makes the drive's state and every completed write durable. `with_flash` includes the state of the flash
    /// model.
    fn save(&self, with_flash: bool) -> io::Result<()>;
    /// Saves the drive's state, and reads it back.
    fn save_and_verify(&self) -> io::Result<()>;
    /// Makes every completed write durable. Fails if any write from this initiator may have been lost. If
    /// `will_be_reported` returns false, the initiator will not see the error, so its next flush fails too.
    fn flush(&self, nexus: Nexus, will_be_reported: &dyn Fn() -> bool) -> io::Result<()>;
    /// Makes one write durable. `since` is the image's writeback error count from before the write began.
    fn sync_write(&self, since: ErrorSequence) -> io::Result<()>;
    /// Erases the image for an operation that has just begun. A failure leaves the drive as it was.
    fn erase(&self, id: ErasureId) -> io::Result<()>;
    /// Finds the drive on the same shelf that has this designation descriptor. `None` asks for this drive itself.
    fn find_peer(&self, designator: Option<&[u8]>) -> Option<Rc<dyn CopyPeer>>;
    /// Runs work that accesses images only through peers. Taking a snapshot does not wait for this work, because the
    /// work may itself be waiting for the snapshot.
    fn run_on_peers(&self, work: &mut dyn FnMut());
}

/// The source or destination drive of an EXTENDED COPY. The copy manager sends it commands on behalf of a nexus.
pub trait CopyPeer {
    /// Equal for two handles of the same drive.
    fn id(&self) -> usize;
    fn blocks(&self) -> u64;
    fn block_length(&self) -> u64;
    /// False if the drive has lost power, been reverted or been erased since it was looked up. Reads
    /// and writes then fail.
    fn is_data_intact(&self) -> bool;
    /// An error has the drive's response, unless the command got no status.
    fn read(&self, nexus: Nexus, extent: Extent) -> Result<Vec<u8>, Option<PeerResponse>>;
    fn write(
        &self,
        nexus: Nexus,
        extent: Extent,
        data: Vec<u8>,
    ) -> Result<(), Option<PeerResponse>>;
}

/// The status and sense data of a command that failed on a peer.
pub struct PeerResponse {
    pub status: ScsiStatus,
    pub sense: Vec<u8>,
}

/// Whether a write must be durable before it completes, as with FUA.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    Cached,
    Forced,
}

/// A job's view of the drive and of its command.
pub struct JobContext<'a> {
    pub drive: &'a dyn DriveAccess,
    pub task: &'a Task,
    /// Becomes true when the command is aborted.
    pub cancel: Option<&'a AtomicBool>,
    /// The job has changed blocks without syncing them.
    pub has_unsynced_writes: Cell<bool>,
    /// A recovered error that the job has met.
    pub recovered_error: Cell<Option<Sense>>,
}

impl JobContext<'_> {
    pub fn is_aborted(&self) -> bool {
        self.cancel.is_some_and(|cancel| cancel.load(Ordering::Relaxed))
    }

    /// Makes every completed write durable. Fails if any write from this initiator may have been lost.
    pub fn flush(&self) -> Result<(), JobError> {
        Ok(self.drive.flush(self.task.nexus, &|| !self.is_aborted())?)
    }

    /// Saves the drive's state after a change. If saving fails, the next command that changes the state saves again.
    pub fn save_change(&self) -> Result<(), JobError> {
        Ok(self.drive.save(false).inspect_err(|_| self.drive.unit().on_change_save_failed())?)
    }

    /// Calls `on_chunk` for each chunk of `extent`. Fails early if the command is aborted.
    pub fn for_each_chunk(
        &self,
        extent: Extent,
        on_chunk: impl FnMut(Extent) -> Result<(), JobError>,
    ) -> Result<(), JobError> {
        self.for_each_chunk_of(BLOCKS_PER_CHUNK, extent, on_chunk)
    }

    fn for_each_chunk_of(
        &self,
        blocks: u64,
        extent: Extent,
        mut on_chunk: impl FnMut(Extent) -> Result<(), JobError>,
    ) -> Result<(), JobError> {
        for part in extent.split(blocks) {
            if self.is_aborted() {
                return Err(CommandResult::ABORTED.into());
            }
            on_chunk(part)?;
        }
        Ok(())
    }

    /// A reader of the image's blocks, which may wait for the host machine's disk.
    pub fn blocks(&self) -> io::Result<BlockReader<'_>> {
        self.drive.image().reader(Wait::Allowed)
    }

    pub fn writer(&self) -> io::Result<BlockWriter<'_>> {
        self.drive.image().writer(Wait::Allowed)
    }

    /// Calls `write` to write `extent`, then updates the cache, the defects and the counters, and syncs if
    /// `durability` requires.
    pub fn write(
        &self,
        extent: Extent,
        durability: Durability,
        write: impl FnOnce() -> Result<(), JobError>,
    ) -> Result<(), JobError> {
        let volatile =
            durability == Durability::Cached && self.drive.unit().would_cache_write(extent);
        let before = if volatile { Some(self.blocks()?.read_records(extent)?) } else { None };
        let since = self.drive.image().error_sequence();
        self.has_unsynced_writes.update(|earlier| earlier || durability == Durability::Cached);
        write()?;
        let group = self.task.cdb.group_number();
        self.record_change(extent, BlockChange::Written { group, old_records: before })?;
        if durability == Durability::Forced {
            self.drive.sync_write(since)?;
        }
        Ok(())
    }

    /// Makes `extent` read as zeros without taking space.
    pub fn clear(&self, extent: Extent, blank: ClearMode) -> Result<(), JobError> {
        // Chunks are whole clusters. A cluster that two chunks shared would be overwritten with zeros instead of
        // freed.
        let chunk_len = CLEARED_BLOCKS_PER_CHUNK
            .next_multiple_of(self.blocks()?.format().records_per_cluster());
        self.for_each_chunk_of(chunk_len, extent, |part| {
            self.has_unsynced_writes.set(true);
            self.writer()?.clear(part, blank)?;
            let is_zeroed = blank == ClearMode::Zeroed;
            self.record_change(
                part,
                if is_zeroed { BlockChange::Zeroed } else { BlockChange::Deallocated },
            )
        })?;
        if blank == ClearMode::Zeroed {
            self.drive.unit().count_blocks(BlockOperation::Write, extent);
        }
        Ok(())
    }

    /// Tells the logical unit that blocks have changed. A recovered error is kept in `recovered_error`, and any other
    /// sense fails the job.
    fn record_change(&self, extent: Extent, change: BlockChange) -> Result<(), JobError> {
        let (has_cleared_defect, sense) = self.drive.unit().on_blocks_changed(extent, change);
        // Save at once. Otherwise the defect would come back after a crash, and make a completed write unreadable.
        if has_cleared_defect {
            self.drive.save(false).inspect_err(|_| self.drive.unit().on_defect_save_failed())?;
        }
        self.recovered_error
            .set(Sense::fail_unless_recovered(sense)?.or(self.recovered_error.get()));
        Ok(())
    }
}
