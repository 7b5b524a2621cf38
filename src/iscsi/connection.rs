//! A connection's socket, and the queue through which other threads pass completions to the connection's thread.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, Shutdown};

use super::pdu::ConnectionError;
use crate::scsi::{
    Completion, CompletionHandler, Outcome, Request, ScsiStatus, TaskManagementResponse,
};

/// A completion that the SCSI target reports to the connection's thread.
pub enum TargetEvent {
    Completed(Box<Request>, Completion),
    /// The command with this serial number was aborted while it waited for its data.
    Aborted(u64, Completion),
    /// The task management function with this task tag has completed.
    TmfCompleted(u32, TaskManagementResponse),
}

/// What a socket is ready for.
pub struct PollResult {
    pub can_receive: bool,
    pub can_send: bool,
}

#[derive(Default)]
struct TargetEventQueue {
    events: Vec<TargetEvent>,
    /// The connection's thread is sleeping in `wait`, or is about to.
    needs_wakeup: bool,
}

/// The part of a connection that its own thread shares with other threads.
pub struct IscsiConnection {
    socket: OwnedFd,
    is_shut_down: AtomicBool,
    queue: Mutex<TargetEventQueue>,
    /// An eventfd that interrupts `wait`.
    wakeup: OwnedFd,
}

impl IscsiConnection {
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        let wakeup = eventfd(0, EventfdFlags::NONBLOCK | EventfdFlags::CLOEXEC)?;
        Ok(Self { socket, is_shut_down: false.into(), queue: Mutex::default(), wakeup })
    }

    /// Closes the connection. Requests that were received but have not started are not executed.
    pub fn shut_down(&self) {
        self.is_shut_down.store(true, Ordering::SeqCst);
        let _ = rustix::net::shutdown(&self.socket, Shutdown::Both);
    }

    pub fn is_shut_down(&self) -> bool {
        self.is_shut_down.load(Ordering::SeqCst)
    }

    /// Whether either side has closed the connection, even if the connection's thread has not noticed yet.
    pub fn is_closing(&self) -> bool {
        poll(&mut [PollFd::new(&self.socket, PollFlags::RDHUP)], Some(&Timespec::default()))
            == Ok(1)
    }

    fn map_io_result(result: Result<usize, Errno>) -> Result<usize, ConnectionError> {
        match result {
            Err(Errno::AGAIN | Errno::INTR) => Ok(0),
            Ok(0) | Err(Errno::PIPE | Errno::CONNRESET) => Err(ConnectionError::Closed),
            result => Ok(result.map_err(io::Error::from)?),
        }
    }

    /// Receives without blocking. Returns 0 if no data is available.
    pub fn receive(&self, buffer: &mut [u8]) -> Result<usize, ConnectionError> {
        Self::map_io_result(
            rustix::net::recv(&self.socket, buffer, RecvFlags::DONTWAIT).map(|(len, _)| len),
        )
    }

    /// Sends without blocking, and returns how many bytes the socket accepted.
    pub fn send(&self, bytes: &[u8]) -> Result<usize, ConnectionError> {
        Self::map_io_result(rustix::net::send(
            &self.socket,
            bytes,
            SendFlags::DONTWAIT | SendFlags::NOSIGNAL,
        ))
    }

    /// Queues an event, and wakes the connection's thread if it is sleeping.
    pub fn post(&self, event: TargetEvent) {
        let mut queue = self.queue.lock();
        queue.events.push(event);
        let needs_wakeup = std::mem::take(&mut queue.needs_wakeup);
        drop(queue);
        if needs_wakeup {
            let _ = rustix::io::write(&self.wakeup, &1u64.to_ne_bytes());
        }
    }

    /// Moves the queued events into `empty`. The two vectors are swapped, so that both allocations are reused.
    pub fn take_events(&self, empty: &mut Vec<TargetEvent>) {
        std::mem::swap(&mut self.queue.lock().events, empty);
    }

    /// Sleeps until an event is posted, `timeout` expires, or the socket is ready in a requested direction.
    pub fn wait(
        &self,
        to_receive: bool,
        to_send: bool,
        timeout: Option<Duration>,
    ) -> Result<PollResult, ConnectionError> {
        let mut queue = self.queue.lock();
        queue.needs_wakeup = queue.events.is_empty();
        let timeout = if queue.needs_wakeup { timeout } else { Some(Duration::ZERO) };
        drop(queue);
        let mut interest = PollFlags::RDHUP;
        interest.set(PollFlags::IN, to_receive);
        interest.set(PollFlags::OUT, to_send);
        let mut poll_fds =
            [PollFd::new(&self.socket, interest), PollFd::new(&self.wakeup, PollFlags::IN)];
        let _ = poll(&mut poll_fds, timeout.and_then(|time| time.try_into().ok()).as_ref());
        self.queue.lock().needs_wakeup = false;
        if !poll_fds[1].revents().is_empty() {
            let _ = rustix::io::read(&self.wakeup, &mut [0; 8]);
        }
        let is_readable = !(poll_fds[0].revents() - PollFlags::OUT).is_empty();
        if self.is_shut_down() || (is_readable && !to_receive) {
            Err(ConnectionError::Closed)
        } else {
            Ok(PollResult {
                can_receive: is_readable,
                can_send: poll_fds[0].revents().contains(PollFlags::OUT),
            })
        }
    }
}

impl CompletionHandler for IscsiConnection {
    fn complete(&self, request: Box<Request>, completion: &Completion) {
        self.post(TargetEvent::Completed(request, *completion));
    }
}

/// Receives the completions of placeholders, which stand in for waiting commands. A placeholder that completes with
/// GOOD was replaced or withdrawn. Any other outcome means that its command was aborted.
pub struct PlaceholderHandler(pub Arc<IscsiConnection>);

impl CompletionHandler for PlaceholderHandler {
    fn complete(&self, request: Box<Request>, completion: &Completion) {
        if completion.outcome != Outcome::Status(ScsiStatus::Good) {
            self.0.post(TargetEvent::Aborted(request.transport_id, *completion));
        }
    }
}
