//! The `serve` and `run` subcommands. `serve` runs the server, and `run` also starts QEMU.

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

/// How long QEMU has to exit after SIGTERM, before it gets SIGKILL.
const QEMU_EXIT_TIMEOUT: Timespec = Timespec { tv_sec: 5, tv_nsec: 0 };

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum TimingMode {
    /// Complete commands as fast as the host machine allows
    Off,
    /// Emulate the real drive's latency and throughput
    Drive,
}

// The options that `serve`, `run` and `vm --serve` share.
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

    /// Starts a server in which each drive has its own open options.
    pub fn start_with(
        &self,
        drives: &[(PathBuf, OpenOptions)],
        sockets: SocketConfig,
    ) -> Result<Server> {
        if !self.ephemeral {
            reject_duplicate_images(drives.iter().map(|(image, _)| image))?;
        }
        Server::start(
            drives,
            self.open_options(),
            sockets,
            self.iscsi.portal_options()?,
            self.enclosure,
        )
    }
}

/// Opening an image twice would fail anyway, but the error would say that another process has the image open.
fn reject_duplicate_images<'a>(images: impl Iterator<Item = &'a PathBuf>) -> Result<()> {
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

/// Returns an owned copy of the descriptor that `--fd` names.
///
/// The only safe way to get a descriptor from its number is `pidfd_getfd`, which containers often forbid.
#[expect(unsafe_code)]
fn duplicate_inherited_fd(fd: RawFd) -> Result<OwnedFd> {
    // SAFETY: F_DUPFD_CLOEXEC does not change the original descriptor, and fails with EBADF if it is not open.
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
            (None, Some(fd)) => SocketConfig::Listening(duplicate_inherited_fd(fd)?),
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
        let status = serve_until_qemu_exits(&mut server, &mut command);
        drop(terminal);
        server.close()?;
        status.map(exit_code)
    }
}

/// Converts a child's exit status as a shell does: death by signal N becomes 128 + N.
pub fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.and_then(|code| u8::try_from(code).ok()).map_or(ExitCode::FAILURE, ExitCode::from)
}

/// Makes the command's process receive SIGTERM when this process exits.
#[expect(unsafe_code)]
pub fn terminate_with_parent(command: &mut Command) -> &mut Command {
    let set_death_signal =
        || Ok(rustix::process::set_parent_process_death_signal(Some(Signal::TERM))?);
    // SAFETY: the closure is async-signal-safe: it makes one system call and allocates nothing.
    unsafe { command.pre_exec(set_death_signal) }
}

/// Builds the command that runs QEMU as initiator 0 of the server in `dir`. QEMU would hang without the server, so
/// it is terminated when this process exits.
pub fn qemu_command(qemu_args: &[OsString], dir: &Path) -> Result<Command> {
    let mut command = Command::new(&qemu_args[0]);
    terminate_with_parent(command.args(qemu::arguments_for(qemu_args, dir)?));
    Ok(command)
}

/// Starts QEMU and serves until it exits. If the server is stopped first, terminates QEMU.
pub fn serve_until_qemu_exits(server: &mut Server, command: &mut Command) -> Result<ExitStatus> {
    let program = &PathBuf::from(command.get_program());
    let mut child = match command.spawn() {
        Ok(child) => child,
        Err(error) => refuse!("cannot run the QEMU program {program:?}: {error}"),
    };
    let pid = Pid::from_child(&child);
    let pidfd = rustix::process::pidfd_open(pid, PidfdFlags::empty());
    let served = pidfd.as_ref().map_err(|errno| *errno).at(program).and_then(|pidfd| {
        server.stop_when_readable(pidfd.as_fd()).at(program)?;
        // `true` makes the server stop with an error if QEMU configures the HBAs in a way that cannot work.
        server.serve(true)
    });
    // The child has not been reaped yet, so its PID cannot have been reused.
    let _ = rustix::process::kill_process(pid, Signal::TERM);
    let _ = pidfd.and_then(|pidfd| {
        poll(&mut [PollFd::new(&pidfd, PollFlags::IN)], Some(&QEMU_EXIT_TIMEOUT))
    });
    let _ = child.kill();
    let status = child.wait().at(program);
    served.and(status)
}
