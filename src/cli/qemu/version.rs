//! Detects QEMU's version, on which some of the arguments depend.

use std::ffi::{OsStr, OsString};
use std::io::{Read, Seek};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// How long to wait for `--version`.
const VERSION_TIMEOUT: Duration = Duration::from_secs(10);

/// The major and minor version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct QemuVersion(pub u32, pub u32);

fn is_named_qemu(arg: &OsStr) -> bool {
    let name = Path::new(arg).file_name().unwrap_or_default().to_string_lossy();
    name == "kvm" || name == "qemu-kvm" || name.starts_with("qemu-system-")
}

/// Returns the first 64 KiB of `program` if it is a script. A name without a slash is looked up in PATH.
pub fn read_if_script(program: &OsStr) -> Option<String> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let file = match program.as_encoded_bytes().contains(&b'/') {
        true => Some(program.into()).filter(|file: &std::path::PathBuf| file.is_file()),
        false => std::env::split_paths(&path)
            .map(|directory| directory.join(program))
            .find(|file| file.is_file()),
    };
    let mut text = Vec::new();
    std::fs::File::open(file?).ok()?.take(64 << 10).read_to_end(&mut text).ok()?;
    text.starts_with(b"#!").then(|| String::from_utf8_lossy(&text).into())
}

impl QemuVersion {
    /// Returns the version of the QEMU that `command` runs: directly, through a wrapper script, or as an argument of
    /// another program. A program is run with `--version` only if its name or its text suggests that it is QEMU.
    pub fn of_command(command: &[OsString]) -> Option<Self> {
        let program = command.first()?;
        let mentions_qemu = |text: &str| text.to_ascii_lowercase().contains("qemu");
        let is_likely_qemu = Path::new(program)
            .file_name()
            .is_some_and(|name| mentions_qemu(&name.to_string_lossy()))
            || read_if_script(program).is_some_and(|text| mentions_qemu(&text));
        Self::of_program(if is_likely_qemu {
            program
        } else {
            command.iter().find(|arg| is_named_qemu(arg))?
        })
    }

    /// Returns the version of the QEMU that is installed on the host machine.
    pub fn installed() -> Option<Self> {
        let native = format!("qemu-system-{}", std::env::consts::ARCH);
        [&native, "qemu-kvm", "/usr/libexec/qemu-kvm"]
            .into_iter()
            .find_map(|name| Self::of_program(name.as_ref()))
    }

    /// Runs `program --version` and parses the output.
    pub fn of_program(program: &OsStr) -> Option<Self> {
        let (mut output, mut text) = (tempfile::tempfile().ok()?, String::new());
        let mut command = Command::new(program);
        command
            .arg("--version")
            .stdin(Stdio::null())
            .stdout(output.try_clone().ok()?)
            .stderr(Stdio::null());
        let (mut child, start) = (command.spawn().ok()?, Instant::now());
        while child.try_wait().is_ok_and(|status| status.is_none())
            && start.elapsed() < VERSION_TIMEOUT
        {
            std::thread::sleep(Duration::from_millis(2));
        }
        let _ = child.kill().and_then(|()| child.wait());
        output.rewind().and_then(|()| output.take(4096).read_to_string(&mut text)).ok()?;
        let mut numbers =
            text.split_once("QEMU emulator version ")?.1.split(|c: char| !c.is_ascii_digit());
        Some(Self(numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
    }

    /// Returns the chardev option that makes QEMU reconnect to a restarted server. vhost-user-scsi supports
    /// reconnection since QEMU 8.2.
    pub fn reconnect_option(self) -> &'static str {
        match self {
            _ if self >= Self(9, 2) => ",reconnect-ms=250",
            _ if self >= Self(8, 2) => ",reconnect=1",
            _ => "",
        }
    }
}
