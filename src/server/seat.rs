//! A nexus's socket, and the front ends that are connected to it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{JoinHandle, ThreadId};

use super::mailbox::Mailbox;
use super::socket::Socket;
use crate::scsi::Nexus;
use crate::shelf::Shelf;
use crate::virtio::{Connection, HistoryFile, Tenancy};

/// A VM, where it migrates to, and two that wait. Others are not accepted until one of these has gone.
const MAX_FRONT_ENDS: usize = 4;

struct FrontEnd {
    thread: JoinHandle<()>,
    hang_up: Box<dyn Fn()>,
}

pub struct Seat {
    pub socket: Socket,
    pub tenancy: Arc<Tenancy>,
    front_ends: Vec<FrontEnd>,
}

impl Seat {
    pub fn new(nexus: Nexus, socket: Socket, shelf: &Arc<Shelf>) -> Self {
        let history = socket.name.as_deref().map(HistoryFile::beside).unwrap_or_default();
        Self {
            socket,
            tenancy: Tenancy::new(nexus, shelf.clone(), history),
            front_ends: Vec::new(),
        }
    }

    pub fn has_room(&self) -> bool {
        self.front_ends.len() < MAX_FRONT_ENDS
    }

    /// Serves the front end that has come, on a thread that tells `mailbox` when it ends.
    pub fn accept(&mut self, mailbox: Arc<Mailbox>) -> io::Result<()> {
        let connection = Connection::accept(&self.socket.listener, self.tenancy.clone())?;
        let (hang_up, nexus) = (Box::new(connection.hang_up()), self.tenancy.nexus);
        let thread = std::thread::Builder::new().name(nexus.to_string()).spawn(move || {
            if connection.serve() && nexus.host() == 0 {
                mailbox.has_refused_host_0.store(true, Ordering::Relaxed);
            }
            mailbox.ended.lock().push(std::thread::current().id());
            mailbox.wake();
        })?;
        self.front_ends.push(FrontEnd { thread, hang_up });
        Ok(())
    }

    /// Forgets the front ends of these threads, and says whether it had any.
    pub fn forget(&mut self, ended: &[ThreadId]) -> bool {
        let had = self.front_ends.len();
        let gone = self.front_ends.extract_if(.., |one| ended.contains(&one.thread.thread().id()));
        gone.for_each(|one| drop(one.thread.join()));
        self.front_ends.len() < had
    }

    pub fn hang_up(&self) {
        self.tenancy.close();
        self.front_ends.iter().for_each(|one| (one.hang_up)());
    }

    /// Waits until the connections have ended.
    pub fn join(&mut self) {
        self.front_ends.drain(..).for_each(|one| drop(one.thread.join()));
    }
}
