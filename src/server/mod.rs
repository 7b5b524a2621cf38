//! The process that serves a shelf: sockets, signals and the epoll loop.

mod client;
mod control;
mod mailbox;
pub mod protocol;
mod socket;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use epoll::{ControlOptions, Event, Events};
use parking_lot::Mutex;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

pub use client::Client;
#[cfg(any(test, fuzzing))]
pub use control::execute;
pub use socket::{CONTROL_SOCKET, check_socket_path, socket_path};

use crate::error::{AtPath, Result};
use crate::scsi::Nexus;
use crate::shelf::Shelf;
use crate::tasks::manager::OpenOptions;
use crate::virtio::{self, Connection, Record};
use control::Controller;
use mailbox::Mailbox;
use socket::Socket;

// What epoll reports. The smaller numbers are nexuses.
const WAKE: u64 = 100;
const STOP: u64 = 101;
const CONTROL: u64 = 102;

/// Where front ends find the server.
pub enum Sockets {
    /// Both ports for each of this many hosts, and the control socket.
    Directory(PathBuf, u8),
    /// Host 0, port A.
    Path(PathBuf),
    /// The same, on a socket that listens already.
    Listening(OwnedFd),
}

/// A nexus's socket. It has one front end at a time; the next waits until that has gone.
struct Seat {
    nexus: Nexus,
    socket: Socket,
    record: Arc<Record>,
    guest: Option<(JoinHandle<()>, HangUp)>,
}

type HangUp = Box<dyn Fn()>;

pub struct Server {
    shelf: Arc<Shelf>,
    mailbox: Arc<Mailbox>,
    seats: Vec<Seat>,
    control: Option<(Socket, Arc<Controller>)>,
    epoll: OwnedFd,
    /// The reading end of the pipe that signals write to.
    signals: UnixStream,
}

fn failed(error: io::Error) -> crate::Error {
    crate::Error::Refused(format!("the server cannot go on: {error}"))
}

impl Server {
    /// Opens the images and makes the sockets.
    pub fn start(images: &[PathBuf], options: OpenOptions, sockets: Sockets) -> Result<Self> {
        let signals = catch_signals().map_err(failed)?;
        raise_descriptor_limit();
        let wake = EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC).map_err(failed)?;
        let mailbox =
            Arc::new(Mailbox { wake, vacated: Mutex::default(), stoppers: Mutex::default() });
        let waker = mailbox.clone();
        let shelf = Shelf::new(options, move || waker.wake());
        for image in images {
            shelf.add(image, None)?;
        }
        let epoll = rustix::event::epoll::create(rustix::event::epoll::CreateFlags::CLOEXEC);
        let epoll = epoll.map_err(|errno| failed(errno.into()))?;
        let mut server = Self { shelf, mailbox, seats: Vec::new(), control: None, epoll, signals };
        server.listen(sockets)?;
        server.watch_all().map_err(failed)?;
        Ok(server)
    }

    fn listen(&mut self, sockets: Sockets) -> Result<()> {
        virtio::sweep();
        let seat = |nexus, socket: Socket| {
            let record = Arc::new(Record::open(&socket.name).map_err(failed)?);
            Result::Ok(Seat { nexus, socket, record, guest: None })
        };
        match sockets {
            Sockets::Path(path) => self.seats.push(seat(Nexus::default(), Socket::bind(&path)?)?),
            Sockets::Listening(fd) => self.seats.push(seat(Nexus::default(), Socket::adopt(fd)?)?),
            Sockets::Directory(directory, hosts) => {
                std::fs::create_dir_all(&directory).at(&directory)?;
                // Until it is back, nobody takes the server for ready.
                let control = directory.join(CONTROL_SOCKET);
                socket::clear(&control)?;
                for nexus in Nexus::all().filter(|nexus| nexus.host() < hosts) {
                    self.seats.push(seat(nexus, Socket::bind(&socket_path(&directory, nexus))?)?);
                }
                let controller = Controller::new(self.shelf.clone(), hosts, self.mailbox.clone());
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

    /// Serves until a signal comes or a stop is asked for.
    pub fn serve(&mut self) -> Result<()> {
        let mut events = [Event::new(Events::empty(), 0); 16];
        while self.mailbox.stoppers.lock().is_empty() {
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
                    seat => self.accept_guest(crate::scsi::field::size(seat)),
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

    fn accept_guest(&mut self, index: usize) {
        let (seat, mailbox) = (&mut self.seats[index], self.mailbox.clone());
        let vacate = move || {
            mailbox.vacated.lock().push(index);
            mailbox.wake();
        };
        let guest = Connection::accept(
            &mut seat.socket.listener,
            seat.nexus,
            self.shelf.clone(),
            seat.record.clone(),
        )
        .and_then(|connection| {
            let (hang_up, vacate) = (connection.hang_up(), vacate.clone());
            let thread =
                std::thread::Builder::new().name(seat.nexus.to_string()).spawn(move || {
                    connection.serve();
                    vacate();
                })?;
            Ok((thread, Box::new(hang_up) as HangUp))
        });
        match guest {
            Ok(guest) => seat.guest = Some(guest),
            Err(error) => {
                back_off(seat.nexus, error);
                vacate();
            }
        }
    }

    fn vacate(&mut self) -> io::Result<()> {
        let _ = self.mailbox.wake.read();
        let vacated = std::mem::take(&mut *self.mailbox.vacated.lock());
        for index in vacated {
            self.seats[index].guest.take().map(|(thread, _)| thread.join());
            let listener = &self.seats[index].socket.listener;
            self.watch(
                ControlOptions::EPOLL_CTL_MOD,
                listener,
                index as u64,
                Events::EPOLLONESHOT,
            )?;
        }
        Ok(())
    }

    /// Ends the connections, saves and closes the drives, and removes the sockets.
    pub fn close(mut self) -> Result<()> {
        let guests: Vec<_> = self.seats.iter_mut().filter_map(|seat| seat.guest.take()).collect();
        guests.iter().for_each(|(_, hang_up)| hang_up());
        guests.into_iter().for_each(|(thread, _)| drop(thread.join()));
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
