//! How other threads reach the event loop.

use std::os::unix::net::UnixStream;
use std::thread::ThreadId;

use parking_lot::Mutex;
use vmm_sys_util::eventfd::EventFd;

pub struct Mailbox {
    pub wake: EventFd,
    /// The threads whose front ends have gone.
    pub ended: Mutex<Vec<ThreadId>>,
    /// The control clients that have asked for a stop, and wait to hear that it is done.
    pub stoppers: Mutex<Vec<UnixStream>>,
}

impl Mailbox {
    pub fn wake(&self) {
        let _ = self.wake.write(1);
    }
}
