//! A second thread for a connection's rings. The worker carries out writes itself, because handing
//! them over would cost more than they do. But the host may stall any write, for as long as its file
//! system is frozen, and no call can ask beforehand. The standby serves the rings meanwhile.

use std::time::Duration;

use parking_lot::{Condvar, MutexGuard};

use super::backend::Backend;
use super::worker::{Shift, Worker};

/// A write that is there at two looks this far apart has stalled.
const LOOK: Duration = Duration::from_millis(10);
/// The kicks go to the worker, so the standby polls the rings.
const POLL: Duration = Duration::from_millis(1);

/// What the standby knows of the worker's writes.
#[derive(Default)]
pub struct Watch {
    /// Counts their starts and their ends, and so is odd during one.
    edges: u64,
    is_kept: bool,
    is_asleep: bool,
}

impl Watch {
    /// Whether there is a standby. Without one, the worker must leave writes to other threads.
    pub fn is_kept(&self) -> bool {
        self.is_kept
    }
}

/// Does `write` with the rings left to the standby.
#[inline]
pub fn cover(worker: &mut MutexGuard<Worker>, alarm: &Condvar, write: &mut dyn FnMut()) {
    if std::mem::take(&mut worker.watch.is_asleep) {
        alarm.notify_one();
    }
    worker.watch.edges += 1;
    MutexGuard::unlocked(worker, write);
    worker.watch.edges += 1;
}

/// Watches until the connection ends. It sleeps while there are no writes.
pub fn stand_by(backend: &Backend) {
    backend.worker.lock().watch.is_kept = true;
    let mut seen = 0;
    while !backend.line.is_closed() {
        // A worker that holds its lock is not in a write, and must not be disturbed.
        let Some(mut worker) = backend.worker.try_lock() else {
            std::thread::sleep(LOOK);
            continue;
        };
        let edges = worker.watch.edges;
        if std::mem::replace(&mut seen, edges) != edges {
            drop(worker);
            std::thread::sleep(LOOK);
        } else if edges % 2 == 1 {
            Shift::relieve(backend, worker);
            std::thread::sleep(POLL);
        } else if !backend.line.is_closed() {
            worker.watch.is_asleep = true;
            backend.alarm.wait(&mut worker);
        }
    }
}

/// Lets [`stand_by`] see that the connection has ended.
pub fn dismiss(backend: &Backend) {
    let _worker = backend.worker.lock();
    backend.alarm.notify_one();
}
