//! The two listening sockets, and a thread for each connection.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::net::sockopt;

use super::chap::Secrets;
use super::network::{Advertised, Network, SessionOptions};
use super::pdu::Problem;
use super::session;
use super::wire::Wire;
use crate::error::{Result, refuse};
use crate::scsi::Port;
use crate::shelf::Shelf;

/// The connections that are no normal sessions. A new one displaces the oldest, so that none can keep
/// others out by saying nothing.
const MAX_VISITORS: usize = 64;
/// TCP gives up on a silent peer after this long. Discovery sessions rely on it, as they get no pings.
const SILENCE: Duration = Duration::from_secs(60);

pub struct PortalOptions {
    /// Of port A. Port B has the next TCP port, and with port 0 the system picks both.
    pub address: SocketAddr,
    pub advertised: Option<Advertised>,
    pub secrets: Option<Secrets>,
    pub sessions: SessionOptions,
}

struct Connection {
    wire: std::sync::Weak<Wire>,
    is_session: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

impl Connection {
    fn cut(&self) {
        self.wire.upgrade().inspect(|wire| wire.cut());
    }
}

pub struct Portal {
    network: Arc<Network>,
    pub listeners: [TcpListener; 2],
    connections: Vec<Connection>,
}

fn bind_both(first: SocketAddr) -> Result<[TcpListener; 2], (SocketAddr, io::Error)> {
    let bind = |address| {
        TcpListener::bind(address)
            .and_then(|it| it.set_nonblocking(true).map(|()| it))
            .map_err(|error| (address, error))
    };
    let a = bind(first)?;
    let number = a.local_addr().map_err(|error| (first, error))?.port();
    let next = number.checked_add(1).ok_or((
        first,
        io::Error::other("port B needs the next TCP port, so choose a port below 65535"),
    ))?;
    Ok([a, bind(SocketAddr::new(first.ip(), next))?])
}

fn configure(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    sockopt::set_socket_keepalive(stream, true)?;
    sockopt::set_tcp_keepidle(stream, SILENCE / 4)?;
    sockopt::set_tcp_keepintvl(stream, SILENCE / 12)?;
    Ok(sockopt::set_tcp_user_timeout(stream, SILENCE.as_millis().try_into().unwrap_or(0))?)
}

impl Portal {
    pub fn open(
        PortalOptions { address, advertised, secrets, sessions }: PortalOptions,
        shelf: Arc<Shelf>,
    ) -> Result<Self> {
        let tries = if address.port() == 0 { 100 } else { 0 };
        match (0..tries).fold(bind_both(address), |last, _| last.or_else(|_| bind_both(address))) {
            Ok(listeners) => Ok(Self {
                network: Network::new(shelf, secrets, advertised, sessions),
                listeners,
                connections: Vec::new(),
            }),
            Err((address, error)) => refuse!("cannot listen for iSCSI on {address}: {error}"),
        }
    }

    /// Where ports A and B listen.
    pub fn addresses(&self) -> Vec<String> {
        self.listeners
            .iter()
            .filter_map(|listener| Some(listener.local_addr().ok()?.to_string()))
            .collect()
    }

    /// Serves the initiator that waits at a port, if it still does.
    pub fn accept(&mut self, port: Port) -> io::Result<()> {
        use io::ErrorKind::{ConnectionAborted, WouldBlock};
        let (stream, peer) = match self.listeners[port as usize].accept() {
            Err(error) if matches!(error.kind(), WouldBlock | ConnectionAborted) => return Ok(()),
            accepted => accepted?,
        };
        let Ok(local) = configure(&stream).and_then(|()| stream.local_addr()) else {
            return Ok(());
        };
        self.make_room();
        let (network, wire, is_session) = (
            self.network.clone(),
            Arc::new(Wire::new(stream.into())?),
            Arc::<AtomicBool>::default(),
        );
        let (weak, flag) = (Arc::downgrade(&wire), is_session.clone());
        let thread = std::thread::Builder::new().name("sassd-iscsi".into()).spawn(move || {
            match session::serve(&network, port, local, &wire, || {
                flag.store(true, Ordering::Relaxed)
            }) {
                Problem::Closed => {}
                problem => log::warn!("closing the iSCSI connection from {peer}: {problem}"),
            }
            wire.cut();
        })?;
        self.connections.push(Connection { wire: weak, is_session, thread });
        Ok(())
    }

    fn make_room(&mut self) {
        self.connections.retain(|connection| !connection.thread.is_finished());
        let is_visitor = |one: &&Connection| {
            !one.is_session.load(Ordering::Relaxed)
                && one.wire.upgrade().is_some_and(|wire| !wire.is_cut())
        };
        self.connections
            .iter()
            .rev()
            .filter(is_visitor)
            .skip(MAX_VISITORS - 1)
            .for_each(Connection::cut);
    }

    /// Ends the connections, and waits until their commands have left the drives.
    pub fn close(self) {
        drop(self.listeners);
        self.connections.iter().for_each(Connection::cut);
        self.connections.into_iter().for_each(|connection| drop(connection.thread.join()));
    }
}
