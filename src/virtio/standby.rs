//! A second thread for a connection's rings. The worker carries out writes itself, because handing
//! them over would cost more than they do. But the host may stall any write, for as long as its file
//! system is frozen, and no call can ask beforehand. The standby serves the rings meanwhile.

use std::time::Duration;

use super::device::Device;
use super::worker::{Post, Shift};

/// A write that is there at two looks this far apart has stalled.
const LOOK: Duration = Duration::from_millis(10);
/// The kicks go to the worker, so the standby polls the rings.
const POLL: Duration = Duration::from_millis(1);

/// Watches until the connection ends. It sleeps while there are no writes.
pub fn stand_by(device: &Device, post: &Post) {
    post.worker.lock().watch.is_kept = true;
    let mut seen = 0;
    while !device.line.is_closed() {
        // A worker that holds its lock is not in a write, and must not be disturbed.
        let Some(mut worker) = post.worker.try_lock() else {
            std::thread::sleep(LOOK);
            continue;
        };
        let edges = worker.watch.edges;
        if std::mem::replace(&mut seen, edges) != edges {
            drop(worker);
            std::thread::sleep(LOOK);
        } else if edges % 2 == 1 {
            Shift::relieve(device, worker);
            std::thread::sleep(POLL);
        } else if !device.line.is_closed() {
            worker.watch.is_asleep = true;
            post.alarm.wait(&mut worker);
        }
    }
}

/// Lets [`stand_by`] see that the connection has ended.
pub fn dismiss(post: &Post) {
    let _worker = post.worker.lock();
    post.alarm.notify_one();
}
