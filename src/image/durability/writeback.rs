//! Which writes are on the host's disk.
//!
//! When Linux cannot write a page back, it marks the page clean and tells one sync. The next sync
//! succeeds without having written it. So syncs take turns here, each failure is counted for all to
//! see, and the clusters that it may have hit are remembered until they have been written again.

use std::io;
use std::ops::Range;

use parking_lot::Mutex;

use crate::image::bitsets::ClusterSet;

/// How often the host has reported lost writes. Whoever means to rely on some writes takes this
/// before the first of them, and hands it to the sync.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Losses(u64);

#[cfg(test)]
impl Losses {
    pub fn counted(count: u64) -> Self {
        Self(count)
    }
}

#[derive(Default)]
pub struct Ledger {
    turn: Mutex<()>,
    entries: Mutex<Entries>,
}

#[derive(Default)]
struct Entries {
    /// The clusters whose changes are not known to be on disk.
    unsynced: ClusterSet,
    syncs_started: u64,
    syncs_ended: u64,
    losses: Losses,
    /// The losses whose clusters have all been written again.
    mended: Losses,
    /// What the host said of the latest.
    errno: Option<i32>,
}

impl Entries {
    fn count_loss(&mut self, error: &io::Error) {
        self.losses.0 += 1;
        self.errno = error.raw_os_error().or(self.errno);
    }

    fn check(&self, since: Losses) -> io::Result<()> {
        if self.losses == since {
            return Ok(());
        }
        let cause = io::Error::from_raw_os_error(self.errno.unwrap_or(libc::EIO));
        Err(io::Error::new(
            cause.kind(),
            format!("the host machine's disk has lost writes: {cause}"),
        ))
    }
}

impl Ledger {
    /// Hears of a change once it has been made, so that the sync that takes it off comes later.
    #[inline]
    pub fn enter(&self, clusters: Range<u32>) {
        self.entries.lock().unsynced.extend(clusters);
    }

    pub fn losses(&self) -> Losses {
        self.entries.lock().losses
    }

    pub fn count_loss(&self, error: &io::Error) {
        self.entries.lock().count_loss(error);
    }

    /// Fails if writes have been lost since then.
    pub fn check(&self, since: Losses) -> io::Result<()> {
        self.entries.lock().check(since)
    }

    /// The losses so far, unless some of them have not been mended.
    pub fn mended(&self) -> io::Result<Losses> {
        let entries = self.entries.lock();
        entries.check(entries.mended).map(|()| entries.mended)
    }

    /// Puts on disk what has been written after `since`. Callers that wait for their turn together
    /// share one call of `sync`.
    pub fn sync(&self, since: Losses, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let too_early = self.entries.lock().syncs_started;
        let _turn = self.turn.lock();
        let mut entries = self.entries.lock();
        if entries.syncs_ended <= too_early {
            entries.syncs_started += 1;
            let covered = std::mem::take(&mut entries.unsynced);
            if let Err(error) = parking_lot::MutexGuard::unlocked(&mut entries, sync) {
                entries.count_loss(&error);
            }
            // A write that raced the failure may have been entered after it.
            if entries.losses != entries.mended {
                entries.unsynced.extend(covered.iter());
            }
            entries.syncs_ended = entries.syncs_started;
        }
        entries.check(since)
    }

    /// The clusters that a loss may have hit, after `sync` has had a turn. Nothing may be written until
    /// they are mended.
    pub fn doubtful(&self, sync: impl FnOnce()) -> Vec<u32> {
        let _turn = self.turn.lock();
        sync();
        self.entries.lock().unsynced.iter().collect()
    }

    /// Hears that these have been written again, and synced.
    pub fn clear(&self, clusters: &[u32]) {
        let mut entries = self.entries.lock();
        clusters.iter().for_each(|&cluster| entries.unsynced.remove(cluster));
    }

    pub fn set_mended(&self, losses: Losses) {
        self.entries.lock().mended = losses;
    }
}
