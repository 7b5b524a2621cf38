//! Tracks write-back errors, and the clusters that an error may have affected.
//!
//! When Linux cannot write a page back, it marks the page clean and reports the error to one sync. The next sync
//! succeeds without having written the page. See "Write-back errors" in [`super`].

use std::io;
use std::ops::Range;

use parking_lot::Mutex;

use crate::image::bitsets::ClusterSet;

/// The number of write-back errors so far, like Linux's `errseq_t`. A caller that needs its writes on disk samples
/// the value before the first write, and passes the sample to the sync as `since`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ErrorSequence(u64);

#[cfg(test)]
impl ErrorSequence {
    pub fn from_count(count: u64) -> Self {
        Self(count)
    }
}

/// Runs all syncs of one image file, so that no thread misses an error that another thread's sync received.
#[derive(Default)]
pub struct WritebackTracker {
    /// Held during a sync, so that syncs run one at a time.
    sync_lock: Mutex<()>,
    state: Mutex<WritebackState>,
}

#[derive(Default)]
struct WritebackState {
    /// The clusters whose changes are not known to be on disk.
    unsynced: ClusterSet,
    syncs_started: u64,
    syncs_finished: u64,
    error_sequence: ErrorSequence,
    /// The value of `error_sequence` at the last successful repair.
    repaired: ErrorSequence,
    /// The most recent error number.
    errno: Option<i32>,
}

impl WritebackState {
    fn record_error(&mut self, error: &io::Error) {
        self.error_sequence.0 += 1;
        self.errno = error.raw_os_error().or(self.errno);
    }

    fn check(&self, since: ErrorSequence) -> io::Result<()> {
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

impl WritebackTracker {
    /// Records that `clusters` have changed. Call this after the change, so that the sync that removes the clusters
    /// from the set also starts after the change.
    #[inline]
    pub fn record_write(&self, clusters: Range<u32>) {
        self.state.lock().unsynced.extend(clusters);
    }

    pub fn error_sequence(&self) -> ErrorSequence {
        self.state.lock().error_sequence
    }

    pub fn record_error(&self, error: &io::Error) {
        self.state.lock().record_error(error);
    }

    /// Fails if there has been a write-back error after the sample `since`.
    pub fn check(&self, since: ErrorSequence) -> io::Result<()> {
        self.state.lock().check(since)
    }

    /// Returns the current error sequence, or fails if an error has not been repaired yet.
    pub fn check_repaired(&self) -> io::Result<ErrorSequence> {
        let state = self.state.lock();
        state.check(state.repaired).map(|()| state.repaired)
    }

    /// Calls `sync`, and fails if there has been any error after the sample `since`. Callers that wait for the lock
    /// at the same time share one call of `sync`.
    pub fn sync(
        &self,
        since: ErrorSequence,
        sync: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let started_before_call = self.state.lock().syncs_started;
        let _guard = self.sync_lock.lock();
        let mut state = self.state.lock();
        if state.syncs_finished <= started_before_call {
            state.syncs_started += 1;
            let covered = std::mem::take(&mut state.unsynced);
            if let Err(error) = parking_lot::MutexGuard::unlocked(&mut state, sync) {
                state.record_error(&error);
            }
            // The clusters stay suspect until the repair, even if this sync succeeded: a write that raced with the
            // error may have been recorded after the error.
            if state.error_sequence != state.repaired {
                state.unsynced.extend(covered.iter());
            }
            state.syncs_finished = state.syncs_started;
        }
        state.check(since)
    }

    /// Calls `sync` under the lock, and returns the clusters that an error may have affected. The caller must keep
    /// all other writes away until it has rewritten these clusters.
    pub fn suspect_clusters(&self, sync: impl FnOnce()) -> Vec<u32> {
        let _guard = self.sync_lock.lock();
        sync();
        self.state.lock().unsynced.iter().collect()
    }

    /// Records that `clusters` have been written again and synced.
    pub fn mark_rewritten(&self, clusters: &[u32]) {
        let mut state = self.state.lock();
        clusters.iter().for_each(|&cluster| state.unsynced.remove(cluster));
    }

    /// Records that all errors up to `error_sequence` have been repaired: the affected clusters are on disk again.
    pub fn set_repaired(&self, error_sequence: ErrorSequence) {
        self.state.lock().repaired = error_sequence;
    }
}
