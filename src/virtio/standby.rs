//! The standby thread, which serves a connection's rings while the worker is blocked in a write.
//!
//! The worker performs writes itself, because passing a write to another thread costs more than the write. But any
//! write can block, for example while the file system is frozen, and no system call says so in advance.

use std::time::Duration;

use super::device::VirtioDevice;
use super::worker::{SharedWorker, WorkerGuard};

/// A write that is still in progress after one whole interval counts as blocked.
const CHECK_INTERVAL: Duration = Duration::from_millis(10);
/// Only the worker receives kicks, so the standby thread polls the rings at this interval.
const POLL_INTERVAL: Duration = Duration::from_millis(1);

/// Monitors the worker's writes until the connection closes. Sleeps while there are no writes.
pub fn run(device: &VirtioDevice, shared: &SharedWorker) {
    shared.state.lock().standby.is_running = true;
    let mut seen = 0;
    while !device.connection.is_closed() {
        // A worker that holds its lock is not in a write. Waiting for the lock would slow the worker down.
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

/// Wakes [`run`], so that it sees that the connection has closed.
pub fn stop(shared: &SharedWorker) {
    let _worker = shared.state.lock();
    shared.wake_standby.notify_one();
}
