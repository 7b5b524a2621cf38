//! A connection's socket, and the way that other threads reach the thread that serves it.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, Shutdown};

use super::pdu::Problem;
use crate::scsi::field::low32;
use crate::scsi::{Completion, FunctionResponse, Origin, Outcome, Request, Status};

/// What a target has to say.
pub enum News {
    Ended(Box<Request>, Completion),
    /// The command with this task tag was aborted while it waited for its data.
    Aborted(u32, Completion),
    /// The function with this task tag has its answer.
    Answered(u32, FunctionResponse),
}

/// What a socket is ready for.
pub struct Ready {
    pub can_receive: bool,
    pub can_send: bool,
}

#[derive(Default)]
struct Mail {
    news: Vec<News>,
    is_awaited: bool,
}

pub struct Wire {
    socket: OwnedFd,
    is_cut: AtomicBool,
    mail: Mutex<Mail>,
    bell: OwnedFd,
}

impl Wire {
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        let bell = eventfd(0, EventfdFlags::NONBLOCK | EventfdFlags::CLOEXEC)?;
        Ok(Self { socket, is_cut: false.into(), mail: Mutex::default(), bell })
    }

    /// Ends the connection. Nothing more of what has been received is carried out.
    pub fn cut(&self) {
        self.is_cut.store(true, Ordering::SeqCst);
        let _ = rustix::net::shutdown(&self.socket, Shutdown::Both);
    }

    pub fn is_cut(&self) -> bool {
        self.is_cut.load(Ordering::SeqCst)
    }

    /// Whether either side has ended it, which its thread may not have seen yet.
    pub fn is_ending(&self) -> bool {
        poll(&mut [PollFd::new(&self.socket, PollFlags::RDHUP)], Some(&Timespec::default()))
            == Ok(1)
    }

    fn moved(result: Result<usize, Errno>) -> Result<usize, Problem> {
        match result {
            Err(Errno::AGAIN | Errno::INTR) => Ok(0),
            Ok(0) | Err(Errno::PIPE | Errno::CONNRESET) => Err(Problem::Closed),
            result => Ok(result.map_err(io::Error::from)?),
        }
    }

    /// This never waits, and nor does `send`.
    pub fn receive(&self, room: &mut [u8]) -> Result<usize, Problem> {
        Self::moved(rustix::net::recv(&self.socket, room, RecvFlags::DONTWAIT).map(|(len, _)| len))
    }

    pub fn send(&self, bytes: &[u8]) -> Result<usize, Problem> {
        Self::moved(rustix::net::send(
            &self.socket,
            bytes,
            SendFlags::DONTWAIT | SendFlags::NOSIGNAL,
        ))
    }

    pub fn post(&self, news: News) {
        let mut mail = self.mail.lock();
        mail.news.push(news);
        let is_awaited = std::mem::take(&mut mail.is_awaited);
        drop(mail);
        if is_awaited {
            let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
        }
    }

    /// Exchanges an empty list for the news so far.
    pub fn take_news(&self, empty: &mut Vec<News>) {
        std::mem::swap(&mut self.mail.lock().news, empty);
    }

    /// Sleeps until there is news, or the socket can do one of these.
    pub fn wait(
        &self,
        to_receive: bool,
        to_send: bool,
        patience: Option<Duration>,
    ) -> Result<Ready, Problem> {
        let mut mail = self.mail.lock();
        mail.is_awaited = mail.news.is_empty();
        let patience = if mail.is_awaited { patience } else { Some(Duration::ZERO) };
        drop(mail);
        let mut wanted = PollFlags::RDHUP;
        wanted.set(PollFlags::IN, to_receive);
        wanted.set(PollFlags::OUT, to_send);
        let mut ready = [PollFd::new(&self.socket, wanted), PollFd::new(&self.bell, PollFlags::IN)];
        let _ = poll(&mut ready, patience.and_then(|time| time.try_into().ok()).as_ref());
        self.mail.lock().is_awaited = false;
        if !ready[1].revents().is_empty() {
            let _ = rustix::io::read(&self.bell, &mut [0; 8]);
        }
        let is_readable = !(ready[0].revents() - PollFlags::OUT).is_empty();
        if self.is_cut() || (is_readable && !to_receive) {
            Err(Problem::Closed)
        } else {
            Ok(Ready {
                can_receive: is_readable,
                can_send: ready[0].revents().contains(PollFlags::OUT),
            })
        }
    }
}

impl Origin for Wire {
    fn complete(&self, request: Box<Request>, completion: &Completion) {
        self.post(News::Ended(request, *completion));
    }
}

/// Where a target completes the placeholders of a connection's waiting commands.
pub struct PlaceholderOrigin(pub Arc<Wire>);

impl Origin for PlaceholderOrigin {
    fn complete(&self, request: Box<Request>, completion: &Completion) {
        if completion.outcome != Outcome::Status(Status::Good) {
            self.0.post(News::Aborted(low32(request.tag), *completion));
        }
    }
}
