//! How other threads reach the event loop.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;
use std::thread::ThreadId;

use parking_lot::Mutex;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

pub struct Mailbox {
    pub wake: EventFd,
    /// The threads whose front ends have gone.
    pub ended: Mutex<Vec<ThreadId>>,
    /// Its VM has set the device up in a way that cannot work.
    pub has_refused_host_0: AtomicBool,
    /// The control clients that have asked for a stop, and wait to hear that it is done.
    pub stoppers: Mutex<Vec<UnixStream>>,
}

impl Mailbox {
    pub fn new() -> io::Result<Self> {
        let (wake, (ended, has_refused_host_0, stoppers)) =
            (EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?, Default::default());
        Ok(Self { wake, ended, has_refused_host_0, stoppers })
    }

    pub fn wake(&self) {
        let _ = self.wake.write(1);
    }
}
