//! The process that serves a shelf: sockets, signals and the epoll loop.

mod client;
mod control;
mod mailbox;
pub mod protocol;
mod seat;
mod socket;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use epoll::{ControlOptions, Event, Events};

pub use client::Client;
#[cfg(any(test, fuzzing))]
pub use control::execute;
pub use socket::{CONTROL_SOCKET, check_socket_path, socket_path};

use crate::error::{AtPath, Result, refuse};
use crate::iscsi::{Portal, PortalOptions};
use crate::scsi::{Nexus, Port};
use crate::shelf::Shelf;
use crate::tasks::manager::OpenOptions;
use crate::virtio;
use control::Controller;
use mailbox::Mailbox;
use seat::Seat;
use socket::Socket;

// What epoll reports. The smaller numbers are nexuses.
const WAKE: u64 = 100;
const STOP: u64 = 101;
const CONTROL: u64 = 102;
const PORTAL_A: u64 = 103;
const PORTAL_B: u64 = 104;

/// Where front ends find the server.
pub enum Sockets {
    /// Both ports for each of this many hosts, and the control socket.
    Directory(PathBuf, u8),
    /// Host 0, port A.
    Path(PathBuf),
    /// The same, on a socket that listens already.
    Listening(OwnedFd),
}

pub struct Server {
    shelf: Arc<Shelf>,
    mailbox: Arc<Mailbox>,
    seats: Vec<Seat>,
    portal: Option<Portal>,
    control: Option<(Socket, Arc<Controller>)>,
    epoll: OwnedFd,
    /// The reading end of the pipe that signals write to.
    signals: UnixStream,
}

fn failed(error: io::Error) -> crate::Error {
    crate::Error::Refused(format!("the server cannot continue: {error}"))
}

impl Server {
    /// Opens the images and makes the sockets. `options` are for the drives that are plugged in later.
    pub fn start(
        images: &[(PathBuf, OpenOptions)],
        options: OpenOptions,
        sockets: Sockets,
        iscsi: Option<PortalOptions>,
        has_enclosure: bool,
    ) -> Result<Self> {
        let signals = catch_signals().map_err(failed)?;
        raise_descriptor_limit();
        let mailbox = Arc::new(Mailbox::new().map_err(failed)?);
        let waker = mailbox.clone();
        let shelf = Shelf::new(options, move || waker.wake());
        for (image, options) in images {
            shelf.add_with(image, None, options)?;
        }
        if has_enclosure {
            shelf.enclose()?;
        }
        let epoll = rustix::event::epoll::create(rustix::event::epoll::CreateFlags::CLOEXEC);
        let epoll = epoll.map_err(|errno| failed(errno.into()))?;
        let portal = iscsi.map(|options| Portal::open(options, shelf.clone())).transpose()?;
        let mut server =
            Self { shelf, mailbox, seats: Vec::new(), portal, control: None, epoll, signals };
        server.listen(sockets)?;
        server.watch_all().map_err(failed)?;
        Ok(server)
    }

    fn listen(&mut self, sockets: Sockets) -> Result<()> {
        let seat = |nexus, socket| Seat::new(nexus, socket, &self.shelf);
        match sockets {
            Sockets::Path(path) => self.seats.push(seat(Nexus::default(), Socket::bind(&path)?)),
            Sockets::Listening(fd) => self.seats.push(seat(Nexus::default(), Socket::adopt(fd)?)),
            Sockets::Directory(directory, hosts) => {
                std::fs::create_dir_all(&directory).at(&directory)?;
                // Until it is back, nobody takes the server for ready.
                let control = directory.join(CONTROL_SOCKET);
                socket::clear(&control)?;
                for nexus in Nexus::all().filter(|nexus| nexus.host() < hosts) {
                    self.seats.push(seat(nexus, Socket::bind(&socket_path(&directory, nexus))?));
                }
                let portals = self.portal.as_ref().map(Portal::addresses).unwrap_or_default();
                let controller =
                    Controller::new(self.shelf.clone(), hosts, portals, self.mailbox.clone());
                self.control = Some((Socket::bind_unseen(&control)?, Arc::new(controller)));
            }
        }
        Ok(())
    }

    fn watch(
        &self,
        change: ControlOptions,
        fd: &impl AsRawFd,
        token: u64,
        flags: Events,
    ) -> io::Result<()> {
        epoll::ctl(
            self.epoll.as_raw_fd(),
            change,
            fd.as_raw_fd(),
            Event::new(Events::EPOLLIN | flags, token),
        )
    }

    fn watch_all(&self) -> io::Result<()> {
        use ControlOptions::EPOLL_CTL_ADD as ADD;
        self.watch(ADD, &self.mailbox.wake, WAKE, Events::empty())?;
        self.stop_when_readable(self.signals.as_fd())?;
        for (listener, token) in
            self.portal.iter().flat_map(|portal| &portal.listeners).zip(PORTAL_A..)
        {
            self.watch(ADD, listener, token, Events::empty())?;
        }
        if let Some((socket, _)) = &self.control {
            self.watch(ADD, &socket.listener, CONTROL, Events::empty())?;
        }
        (0..).zip(&self.seats).try_for_each(|(token, seat)| {
            self.watch(ADD, &seat.socket.listener, token, Events::EPOLLONESHOT)
        })
    }

    pub fn stop_when_readable(&self, fd: BorrowedFd) -> io::Result<()> {
        self.watch(ControlOptions::EPOLL_CTL_ADD, &fd, STOP, Events::empty())
    }

    /// Serves until a signal comes or a stop is asked for. With `for_host_0`, it also ends when that
    /// host cannot be served.
    pub fn serve(&mut self, for_host_0: bool) -> Result<()> {
        let mut events = [Event::new(Events::empty(), 0); 16];
        while self.mailbox.stoppers.lock().is_empty() {
            if for_host_0 && self.mailbox.has_refused_host_0.load(Ordering::Relaxed) {
                refuse!("QEMU cannot use the drive: {}", virtio::REQUIREMENTS);
            }
            let timeout = self.shelf.tick().as_micros().div_ceil(1000).try_into().unwrap_or(-1);
            let count = match epoll::wait(self.epoll.as_raw_fd(), timeout, &mut events) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => 0,
                count => count.map_err(failed)?,
            };
            for token in events[..count].iter().map(|event| event.data) {
                match token {
                    STOP => return Ok(()),
                    WAKE => self.vacate().map_err(failed)?,
                    CONTROL => self.accept_control(),
                    PORTAL_A => self.accept_initiator(Port::A),
                    PORTAL_B => self.accept_initiator(Port::B),
                    seat => self.accept_guest(crate::scsi::field::size(seat)).map_err(failed)?,
                }
            }
        }
        Ok(())
    }

    fn accept_control(&self) {
        let Some((socket, controller)) = &self.control else { return };
        match socket.listener.accept() {
            Ok(stream) => stream.into_iter().for_each(|stream| controller.serve(stream)),
            Err(error) => back_off(CONTROL_SOCKET, error),
        }
    }

    fn accept_initiator(&mut self, port: Port) {
        if let Some(Err(error)) = self.portal.as_mut().map(|portal| portal.accept(port)) {
            back_off("iSCSI", error);
        }
    }

    fn accept_guest(&mut self, index: usize) -> io::Result<()> {
        let seat = &mut self.seats[index];
        if let Err(error) = seat.accept(self.mailbox.clone()) {
            back_off(seat.tenancy.nexus, error);
        }
        self.watch_again(index)
    }

    fn watch_again(&self, index: usize) -> io::Result<()> {
        let seat = &self.seats[index];
        if !seat.has_room() {
            return Ok(());
        }
        self.watch(
            ControlOptions::EPOLL_CTL_MOD,
            &seat.socket.listener,
            index as u64,
            Events::EPOLLONESHOT,
        )
    }

    fn vacate(&mut self) -> io::Result<()> {
        let _ = self.mailbox.wake.read();
        let ended = std::mem::take(&mut *self.mailbox.ended.lock());
        for index in 0..self.seats.len() {
            let was_full = !self.seats[index].has_room();
            if self.seats[index].forget(&ended) && was_full {
                self.watch_again(index)?;
            }
        }
        Ok(())
    }

    /// Ends the connections, saves and closes the drives, and removes the sockets.
    pub fn close(mut self) -> Result<()> {
        self.seats.iter().for_each(Seat::hang_up);
        self.portal.take().into_iter().for_each(Portal::close);
        self.seats.iter_mut().for_each(Seat::join);
        let removed: Vec<Result<()>> =
            self.shelf.drives().iter().map(|(target, _)| self.shelf.remove(*target)).collect();
        let closed = removed.into_iter().collect::<Result<()>>();
        (self.seats, self.control) = (Vec::new(), None);
        for stopper in self.mailbox.stoppers.lock().drain(..) {
            let _ = protocol::answer(&stopper, closed.as_ref().map(|()| serde_json::Value::Null));
        }
        closed
    }
}

/// A connection that cannot be accepted stays there, so trying again at once would spin.
fn back_off(socket: impl std::fmt::Display, error: impl std::fmt::Display) {
    log::warn!("{socket}: cannot accept a connection: {error}");
    std::thread::sleep(Duration::from_millis(200));
}

fn catch_signals() -> io::Result<UnixStream> {
    use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
    // SAFETY: ignoring a signal runs no code. Under nohup it was ignored already, and stays so.
    let hang_up =
        (unsafe { libc::signal(SIGHUP, libc::SIG_IGN) } != libc::SIG_IGN).then_some(SIGHUP);
    let (reader, writer) = UnixStream::pair()?;
    for signal in [SIGTERM, SIGINT].into_iter().chain(hang_up) {
        signal_hook::low_level::pipe::register(signal, writer.try_clone()?)?;
    }
    Ok(reader)
}

/// 64 connections need more than the usual 1024 descriptors.
fn raise_descriptor_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
}
