//! The vhost-user socket of one I_T nexus, and the threads that serve its connections.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{JoinHandle, ThreadId};

use super::notifier::LoopNotifier;
use super::socket::ListeningSocket;
use crate::scsi::Nexus;
use crate::shelf::Shelf;
use crate::virtio::{HistoryFile, NexusOwner, VhostConnection};

/// Enough for a VM, its migration destination and two more front ends that wait for the nexus. Further connections
/// stay in the listen backlog until one of these closes.
const MAX_CONNECTIONS: usize = 4;

/// The thread that serves one front end, and a function that closes its connection.
struct FrontEndThread {
    thread: JoinHandle<()>,
    disconnect: Box<dyn Fn()>,
}

pub struct NexusSocket {
    pub socket: ListeningSocket,
    pub owner: Arc<NexusOwner>,
    connections: Vec<FrontEndThread>,
}

impl NexusSocket {
    pub fn new(nexus: Nexus, socket: ListeningSocket, shelf: &Arc<Shelf>) -> Self {
        let history = socket.path.as_deref().map(HistoryFile::for_socket).unwrap_or_default();
        Self {
            socket,
            owner: NexusOwner::new(nexus, shelf.clone(), history),
            connections: Vec::new(),
        }
    }

    pub fn can_accept(&self) -> bool {
        self.connections.len() < MAX_CONNECTIONS
    }

    /// Accepts a connection and serves it on a new thread. The thread reports to `notifier` when it finishes.
    pub fn accept(&mut self, notifier: Arc<LoopNotifier>) -> io::Result<()> {
        let connection = VhostConnection::accept(&self.socket.listener, self.owner.clone())?;
        let (disconnect, nexus) = (Box::new(connection.closer()), self.owner.nexus);
        let thread = std::thread::Builder::new().name(nexus.to_string()).spawn(move || {
            if connection.serve() && nexus.host() == 0 {
                notifier.initiator_0_failed.store(true, Ordering::Relaxed);
            }
            notifier.finished_threads.lock().push(std::thread::current().id());
            notifier.wake();
        })?;
        self.connections.push(FrontEndThread { thread, disconnect });
        Ok(())
    }

    /// Joins those of `finished_threads` that belong to this socket. Returns true if there were any.
    pub fn join_finished(&mut self, finished_threads: &[ThreadId]) -> bool {
        let count_before = self.connections.len();
        let finished = self.connections.extract_if(.., |connection| {
            finished_threads.contains(&connection.thread.thread().id())
        });
        finished.for_each(|connection| drop(connection.thread.join()));
        self.connections.len() < count_before
    }

    /// Closes all connections, and lets no other front end claim the nexus.
    pub fn disconnect(&self) {
        self.owner.close();
        self.connections.iter().for_each(|connection| (connection.disconnect)());
    }

    /// Waits for all connection threads to finish.
    pub fn join(&mut self) {
        self.connections.drain(..).for_each(|connection| drop(connection.thread.join()));
    }
}
