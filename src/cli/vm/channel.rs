//! The virtio serial ports between `sassd vm` and its guest. The guest's side is `join-host` and `run-script` in
//! `images/overlay/usr/local/sbin`.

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

use super::qemu::path_option;
use super::window_size;
use crate::error::{AtPath, Result};

/// `job` carries the guest's instructions and the script's exit status. `out` and `err` carry the script's stdout
/// and stderr.
const PORTS: [&str; 3] = ["job", "out", "err"];
/// The port that carries the terminal's size. It exists only if the guest's console is on a terminal.
const SIZE_PORT: &str = "size";
/// How long the guest has to power off after its script has exited.
const POWER_OFF_TIMEOUT: Duration = Duration::from_secs(10);

struct ChannelState {
    /// A timerfd that expires when the script times out, or when the guest takes too long to power off.
    timer: OwnedFd,
    exit_status: OnceLock<u8>,
}

impl ChannelState {
    fn set_timer(&self, after: Duration) -> io::Result<()> {
        let it_value = after.max(Duration::from_nanos(1)).try_into().map_err(io::Error::other)?;
        timerfd_settime(
            &self.timer,
            TimerfdTimerFlags::empty(),
            &Itimerspec { it_value, it_interval: Default::default() },
        )?;
        Ok(())
    }

    /// The guest sends the line `hello` at each boot, and gets `job` in response. When the script exits, the guest
    /// sends the exit status as a number.
    fn serve_job_port(&self, port: &UnixStream, job: &[u8]) -> io::Result<()> {
        for line in BufReader::new(port.take(1 << 20)).lines() {
            match line?.parse() {
                Ok(exit_status) if self.exit_status.set(exit_status).is_ok() => {
                    self.set_timer(POWER_OFF_TIMEOUT)?
                }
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

pub enum ScriptOutcome {
    Exited(u8),
    TimedOut,
    /// QEMU exited before the script did.
    GuestStopped,
}

/// The host machine's side of the serial ports: a Unix socket and a thread for each port.
pub struct GuestChannel {
    state: Arc<ChannelState>,
    directory: PathBuf,
    has_terminal: bool,
    threads: Vec<JoinHandle<io::Result<()>>>,
}

/// Copies the script's output to `destination`. Write errors are ignored, so that the script does not block when
/// sassd's own output is closed.
fn forward_output(mut port: &UnixStream, mut destination: impl Write) -> io::Result<()> {
    let mut bytes = [0; 8192];
    while let len @ 1.. = port.read(&mut bytes)? {
        let _ = destination.write_all(&bytes[..len]).and_then(|()| destination.flush());
    }
    Ok(())
}

impl GuestChannel {
    /// Creates the sockets in `directory`. `fields` are the guest's instructions, each sent with a terminating NUL:
    /// `yes` if there is a shared directory, the kernel's build directory, and the fields of `GuestScript::fields`.
    /// A field that does not apply is empty. Without a script, one empty field replaces the script's fields.
    pub fn start(directory: &Path, fields: &[&[u8]], has_terminal: bool) -> Result<Self> {
        if has_terminal {
            UnixListener::bind(directory.join(SIZE_PORT))
                .and_then(window_size::send_on_change)
                .at(directory)?;
        }
        let timer =
            timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC).at(directory)?;
        let (state, job) = (
            Arc::new(ChannelState { timer, exit_status: OnceLock::new() }),
            [&fields.join(&0)[..], &[0]].concat(),
        );
        let spawn_port_thread = |name: &'static str| {
            let (listener, state, job) =
                (UnixListener::bind(directory.join(name))?, state.clone(), job.clone());
            std::thread::Builder::new().spawn(move || match (name, listener.accept()?.0) {
                ("job", port) => state.serve_job_port(&port, &job),
                ("out", port) => forward_output(&port, io::stdout()),
                (_, port) => forward_output(&port, io::stderr()),
            })
        };
        let threads =
            PORTS.into_iter().map(spawn_port_thread).collect::<io::Result<_>>().at(directory)?;
        Ok(Self { state, directory: directory.into(), has_terminal, threads })
    }

    pub fn qemu_arguments(&self) -> Vec<OsString> {
        let port = |name| {
            let chardev =
                path_option(&format!("socket,id={name},path="), self.directory.join(name));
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

    /// Starts the timer, and returns a descriptor that becomes readable when the timer expires.
    pub fn start_timeout(&self, timeout: Duration) -> Result<BorrowedFd<'_>> {
        self.state.set_timer(timeout).at(&self.directory).map(|()| self.state.timer.as_fd())
    }

    /// Waits for the rest of the script's output. Call this after QEMU has exited.
    pub fn finish(self) -> ScriptOutcome {
        // If QEMU failed before it connected, the threads are still in `accept`. A dummy connection releases them.
        PORTS.iter().for_each(|name| drop(UnixStream::connect(self.directory.join(name))));
        self.threads.into_iter().for_each(|thread| drop(thread.join()));
        match self.state.exit_status.get() {
            Some(&exit_status) => ScriptOutcome::Exited(exit_status),
            None if timerfd_gettime(&self.state.timer)
                .is_ok_and(|timer_spec| timer_spec.it_value == Default::default()) =>
            {
                ScriptOutcome::TimedOut
            }
            None => ScriptOutcome::GuestStopped,
        }
    }
}
