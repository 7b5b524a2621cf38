//! Listens on the TCP ports of SCSI ports A and B, and starts a thread for each connection.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::net::sockopt;

use super::chap::ChapSecrets;
use super::connection::IscsiConnection;
use super::network::{AdvertisedAddress, NetworkEntity, SessionOptions};
use super::pdu::ConnectionError;
use super::session;
use crate::error::{Result, refuse};
use crate::scsi::Port;
use crate::shelf::Shelf;

/// The limit on connections that are not attached to a target: logins in progress and discovery sessions. At the
/// limit, a new connection closes the oldest, so that idle connections cannot lock other initiators out.
const MAX_UNATTACHED_CONNECTIONS: usize = 64;
/// TCP closes the connection if the peer is silent for this long. Discovery sessions rely on this timeout, because
/// the target does not ping them.
const TCP_TIMEOUT: Duration = Duration::from_secs(60);

pub struct PortalOptions {
    /// The address of port A. Port B uses the next TCP port. With TCP port 0, the system picks both.
    pub address: SocketAddr,
    pub advertised: Option<AdvertisedAddress>,
    pub secrets: Option<ChapSecrets>,
    pub sessions: SessionOptions,
}

struct ConnectionThread {
    connection: std::sync::Weak<IscsiConnection>,
    /// The connection has logged in as a normal session.
    is_attached: Arc<AtomicBool>,
    handle: JoinHandle<()>,
}

impl ConnectionThread {
    fn shut_down(&self) {
        self.connection.upgrade().inspect(|connection| connection.shut_down());
    }
}

/// The listening sockets of ports A and B, and the connections that they have accepted.
pub struct Portal {
    network: Arc<NetworkEntity>,
    pub listeners: [TcpListener; 2],
    threads: Vec<ConnectionThread>,
}

/// Binds port A to `address_a`, and port B to the next TCP port. An error includes the address that failed.
fn bind_both(address_a: SocketAddr) -> Result<[TcpListener; 2], (SocketAddr, io::Error)> {
    let bind = |address| {
        TcpListener::bind(address)
            .and_then(|listener| listener.set_nonblocking(true).map(|()| listener))
            .map_err(|error| (address, error))
    };
    let listener_a = bind(address_a)?;
    let tcp_port_a = listener_a.local_addr().map_err(|error| (address_a, error))?.port();
    let tcp_port_b = tcp_port_a.checked_add(1).ok_or((
        address_a,
        io::Error::other("port B needs the next TCP port, so choose a port below 65535"),
    ))?;
    Ok([listener_a, bind(SocketAddr::new(address_a.ip(), tcp_port_b))?])
}

fn configure_tcp(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    sockopt::set_socket_keepalive(stream, true)?;
    sockopt::set_tcp_keepidle(stream, TCP_TIMEOUT / 4)?;
    sockopt::set_tcp_keepintvl(stream, TCP_TIMEOUT / 12)?;
    Ok(sockopt::set_tcp_user_timeout(stream, TCP_TIMEOUT.as_millis().try_into().unwrap_or(0))?)
}

impl Portal {
    pub fn open(
        PortalOptions { address, advertised, secrets, sessions }: PortalOptions,
        shelf: Arc<Shelf>,
    ) -> Result<Self> {
        // If the system picks the TCP port of port A, the next TCP port may be in use.
        let retries = if address.port() == 0 { 100 } else { 0 };
        match (0..retries).fold(bind_both(address), |last, _| last.or_else(|_| bind_both(address)))
        {
            Ok(listeners) => Ok(Self {
                network: NetworkEntity::new(shelf, secrets, advertised, sessions),
                listeners,
                threads: Vec::new(),
            }),
            Err((address, error)) => refuse!("cannot listen for iSCSI on {address}: {error}"),
        }
    }

    /// The addresses on which ports A and B listen.
    pub fn addresses(&self) -> Vec<String> {
        self.listeners
            .iter()
            .filter_map(|listener| Some(listener.local_addr().ok()?.to_string()))
            .collect()
    }

    /// Accepts a pending connection on `port`, if there still is one, and starts its thread.
    pub fn accept(&mut self, port: Port) -> io::Result<()> {
        use io::ErrorKind::{ConnectionAborted, WouldBlock};
        let (stream, peer) = match self.listeners[port as usize].accept() {
            Err(error) if matches!(error.kind(), WouldBlock | ConnectionAborted) => return Ok(()),
            accepted => accepted?,
        };
        let Ok(local) = configure_tcp(&stream).and_then(|()| stream.local_addr()) else {
            return Ok(());
        };
        self.drop_excess_connections();
        let (network, connection, is_attached) = (
            self.network.clone(),
            Arc::new(IscsiConnection::new(stream.into())?),
            Arc::<AtomicBool>::default(),
        );
        let (weak_connection, attached_flag) = (Arc::downgrade(&connection), is_attached.clone());
        let handle = std::thread::Builder::new().name("sassd-iscsi".into()).spawn(move || {
            match session::serve(&network, port, local, &connection, || {
                attached_flag.store(true, Ordering::Relaxed)
            }) {
                ConnectionError::Closed => {}
                error => log::warn!("closing the iSCSI connection from {peer}: {error}"),
            }
            connection.shut_down();
        })?;
        self.threads.push(ConnectionThread { connection: weak_connection, is_attached, handle });
        Ok(())
    }

    /// Forgets finished threads, and makes room for one more unattached connection.
    fn drop_excess_connections(&mut self) {
        self.threads.retain(|thread| !thread.handle.is_finished());
        let is_unattached = |thread: &&ConnectionThread| {
            !thread.is_attached.load(Ordering::Relaxed)
                && thread.connection.upgrade().is_some_and(|connection| !connection.is_shut_down())
        };
        self.threads
            .iter()
            .rev()
            .filter(is_unattached)
            .skip(MAX_UNATTACHED_CONNECTIONS - 1)
            .for_each(ConnectionThread::shut_down);
    }

    /// Closes all connections, and waits until the drives have completed or aborted their commands.
    pub fn close(self) {
        drop(self.listeners);
        self.threads.iter().for_each(ConnectionThread::shut_down);
        self.threads.into_iter().for_each(|thread| drop(thread.handle.join()));
    }
}
