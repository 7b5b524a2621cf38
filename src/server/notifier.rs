//! Lets other threads send notifications to the server's event loop.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;
use std::thread::ThreadId;

use parking_lot::Mutex;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

/// A thread first records its notification in one of the fields, and then calls [`Self::wake`].
pub struct LoopNotifier {
    pub event_fd: EventFd,
    /// The threads whose vhost-user connections have closed, and which the event loop must join.
    pub finished_threads: Mutex<Vec<ThreadId>>,
    /// Set when the VM of initiator 0 has configured the device in a way that cannot work.
    pub initiator_0_failed: AtomicBool,
    /// The control clients that have sent `stop`. They get their response after the drives are closed.
    pub stop_clients: Mutex<Vec<UnixStream>>,
}

impl LoopNotifier {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            event_fd: EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?,
            finished_threads: Mutex::default(),
            initiator_0_failed: AtomicBool::new(false),
            stop_clients: Mutex::default(),
        })
    }

    pub fn wake(&self) {
        let _ = self.event_fd.write(1);
    }
}
