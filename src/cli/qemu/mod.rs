//! Builds the QEMU arguments that attach a VM to the server, for the `qemu-args`, `run` and `vm` subcommands.

mod command_line;
mod libvirt;
mod memory;
mod version;

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use clap::{Args, value_parser};

use super::{parse, print};
pub use memory::escape_commas;

use crate::error::{AtPath, Result, refuse};
use crate::scsi::Nexus;
use crate::server::{check_socket_path, socket_path};
use crate::virtio::REQUEST_QUEUES;
use command_line::{QemuOptions, is_on};
use version::QemuVersion;

#[derive(Args)]
pub struct QemuArgs {
    /// The server's socket directory (its --dir)
    #[arg(long)]
    dir: PathBuf,
    /// Attach the VM as initiator N, counted from 0; N must be less than the server's --hosts
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u8).range(..i64::from(Nexus::HOSTS)))]
    host: u8,
    /// The VM's memory size; the printed arguments share this memory with the server
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = parse::parse_size)]
    memory: u64,
    /// Let the guest send protection information separately from the data (DIX)
    #[arg(long)]
    t10_pi: bool,
    /// The QEMU program that will run the VM; its version decides the reconnect option [default: the installed QEMU]
    #[arg(long, value_name = "PROGRAM")]
    qemu: Option<OsString>,
    /// The number of request queues per port; required for a VM with more than 62 vCPUs [default: one per vCPU]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=i64::from(REQUEST_QUEUES)))]
    queues: Option<u16>,
    /// Print XML elements for a libvirt domain instead of QEMU arguments
    #[arg(long)]
    libvirt: bool,
}

impl QemuArgs {
    pub fn run(self) -> Result<()> {
        if self.memory == 0 || !self.memory.is_multiple_of(1 << 20) {
            refuse!(
                "--memory must be a whole number of MiB, such as 512M or 2G, not {} bytes",
                self.memory
            );
        }
        let version = match &self.qemu {
            None => QemuVersion::installed(),
            Some(program) => match QemuVersion::of_program(program) {
                None => {
                    refuse!(
                        "{program:?}, given to --qemu, cannot be run or does not print a QEMU version for --version"
                    )
                }
                version => version,
            },
        };
        let protection = if self.t10_pi { ",t10_pi=on" } else { "" };
        let properties = format!("{protection}{}", queues_property(self.queues));
        let hba_args = hba_arguments(&self.usable_dir()?, self.host, version, &properties);
        if self.libvirt {
            return print::bytes(libvirt::domain_elements(self.memory, &hba_args)?.as_bytes());
        }
        let args = [
            memory::size_argument(self.memory),
            memory::shared_backend_arguments(self.memory, None),
            hba_args,
        ]
        .concat();
        let quoted: Vec<Vec<u8>> = args.iter().map(|arg| shell_quote(arg.as_bytes())).collect();
        print::bytes(&[quoted.join(&b' '), vec![b'\n']].concat())
    }

    /// The directory's absolute path or, if that is too long for a socket, the path as it was given.
    fn usable_dir(&self) -> Result<PathBuf> {
        let check = |dir: &Path| {
            let mut nexuses = Nexus::all().filter(|nexus| nexus.host() == self.host);
            nexuses.try_for_each(|nexus| check_socket_path(&socket_path(dir, nexus)))
        };
        let absolute = std::path::absolute(&self.dir).at(&self.dir)?;
        // libvirt starts QEMU in another working directory.
        let dir =
            if check(&absolute).is_ok() || self.libvirt { absolute } else { self.dir.clone() };
        check(&dir).map(|()| dir)
    }
}

/// Quotes an argument only if necessary, because the shell does not remove quotes from the output of `$(...)`.
fn shell_quote(arg: &[u8]) -> Vec<u8> {
    if arg.iter().all(|byte| {
        byte.is_ascii_alphanumeric() || !byte.is_ascii() || b"-_=,./+:@%".contains(byte)
    }) {
        return arg.into();
    }
    shlex::bytes::try_quote(arg).unwrap_or_default().into()
}

fn queues_property(queues: Option<u16>) -> String {
    queues.map_or(String::new(), |count| format!(",num_queues={count}"))
}

/// Returns the complete arguments for `command`, which is a QEMU program followed by the user's arguments. The
/// additions share the VM's memory, and attach the VM as initiator 0 of the server in `dir`.
pub fn arguments_for(command: &[OsString], dir: &Path) -> Result<Vec<OsString>> {
    let mut args = command[1..].to_vec();
    let options = QemuOptions::parse(&args)?;
    if options.has("daemonize") {
        refuse!(
            "QEMU's -daemonize is not supported, because the drive would stop while QEMU runs; put `sassd run` itself in the background, or use `sassd serve` and `sassd qemu-args`"
        );
    } else if options.has("snapshot") {
        log::warn!(
            "QEMU's -snapshot does not apply to sassd's drives; to discard their writes, use `sassd run --ephemeral`"
        );
    }
    // By default, QEMU asks for one request queue for each vCPU, which may be more than the server has.
    let needs_limit = !check_globals(&options)? && options.vcpu_count() > REQUEST_QUEUES.into();
    let version = QemuVersion::of_command(command);
    memory::make_shared(
        &mut args,
        &options,
        version,
        version::read_if_script(&command[0]).is_some(),
    )?;
    args.extend(hba_arguments(
        dir,
        0,
        version,
        &queues_property(needs_limit.then_some(REQUEST_QUEUES)),
    ));
    Ok(args)
}

/// Rejects the `-global` properties that would apply to sassd's HBAs and stop them from working. Returns true if a
/// `-global` sets their number of queues.
fn check_globals(options: &QemuOptions) -> Result<bool> {
    let applies_to_hba = |driver: &str| {
        driver.starts_with("vhost-user-scsi")
            || ["virtio-device", "virtio-pci", "virtio-scsi-common", "vhost-scsi-common"]
                .contains(&driver)
    };
    let mut sets_queues = false;
    for (driver, property, value) in options
        .all("global")
        .filter_map(|group| group.global())
        .filter(|global| applies_to_hba(&global.0))
    {
        match property.as_str() {
            "packed" | "iommu-platform" if is_on(value) => {
                refuse!(
                    "sassd's HBAs do not work with -global {driver}.{property}={value}; set that only on the other devices"
                )
            }
            "num-queues" if value.parse().is_ok_and(|count: u64| count > REQUEST_QUEUES.into()) => {
                refuse!(
                    "sassd's HBAs support at most {REQUEST_QUEUES} request queues; lower -global {driver}.num_queues"
                )
            }
            "num-queues" => sets_queues = true,
            _ => {}
        }
    }
    Ok(sets_queues)
}

/// Returns the arguments for two vhost-user-scsi HBAs, one for each port of the drive. `host` is the initiator's
/// number. `properties` is appended to each `-device` value, so it must be empty or start with a comma.
fn hba_arguments(
    dir: &Path,
    host: u8,
    version: Option<QemuVersion>,
    properties: &str,
) -> Vec<OsString> {
    let hba = |nexus: Nexus| {
        let id = format!("sassd-{}", nexus.port());
        let mut socket = format!("socket,id={id},path=").into_bytes();
        socket.extend(memory::escape_commas(&socket_path(dir, nexus)));
        socket.extend(version.map_or("", QemuVersion::reconnect_option).bytes());
        let device = format!("vhost-user-scsi-pci,chardev={id}{properties}");
        ["-chardev".into(), OsString::from_vec(socket), "-device".into(), device.into()]
    };
    Nexus::all().filter(|nexus| nexus.host() == host).flat_map(hba).collect()
}
