//! The part of a connection that any thread can use: to see whether it is served, to wake its worker and to close
//! it.

use std::io;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use vhost_user_backend::ShutdownHandle;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use crate::scsi::Nexus;

/// A failure after which the connection cannot continue.
#[derive(Debug, thiserror::Error)]
pub enum VirtioError {
    #[error("a virtqueue is broken: {0}")]
    Ring(#[from] virtio_queue::Error),
    #[error("a request has no room for its response")]
    Unanswerable,
    #[error("the guest's memory has shrunk")]
    MemoryLost,
}

pub struct ConnectionState {
    nexus: Nexus,
    closed: AtomicBool,
    /// The front end owns the socket's nexus, so requests may be taken from its rings.
    admitted: AtomicBool,
    /// Wakes the worker when no ring was kicked.
    pub wake_event: EventFd,
    /// The front end's socket, and the handle that closes vhost-user-backend's end of the relay.
    sockets: Mutex<Option<(UnixStream, Option<ShutdownHandle>)>>,
}

impl ConnectionState {
    pub fn new(nexus: Nexus) -> io::Result<Self> {
        let wake_event = EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?;
        Ok(Self {
            nexus,
            closed: false.into(),
            admitted: false.into(),
            wake_event,
            sockets: None.into(),
        })
    }

    pub fn wake(&self) {
        let _ = self.wake_event.write(1);
    }

    pub fn set_admitted(&self, admitted: bool) {
        self.admitted.store(admitted, Ordering::SeqCst);
    }

    #[inline]
    pub fn is_admitted(&self) -> bool {
        self.admitted.load(Ordering::SeqCst)
    }

    /// Stores the sockets that [`Self::close`] shuts down.
    pub fn connect(&self, socket: UnixStream, handle: Option<ShutdownHandle>) {
        *self.sockets.lock() = Some((socket, handle));
        if self.is_closed() {
            self.close();
        }
    }

    /// Logs the error and closes the connection.
    pub fn fail(&self, error: VirtioError) {
        if !self.is_closed() {
            log::warn!("{}: closing the connection: {error}", self.nexus);
            self.close();
        }
    }

    pub fn close(&self) {
        self.closed.store(true, Ordering::SeqCst);
        if let Some((socket, handle)) = self.sockets.lock().take() {
            handle.inspect(ShutdownHandle::shutdown);
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(Ordering::SeqCst)
    }
}
