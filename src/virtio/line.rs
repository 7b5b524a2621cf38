//! Ending a connection, and why.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use vhost_user_backend::ShutdownHandle;

use crate::scsi::Nexus;

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("a ring is broken: {0}")]
    Ring(#[from] virtio_queue::Error),
    #[error("a request has no room for its response")]
    Unanswerable,
    #[error("the guest's memory has shrunk")]
    MemoryLost,
}

/// The means to end a connection.
pub struct Line {
    nexus: Nexus,
    closed: AtomicBool,
    handle: Mutex<Option<ShutdownHandle>>,
}

impl Line {
    pub fn new(nexus: Nexus) -> Self {
        Self { nexus, closed: false.into(), handle: None.into() }
    }

    pub fn connect(&self, handle: Option<ShutdownHandle>) {
        *self.handle.lock() = handle;
        if self.is_closed() {
            self.close();
        }
    }

    pub fn fail(&self, problem: Problem) {
        if !self.is_closed() {
            log::warn!("{}: closing the connection: {problem}", self.nexus);
            self.close();
        }
    }

    pub fn close(&self) {
        self.closed.store(true, Ordering::SeqCst);
        self.handle.lock().take().inspect(|handle| handle.shutdown());
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(Ordering::SeqCst)
    }
}
