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
    sync_lock: Mutex<()>,
    state: Mutex<WritebackState>,
}

#[derive(Default)]
struct WritebackState {
    /// The clusters whose changes are not known to be on disk.
    unsynced: ClusterSet,
    syncs_started: u64,
    syncs_finished: u64,
    error_sequence: Losses,
    /// The losses whose clusters have all been written again.
    repaired: Losses,
    /// What the host said of the latest.
    errno: Option<i32>,
}

impl WritebackState {
    fn record_error(&mut self, error: &io::Error) {
        self.error_sequence.0 += 1;
        self.errno = error.raw_os_error().or(self.errno);
    }

    fn check(&self, since: Losses) -> io::Result<()> {
        if self.error_sequence == since {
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
        self.state.lock().unsynced.extend(clusters);
    }

    pub fn error_sequence(&self) -> Losses {
        self.state.lock().error_sequence
    }

    pub fn record_error(&self, error: &io::Error) {
        self.state.lock().record_error(error);
    }

    /// Fails if writes have been lost since then.
    pub fn check(&self, since: Losses) -> io::Result<()> {
        self.state.lock().check(since)
    }

    /// The losses so far, unless some of them have not been mended.
    pub fn check_repaired(&self) -> io::Result<Losses> {
        let state = self.state.lock();
        state.check(state.repaired).map(|()| state.repaired)
    }

    /// Puts on disk what has been written after `since`. Callers that wait for their turn together
    /// share one call of `sync`.
    pub fn sync(&self, since: Losses, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let started_before_call = self.state.lock().syncs_started;
        let _guard = self.sync_lock.lock();
        let mut state = self.state.lock();
        if state.syncs_finished <= started_before_call {
            state.syncs_started += 1;
            let covered = std::mem::take(&mut state.unsynced);
            if let Err(error) = parking_lot::MutexGuard::unlocked(&mut state, sync) {
                state.record_error(&error);
            }
            // A write that raced the failure may have been entered after it.
            if state.error_sequence != state.repaired {
                state.unsynced.extend(covered.iter());
            }
            state.syncs_finished = state.syncs_started;
        }
        state.check(since)
    }

    /// The clusters that a loss may have hit, after `sync` has had a turn. Nothing may be written until
    /// they are mended.
    pub fn doubtful(&self, sync: impl FnOnce()) -> Vec<u32> {
        let _guard = self.sync_lock.lock();
        sync();
        self.state.lock().unsynced.iter().collect()
    }

    /// Hears that these have been written again, and synced.
    pub fn mark_rewritten(&self, clusters: &[u32]) {
        let mut state = self.state.lock();
        clusters.iter().for_each(|&cluster| state.unsynced.remove(cluster));
    }

    pub fn set_repaired(&self, error_sequence: Losses) {
        self.state.lock().repaired = error_sequence;
    }
}
