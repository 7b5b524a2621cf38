//! `serve` and `run`.

use std::collections::HashSet;
use std::ffi::OsString;
use std::os::fd::{AsFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, ExitStatus};

use clap::{ArgGroup, Args, ValueEnum, value_parser};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, Signal};
use sd_notify::NotifyState;

use super::iscsi::IscsiOptions;
use super::qemu;
use super::saved_terminal::SavedTerminal;
use crate::error::{AtPath, Result, refuse};
use crate::scsi::Nexus;
use crate::server::{Server, SocketConfig};
use crate::tasks::manager::OpenOptions;

/// How long QEMU has to end by itself.
const GRACE: Timespec = Timespec { tv_sec: 5, tv_nsec: 0 };

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum TimingMode {
    /// Complete commands as fast as the host machine allows
    Off,
    /// Emulate the real drive's latency and throughput
    Drive,
}

#[derive(Args)]
pub struct ServerOptions {
    /// Create the vhost-user sockets and the control socket in this directory
    #[arg(long)]
    pub dir: Option<PathBuf>,
    /// The number of initiators (VMs); each gets one socket for port A and one for port B
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..=Nexus::HOSTS.into()))]
    pub hosts: u8,
    /// How long commands take
    #[arg(long, value_enum, default_value = "off")]
    timing: TimingMode,
    /// The seed for all random choices, so that a run can be repeated
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Leave the images unchanged: all writes are discarded when the server exits
    #[arg(long)]
    ephemeral: bool,
    /// Never sync to the host machine's disk, like QEMU's cache=unsafe; a crash of the host machine
    /// can then damage the images
    #[arg(long)]
    no_sync: bool,
    /// Add an SES-3 enclosure, as target 255, with a slot for each drive
    #[arg(long)]
    enclosure: bool,
    #[command(flatten)]
    iscsi: IscsiOptions,
}

impl ServerOptions {
    pub fn open_options(&self) -> OpenOptions {
        let drive_timing = self.timing == TimingMode::Drive;
        OpenOptions {
            ephemeral: self.ephemeral,
            no_sync: self.no_sync,
            drive_timing,
            seed: self.seed,
            simulated_clock: false,
        }
    }

    fn start(&self, images: &[PathBuf], sockets: SocketConfig) -> Result<Server> {
        self.start_with(
            &images.iter().map(|image| (image.clone(), self.open_options())).collect::<Vec<_>>(),
            sockets,
        )
    }

    pub fn start_with(
        &self,
        drives: &[(PathBuf, OpenOptions)],
        sockets: SocketConfig,
    ) -> Result<Server> {
        if !self.ephemeral {
            refuse_repeated(drives.iter().map(|(image, _)| image))?;
        }
        Server::start(drives, self.open_options(), sockets, self.iscsi.portal()?, self.enclosure)
    }
}

/// Opening an image twice would fail anyway, but with a message that blames another process.
fn refuse_repeated<'a>(images: impl Iterator<Item = &'a PathBuf>) -> Result<()> {
    let mut seen = HashSet::new();
    for image in images {
        if image.metadata().is_ok_and(|file| !seen.insert((file.dev(), file.ino()))) {
            refuse!("{image:?} is given twice; each drive needs an image of its own");
        }
    }
    Ok(())
}

#[derive(Args)]
#[command(group = ArgGroup::new("sockets").required(true).args(["dir", "socket_path", "fd", "print_capabilities"]))]
pub struct ServeArgs {
    /// The images, which become SCSI targets 0, 1 and so on
    #[arg(value_name = "IMAGE", required_unless_present = "print_capabilities")]
    images: Vec<PathBuf>,

    /// Serve only port A of initiator 0, on a new socket at this path
    #[arg(long, value_name = "PATH", conflicts_with = "hosts")]
    socket_path: Option<PathBuf>,
    /// Serve only port A of initiator 0, on this inherited listening socket
    #[arg(long, value_name = "FDNUM", conflicts_with = "hosts", value_parser = value_parser!(RawFd).range(0..))]
    fd: Option<RawFd>,
    /// Print what kind of vhost-user back end this is, as JSON
    #[arg(long)]
    print_capabilities: bool,
    #[command(flatten)]
    options: ServerOptions,
}

fn inherit(fd: RawFd) -> Result<OwnedFd> {
    // SAFETY: `fcntl` takes any number, and only copies the descriptor.
    match unsafe { libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, 0) } {
        // SAFETY: the copy is new, so nothing else owns it.
        copy @ 0.. => Ok(unsafe { OwnedFd::from_raw_fd(copy) }),
        _ => refuse!("descriptor {fd}, given to --fd, is not open"),
    }
}

impl ServeArgs {
    pub fn run(self) -> Result<()> {
        let sockets = match (self.options.dir.clone(), self.fd) {
            (Some(dir), _) => SocketConfig::Directory(dir, self.options.hosts),
            (None, Some(fd)) => SocketConfig::Listening(inherit(fd)?),
            (None, None) => SocketConfig::Path(self.socket_path.unwrap_or_default()),
        };
        let mut server = self.options.start(&self.images, sockets)?;
        let _ = sd_notify::notify(&[NotifyState::Ready]);
        let served = server.serve(false);
        let _ = sd_notify::notify(&[NotifyState::Stopping]);
        server.close().and(served)
    }
}

#[derive(Args)]
pub struct RunArgs {
    /// The images, which become SCSI targets 0, 1 and so on
    #[arg(value_name = "IMAGE", required = true)]
    images: Vec<PathBuf>,

    /// The QEMU program and its arguments; the VM becomes initiator 0
    #[arg(last = true, required = true)]
    qemu: Vec<OsString>,
    #[command(flatten)]
    options: ServerOptions,
}

impl RunArgs {
    pub fn run(self) -> Result<ExitCode> {
        let temporary;
        let dir = match &self.options.dir {
            Some(dir) => dir,
            None => {
                temporary =
                    tempfile::Builder::new().prefix("sassd-").tempdir().at(&std::env::temp_dir())?;
                temporary.path()
            }
        };
        let mut command = qemu_command(&self.qemu, dir)?;
        let mut server = self
            .options
            .start(&self.images, SocketConfig::Directory(dir.into(), self.options.hosts))?;
        let terminal = SavedTerminal::new();
        let status = supervise(&mut server, &mut command);
        drop(terminal);
        server.close()?;
        status.map(exit_code)
    }
}

pub fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.and_then(|code| u8::try_from(code).ok()).map_or(ExitCode::FAILURE, ExitCode::from)
}

/// Makes a command's process go when this one does.
pub fn tied(command: &mut Command) -> &mut Command {
    let follow_parent =
        || Ok(rustix::process::set_parent_process_death_signal(Some(Signal::TERM))?);
    // SAFETY: the closure makes one system call, and allocates nothing.
    unsafe { command.pre_exec(follow_parent) }
}

/// QEMU, as host 0 of the server in `dir`. Without that it would hang, so it is tied to this process.
pub fn qemu_command(words: &[OsString], dir: &Path) -> Result<Command> {
    let mut command = Command::new(&words[0]);
    tied(command.args(qemu::arguments_for(words, dir)?));
    Ok(command)
}

/// Serves until QEMU ends, and ends QEMU if the server is stopped first.
pub fn supervise(server: &mut Server, command: &mut Command) -> Result<ExitStatus> {
    let program = &PathBuf::from(command.get_program());
    let mut child = match command.spawn() {
        Ok(child) => child,
        Err(error) => refuse!("cannot run the QEMU program {program:?}: {error}"),
    };
    let pid = Pid::from_child(&child);
    let ended = rustix::process::pidfd_open(pid, PidfdFlags::empty());
    let served = ended.as_ref().map_err(|errno| *errno).at(program).and_then(|ended| {
        server.stop_when_readable(ended.as_fd()).at(program)?;
        server.serve(true)
    });
    // The child has not been waited for, so the number is still its own.
    let _ = rustix::process::kill_process(pid, Signal::TERM);
    let _ = ended.and_then(|ended| poll(&mut [PollFd::new(&ended, PollFlags::IN)], Some(&GRACE)));
    let _ = child.kill();
    let status = child.wait().at(program);
    served.and(status)
}
