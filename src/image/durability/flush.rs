//! Putting completed writes on disk.

use std::io;

use super::commit::Contents;
use super::writeback::Losses;
use crate::image::handle::Image;

impl Image {
    /// Whoever means to rely on some writes takes this before the first of them, for [`Image::flush`].
    pub fn losses(&self) -> Losses {
        self.backing.ledger.error_sequence()
    }

    /// Fails if the host has reported lost writes since then.
    pub fn check_losses(&self, since: Losses) -> io::Result<()> {
        self.backing.ledger.check(since)
    }

    /// Puts every write completed so far on disk. It fails if any after `since` may have been lost,
    /// whoever's sync heard of that.
    pub fn flush(&self, since: Losses) -> io::Result<()> {
        self.repair_lost_writes()?;
        self.confirm()?;
        self.check_losses(since)
    }

    /// Puts `contents` on disk, and all the blocks as they read now.
    pub fn save(&self, contents: Contents) -> io::Result<()> {
        self.backing.forget_what_is_cached();
        self.repair_lost_writes()?;
        // Most of the waiting happens here, where it holds up no allocation.
        self.backing.sync(self.losses())?;
        let map = self.map.read();
        self.metadata.lock().checkpoint(&self.backing, &map, contents)
    }

    /// Syncs the log and all that it names, and then says so in the superblock.
    pub(in crate::image) fn confirm(&self) -> io::Result<()> {
        if self.is_ephemeral() {
            return Ok(());
        }
        let mut metadata = self.metadata.lock();
        let since = self.backing.ledger.check_repaired()?;
        // On a full disk one copy has to do.
        let _ = metadata.changes.log.write_mirror(&self.backing);
        let (generation, position) =
            (metadata.head.superblock.generation, metadata.changes.log.position());
        let (file_len, truncations) = (metadata.space.file_len(), metadata.space.truncations());
        drop(metadata);
        self.backing.sync(since)?;

        // Clearing blocks comes here with the map in hand.
        let lock = || (self.map.read_recursive(), self.metadata.lock());
        let (map, mut metadata) = lock();
        if metadata.is_superblock_uncertain || metadata.changes.needs_commit {
            return metadata.checkpoint(&self.backing, &map, Contents::default());
        } else if metadata.head.superblock.generation != generation {
            return Ok(());
        } else if metadata.head.superblock.confirmed < position {
            let not_truncated = metadata.space.truncations() == truncations;
            metadata.write_superblock_unsynced(&self.backing, |superblock| {
                superblock.confirmed = position;
                superblock.file_len =
                    superblock.file_len.max(if not_truncated { file_len } else { 0 });
            })?;
        }
        // A tentative slice that is overwritten may match no check, so the note has to be on disk first.
        let (map, mut metadata) = if metadata.changes.awaits_confirmation(position) {
            drop((metadata, map));
            self.backing.sync(since)?;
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
