//! The server process: opens the drives, listens on the sockets, handles signals and runs the epoll loop.

mod client;
mod control;
mod nexus_socket;
mod notifier;
pub mod protocol;
mod socket;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use epoll::{ControlOptions, Event, Events};

pub use client::ControlClient;
#[cfg(any(test, fuzzing))]
pub use control::execute;
pub use socket::{CONTROL_SOCKET, check_socket_path, socket_path};

use crate::error::{AtPath, Result, refuse};
use crate::iscsi::{Portal, PortalOptions};
use crate::scsi::{Nexus, Port};
use crate::shelf::Shelf;
use crate::tasks::manager::OpenOptions;
use crate::virtio;
use control::ControlServer;
use nexus_socket::NexusSocket;
use notifier::LoopNotifier;
use socket::ListeningSocket;

// The tokens that epoll reports. A smaller token is an index into `Server::nexus_sockets`.
const WAKE_TOKEN: u64 = 100;
const STOP_TOKEN: u64 = 101;
const CONTROL_TOKEN: u64 = 102;
const PORTAL_A_TOKEN: u64 = 103;
const PORTAL_B_TOKEN: u64 = 104;

/// The sockets on which the server listens for vhost-user front ends, such as QEMU.
pub enum SocketConfig {
    /// A directory and a number of initiators. The directory gets a socket for each port of each initiator, and the
    /// control socket.
    Directory(PathBuf, u8),
    /// One new socket at this path, for port A of initiator 0.
    Path(PathBuf),
    /// One inherited socket that is already listening, for port A of initiator 0.
    Listening(OwnedFd),
}

/// Serves one shelf of drives over vhost-user and iSCSI. The server's own thread only accepts connections and runs
/// the drives' timers; each connection gets threads of its own.
pub struct Server {
    shelf: Arc<Shelf>,
    notifier: Arc<LoopNotifier>,
    nexus_sockets: Vec<NexusSocket>,
    portal: Option<Portal>,
    control: Option<(ListeningSocket, Arc<ControlServer>)>,
    epoll: OwnedFd,
    /// The read end of the socket pair to which the signal handlers write.
    signals: UnixStream,
}

fn fatal_error(error: io::Error) -> crate::Error {
    crate::Error::Refused(format!("the server cannot continue: {error}"))
}

impl Server {
    /// Opens the images and starts to listen. `options` applies to the drives that are hot-plugged later.
    pub fn start(
        images: &[(PathBuf, OpenOptions)],
        options: OpenOptions,
        sockets: SocketConfig,
        iscsi: Option<PortalOptions>,
        has_enclosure: bool,
    ) -> Result<Self> {
        let signals = catch_signals().map_err(fatal_error)?;
        raise_descriptor_limit();
        let notifier = Arc::new(LoopNotifier::new().map_err(fatal_error)?);
        let waker = notifier.clone();
        let shelf = Shelf::new(options, move || waker.wake());
        for (image, options) in images {
            shelf.add_with(image, None, options)?;
        }
        if has_enclosure {
            shelf.add_enclosure()?;
        }
        let epoll = rustix::event::epoll::create(rustix::event::epoll::CreateFlags::CLOEXEC);
        let epoll = epoll.map_err(|errno| fatal_error(errno.into()))?;
        let portal = iscsi.map(|options| Portal::open(options, shelf.clone())).transpose()?;
        let mut server = Self {
            shelf,
            notifier,
            nexus_sockets: Vec::new(),
            portal,
            control: None,
            epoll,
            signals,
        };
        server.listen(sockets)?;
        server.register_all().map_err(fatal_error)?;
        Ok(server)
    }

    fn listen(&mut self, sockets: SocketConfig) -> Result<()> {
        let new_socket = |nexus, socket| NexusSocket::new(nexus, socket, &self.shelf);
        match sockets {
            SocketConfig::Path(path) => {
                self.nexus_sockets.push(new_socket(Nexus::default(), ListeningSocket::bind(&path)?))
            }
            SocketConfig::Listening(fd) => {
                self.nexus_sockets.push(new_socket(Nexus::default(), ListeningSocket::from_fd(fd)?))
            }
            SocketConfig::Directory(directory, hosts) => {
                std::fs::create_dir_all(&directory).at(&directory)?;
                // Clients take the control socket as the sign that the server is ready. So remove a stale control
                // socket first, and create the new one last.
                let control = directory.join(CONTROL_SOCKET);
                socket::remove_stale(&control)?;
                for nexus in Nexus::all().filter(|nexus| nexus.host() < hosts) {
                    self.nexus_sockets.push(new_socket(
                        nexus,
                        ListeningSocket::bind(&socket_path(&directory, nexus))?,
                    ));
                }
                let portals = self.portal.as_ref().map(Portal::addresses).unwrap_or_default();
                let control_server =
                    ControlServer::new(self.shelf.clone(), hosts, portals, self.notifier.clone());
                self.control =
                    Some((ListeningSocket::bind_atomically(&control)?, Arc::new(control_server)));
            }
        }
        Ok(())
    }

    fn epoll_ctl(
        &self,
        operation: ControlOptions,
        fd: &impl AsRawFd,
        token: u64,
        flags: Events,
    ) -> io::Result<()> {
        epoll::ctl(
            self.epoll.as_raw_fd(),
            operation,
            fd.as_raw_fd(),
            Event::new(Events::EPOLLIN | flags, token),
        )
    }

    fn register_all(&self) -> io::Result<()> {
        use ControlOptions::EPOLL_CTL_ADD as ADD;
        self.epoll_ctl(ADD, &self.notifier.event_fd, WAKE_TOKEN, Events::empty())?;
        self.stop_when_readable(self.signals.as_fd())?;
        for (listener, token) in
            self.portal.iter().flat_map(|portal| &portal.listeners).zip(PORTAL_A_TOKEN..)
        {
            self.epoll_ctl(ADD, listener, token, Events::empty())?;
        }
        if let Some((socket, _)) = &self.control {
            self.epoll_ctl(ADD, &socket.listener, CONTROL_TOKEN, Events::empty())?;
        }
        (0..).zip(&self.nexus_sockets).try_for_each(|(token, nexus_socket)| {
            self.epoll_ctl(ADD, &nexus_socket.socket.listener, token, Events::EPOLLONESHOT)
        })
    }

    /// Makes [`Self::serve`] return when `fd` becomes readable.
    pub fn stop_when_readable(&self, fd: BorrowedFd) -> io::Result<()> {
        self.epoll_ctl(ControlOptions::EPOLL_CTL_ADD, &fd, STOP_TOKEN, Events::empty())
    }

    /// Runs the event loop until a signal arrives or a stop is requested. With `needs_initiator_0`, the loop also
    /// stops, with an error, if the VM of initiator 0 configures the device in a way that cannot work.
    pub fn serve(&mut self, needs_initiator_0: bool) -> Result<()> {
        let mut events = [Event::new(Events::empty(), 0); 16];
        while self.notifier.stop_clients.lock().is_empty() {
            if needs_initiator_0 && self.notifier.initiator_0_failed.load(Ordering::Relaxed) {
                refuse!("QEMU cannot use the drive: {}", virtio::REQUIREMENTS);
            }
            let timeout =
                self.shelf.run_timers().as_micros().div_ceil(1000).try_into().unwrap_or(-1);
            let count = match epoll::wait(self.epoll.as_raw_fd(), timeout, &mut events) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => 0,
                count => count.map_err(fatal_error)?,
            };
            for token in events[..count].iter().map(|event| event.data) {
                match token {
                    STOP_TOKEN => return Ok(()),
                    WAKE_TOKEN => self.join_finished_connections().map_err(fatal_error)?,
                    CONTROL_TOKEN => self.accept_control(),
                    PORTAL_A_TOKEN => self.accept_iscsi(Port::A),
                    PORTAL_B_TOKEN => self.accept_iscsi(Port::B),
                    index => self
                        .accept_front_end(crate::scsi::field::to_usize(index))
                        .map_err(fatal_error)?,
                }
            }
        }
        Ok(())
    }

    fn accept_control(&self) {
        let Some((socket, control_server)) = &self.control else { return };
        match socket.listener.accept() {
            Ok(stream) => stream.into_iter().for_each(|stream| control_server.serve(stream)),
            Err(error) => back_off(CONTROL_SOCKET, error),
        }
    }

    fn accept_iscsi(&mut self, port: Port) {
        if let Some(Err(error)) = self.portal.as_mut().map(|portal| portal.accept(port)) {
            back_off("iSCSI", error);
        }
    }

    fn accept_front_end(&mut self, index: usize) -> io::Result<()> {
        let nexus_socket = &mut self.nexus_sockets[index];
        if let Err(error) = nexus_socket.accept(self.notifier.clone()) {
            back_off(nexus_socket.owner.nexus, error);
        }
        self.rearm(index)
    }

    /// Asks epoll to report the next connection on a one-shot nexus socket, unless that socket has no room for it.
    fn rearm(&self, index: usize) -> io::Result<()> {
        let nexus_socket = &self.nexus_sockets[index];
        if !nexus_socket.can_accept() {
            return Ok(());
        }
        self.epoll_ctl(
            ControlOptions::EPOLL_CTL_MOD,
            &nexus_socket.socket.listener,
            index as u64,
            Events::EPOLLONESHOT,
        )
    }

    fn join_finished_connections(&mut self) -> io::Result<()> {
        let _ = self.notifier.event_fd.read();
        let finished_threads = std::mem::take(&mut *self.notifier.finished_threads.lock());
        for index in 0..self.nexus_sockets.len() {
            let was_full = !self.nexus_sockets[index].can_accept();
            if self.nexus_sockets[index].join_finished(&finished_threads) && was_full {
                self.rearm(index)?;
            }
        }
        Ok(())
    }

    /// Closes the connections, saves and closes the drives, and removes the sockets. Then responds to the control
    /// clients that requested the stop.
    pub fn close(mut self) -> Result<()> {
        self.nexus_sockets.iter().for_each(NexusSocket::disconnect);
        self.portal.take().into_iter().for_each(Portal::close);
        self.nexus_sockets.iter_mut().for_each(NexusSocket::join);
        let removed: Vec<Result<()>> =
            self.shelf.drives().iter().map(|(target, _)| self.shelf.remove(*target)).collect();
        let closed = removed.into_iter().collect::<Result<()>>();
        (self.nexus_sockets, self.control) = (Vec::new(), None);
        for client in self.notifier.stop_clients.lock().drain(..) {
            let _ = protocol::respond(&client, closed.as_ref().map(|()| serde_json::Value::Null));
        }
        closed
    }
}

/// Logs a failed `accept` and sleeps. The connection stays in the backlog, so an immediate retry would spin.
fn back_off(socket: impl std::fmt::Display, error: impl std::fmt::Display) {
    log::warn!("{socket}: cannot accept a connection: {error}");
    std::thread::sleep(Duration::from_millis(200));
}

/// Returns a socket that becomes readable on SIGTERM, SIGINT or SIGHUP. If SIGHUP is already ignored, as under
/// `nohup`, it stays ignored.
#[expect(unsafe_code)]
fn catch_signals() -> io::Result<UnixStream> {
    use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
    // Neither std, rustix nor signal-hook has a safe call that reads a signal's disposition.
    //
    // SAFETY: `SIG_IGN` installs no handler, so no code runs in signal context.
    let sighup =
        (unsafe { libc::signal(SIGHUP, libc::SIG_IGN) } != libc::SIG_IGN).then_some(SIGHUP);
    let (reader, writer) = UnixStream::pair()?;
    for signal in [SIGTERM, SIGINT].into_iter().chain(sighup) {
        signal_hook::low_level::pipe::register(signal, writer.try_clone()?)?;
    }
    Ok(reader)
}

/// Raises the soft limit on file descriptors to the hard limit. The usual 1024 is too low for a connection on each
/// of the 64 sockets that a server can have.
fn raise_descriptor_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let hard_limit = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: hard_limit, maximum: hard_limit });
}
