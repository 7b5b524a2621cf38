//! Flushing writes to the disk, and saving the drive's state. See "Flush" in [`super`].

use std::io;

use super::commit::StateUpdate;
use super::writeback::ErrorSequence;
use crate::image::handle::Image;

impl Image {
    /// Sample this before the first of the writes that a later [`Image::flush`] must make durable.
    pub fn error_sequence(&self) -> ErrorSequence {
        self.file.writeback.error_sequence()
    }

    /// Fails if there has been a write-back error after the sample `since`.
    pub fn check_writeback_errors(&self, since: ErrorSequence) -> io::Result<()> {
        self.file.writeback.check(since)
    }

    /// Makes all completed writes durable. Fails if there has been a write-back error after the sample `since`,
    /// whichever thread's sync received the error.
    pub fn flush(&self, since: ErrorSequence) -> io::Result<()> {
        self.repair_lost_writes()?;
        self.confirm()?;
        self.check_writeback_errors(since)
    }

    /// Commits `contents` and the block map, which also makes all completed writes durable.
    pub fn save(&self, contents: StateUpdate) -> io::Result<()> {
        self.file.clear_cached_page_bitmap();
        self.repair_lost_writes()?;
        // Most of the waiting happens in this sync, which holds no lock and so delays no allocation.
        self.file.sync(self.error_sequence())?;
        let map = self.map.read();
        self.metadata.lock().checkpoint(&self.file, &map, contents)
    }

    /// Syncs the log and the data that the log refers to, and then advances the superblock's confirmed position.
    pub(in crate::image) fn confirm(&self) -> io::Result<()> {
        if self.is_ephemeral() {
            return Ok(());
        }
        let mut metadata = self.metadata.lock();
        let since = self.file.writeback.check_repaired()?;
        // The second copy is optional, so that a flush works on a full disk.
        let _ = metadata.changes.log.write_mirror(&self.file);
        let (generation, position) =
            (metadata.head.superblock.generation, metadata.changes.log.position());
        let (file_len, truncations) = (metadata.space.file_len(), metadata.space.truncations());
        drop(metadata);
        self.file.sync(since)?;

        // The lock is recursive because clearing and atomic writes call this function while they hold the map's
        // lock.
        let lock = || (self.map.read_recursive(), self.metadata.lock());
        let (map, mut metadata) = lock();
        if metadata.is_superblock_uncertain || metadata.changes.needs_commit {
            return metadata.checkpoint(&self.file, &map, StateUpdate::default());
        } else if metadata.head.superblock.generation != generation {
            // A commit has happened meanwhile, and has made the changes durable.
            return Ok(());
        } else if metadata.head.superblock.confirmed < position {
            let not_truncated = metadata.space.truncations() == truncations;
            metadata.write_superblock_unsynced(&self.file, |superblock| {
                superblock.confirmed = position;
                superblock.file_len =
                    superblock.file_len.max(if not_truncated { file_len } else { 0 });
            })?;
        }
        // A confirmed slice is overwritten without a new checksum, so the confirmed position must be on disk first.
        let (map, mut metadata) = if metadata.changes.awaits_confirmation(position) {
            drop((metadata, map));
            self.file.sync(since)?;
            lock()
        } else {
            (map, metadata)
        };
        if metadata.head.superblock.generation == generation {
            metadata.changes.confirm(&map, position);
        }
        Ok(())
    }
}
