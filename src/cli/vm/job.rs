//! What passes between `vm` and its guest, over virtio serial ports.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, timerfd_create, timerfd_gettime,
    timerfd_settime,
};

use super::qemu::option;
use super::window_size;
use crate::error::{AtPath, Result};

const PORTS: [&str; 3] = ["job", "out", "err"];
/// A guest has this port only when its console is on a terminal.
const SIZE_PORT: &str = "size";
/// How long a guest whose script has ended has to power off.
const FAREWELL: Duration = Duration::from_secs(10);

struct Shared {
    /// Becomes readable when the guest's time is up.
    alarm: OwnedFd,
    status: OnceLock<u8>,
}

impl Shared {
    fn set_alarm(&self, after: Duration) -> io::Result<()> {
        let it_value = after.max(Duration::from_nanos(1)).try_into().map_err(io::Error::other)?;
        timerfd_settime(
            &self.alarm,
            TimerfdTimerFlags::empty(),
            &Itimerspec { it_value, it_interval: Default::default() },
        )?;
        Ok(())
    }

    /// The guest says `hello` at each boot, and its script's status at the end.
    fn converse(&self, port: &UnixStream, job: &[u8]) -> io::Result<()> {
        for line in BufReader::new(port.take(1 << 20)).lines() {
            match line?.parse() {
                Ok(status) if self.status.set(status).is_ok() => self.set_alarm(FAREWELL)?,
                Ok(_) => {}
                Err(_) => {
                    window_size::send_now();
                    (&mut &*port).write_all(job)?;
                }
            }
        }
        Ok(())
    }
}

pub enum Outcome {
    Ended(u8),
    TimedOut,
    /// The guest has gone before its script has ended.
    Gone,
}

pub struct Job {
    shared: Arc<Shared>,
    folder: PathBuf,
    has_terminal: bool,
    threads: Vec<JoinHandle<io::Result<()>>>,
}

/// Goes on taking the guest's output when nobody reads ours.
fn copy(mut port: &UnixStream, mut to: impl Write) -> io::Result<()> {
    let mut bytes = [0; 8192];
    while let len @ 1.. = port.read(&mut bytes)? {
        let _ = to.write_all(&bytes[..len]).and_then(|()| to.flush());
    }
    Ok(())
}

impl Job {
    /// `fields` say whether there is a shared folder, where the kernel was built, and what to run.
    pub fn start(folder: &Path, fields: &[&[u8]], has_terminal: bool) -> Result<Self> {
        if has_terminal {
            UnixListener::bind(folder.join(SIZE_PORT))
                .and_then(window_size::send_on_change)
                .at(folder)?;
        }
        let alarm = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC).at(folder)?;
        let (shared, job) = (
            Arc::new(Shared { alarm, status: OnceLock::new() }),
            [&fields.join(&0)[..], &[0]].concat(),
        );
        let serve = |name: &'static str| {
            let (listener, shared, job) =
                (UnixListener::bind(folder.join(name))?, shared.clone(), job.clone());
            std::thread::Builder::new().spawn(move || match (name, listener.accept()?.0) {
                ("job", port) => shared.converse(&port, &job),
                ("out", port) => copy(&port, io::stdout()),
                (_, port) => copy(&port, io::stderr()),
            })
        };
        let threads = PORTS.into_iter().map(serve).collect::<io::Result<_>>().at(folder)?;
        Ok(Self { shared, folder: folder.into(), has_terminal, threads })
    }

    pub fn qemu_arguments(&self) -> Vec<OsString> {
        let port = |name| {
            let chardev = option(&format!("socket,id={name},path="), self.folder.join(name));
            [
                "-chardev".into(),
                chardev,
                "-device".into(),
                format!("virtserialport,chardev={name},name=sassd.{name}").into(),
            ]
        };
        ["-device".into(), "virtio-serial-pci".into()]
            .into_iter()
            .chain(PORTS.into_iter().chain(self.has_terminal.then_some(SIZE_PORT)).flat_map(port))
            .collect()
    }

    /// Starts the guest's time, and gives what becomes readable when that is up.
    pub fn limit(&self, time: Duration) -> Result<BorrowedFd<'_>> {
        self.shared.set_alarm(time).at(&self.folder).map(|()| self.shared.alarm.as_fd())
    }

    /// Once QEMU has ended, waits for the last of the output.
    pub fn finish(self) -> Outcome {
        // A QEMU that has failed may never have connected.
        PORTS.iter().for_each(|name| drop(UnixStream::connect(self.folder.join(name))));
        self.threads.into_iter().for_each(|thread| drop(thread.join()));
        match self.shared.status.get() {
            Some(&status) => Outcome::Ended(status),
            None if timerfd_gettime(&self.shared.alarm)
                .is_ok_and(|left| left.it_value == Default::default()) =>
            {
                Outcome::TimedOut
            }
            None => Outcome::Gone,
        }
    }
}
