//! Putting completed writes on disk, also after the host has lost some.

use std::io;

use super::Image;
use super::layout::offset_of;
use super::ledger::Losses;
use super::metadata::Contents;

/// Mending syncs after this many clusters, so that it gives up early on a disk that still fails.
const MENDED_PER_SYNC: usize = 64;

impl Image {
    /// Whoever means to rely on some writes takes this before the first of them, for [`Image::flush`].
    pub fn losses(&self) -> Losses {
        self.backing.ledger.losses()
    }

    /// Fails if the host has reported lost writes since then.
    pub fn check_losses(&self, since: Losses) -> io::Result<()> {
        self.backing.ledger.check(since)
    }

    /// Puts every write completed so far on disk. It fails if any after `since` may have been lost,
    /// whoever's sync heard of that.
    pub fn flush(&self, since: Losses) -> io::Result<()> {
        self.mend()?;
        self.confirm()?;
        self.check_losses(since)
    }

    /// Puts `contents` on disk, and all the blocks as they read now.
    pub fn save(&self, contents: Contents) -> io::Result<()> {
        self.backing.forget_hot_chunks();
        self.mend()?;
        // Most of the waiting happens here, where it holds up no allocation.
        self.backing.sync(self.losses())?;
        let map = self.map.read();
        self.metadata.lock().checkpoint(&self.backing, &map, contents)
    }

    /// Syncs the log and all that it names, and then says so in the superblock.
    pub(super) fn confirm(&self) -> io::Result<()> {
        if self.is_ephemeral() {
            return Ok(());
        }
        let metadata = self.metadata.lock();
        let since = self.backing.ledger.mended()?;
        let (generation, position) =
            (metadata.head.superblock.generation, metadata.changes.log.position());
        let (file_len, truncations) = (metadata.space.file_len(), metadata.space.truncations());
        drop(metadata);
        self.backing.sync(since)?;

        // Clearing blocks comes here with the map in hand.
        let lock = || (self.map.read_recursive(), self.metadata.lock());
        let (map, mut metadata) = lock();
        if metadata.is_unsettled || metadata.changes.needs_commit {
            return metadata.checkpoint(&self.backing, &map, Contents::default());
        } else if metadata.head.superblock.generation != generation {
            return Ok(());
        } else if metadata.head.superblock.confirmed < position {
            let still_as_long = metadata.space.truncations() == truncations;
            metadata.note(&self.backing, |superblock| {
                superblock.confirmed = position;
                superblock.file_len =
                    superblock.file_len.max(if still_as_long { file_len } else { 0 });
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

    /// After the host has lost writes, makes its disk hold what the image reads as. The page cache
    /// mostly has the lost bytes still; where it does not, blocks go back to what they were.
    pub(super) fn mend(&self) -> io::Result<()> {
        let (backing, ledger) = (&self.backing, &self.backing.ledger);
        if ledger.mended().is_ok() {
            return Ok(());
        }
        let (mut map, mut metadata) = (self.map.write(), self.metadata.lock());
        if ledger.mended().is_ok() {
            return Ok(());
        }
        // These have to be empty, whatever the cache has gone back to.
        let since = ledger.losses();
        self.empty_journal()?;
        metadata.space.punch_again(backing)?;
        let (doubtful, len) = (ledger.doubtful(), backing.len()?);
        for batch in doubtful.chunks(MENDED_PER_SYNC) {
            for &cluster in batch.iter().filter(|&&cluster| offset_of(cluster) < len) {
                backing.copy(cluster, cluster)?;
            }
            backing.sync(since)?;
            ledger.clear(batch);
        }
        let metadata = &mut *metadata;
        // The log, too, may have lost pages that the cache no longer has.
        metadata.changes.needs_commit |= metadata.changes.log.position() > 0;
        let undone = metadata.changes.undo_lost_moves(backing, &map);
        map.mark_shared(|cluster| metadata.space.is_shared(cluster));
        undone.map(|()| ledger.set_mended(since))
    }
}
