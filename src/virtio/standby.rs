//! A second thread for a connection's rings. The worker carries out writes itself, because handing
//! them over would cost more than they do. But the host may stall any write, for as long as its file
//! system is frozen, and no call can ask beforehand. The standby serves the rings meanwhile.

use std::time::Duration;

use super::device::VirtioDevice;
use super::worker::{SharedWorker, WorkerGuard};

/// A write that is there at two looks this far apart has stalled.
const CHECK_INTERVAL: Duration = Duration::from_millis(10);
/// The kicks go to the worker, so the standby polls the rings.
const POLL_INTERVAL: Duration = Duration::from_millis(1);

/// Watches until the connection ends. It sleeps while there are no writes.
pub fn run(device: &VirtioDevice, shared: &SharedWorker) {
    shared.state.lock().standby.is_running = true;
    let mut seen = 0;
    while !device.connection.is_closed() {
        // A worker that holds its lock is not in a write, and must not be disturbed.
        let Some(mut worker) = shared.state.try_lock() else {
            std::thread::sleep(CHECK_INTERVAL);
            continue;
        };
        let write_counter = worker.standby.write_counter;
        if std::mem::replace(&mut seen, write_counter) != write_counter {
            drop(worker);
            std::thread::sleep(CHECK_INTERVAL);
        } else if write_counter % 2 == 1 {
            WorkerGuard::take_over(device, worker);
            std::thread::sleep(POLL_INTERVAL);
        } else if !device.connection.is_closed() {
            worker.standby.is_asleep = true;
            shared.wake_standby.wait(&mut worker);
        }
    }
}

/// Lets [`stand_by`] see that the connection has ended.
pub fn stop(shared: &SharedWorker) {
    let _worker = shared.state.lock();
    shared.wake_standby.notify_one();
}
