//! Which QEMU this is.

use std::ffi::{OsStr, OsString};
use std::io::{Read, Seek};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u32, pub u32);

fn is_named_qemu(word: &OsStr) -> bool {
    let name = Path::new(word).file_name().unwrap_or_default().to_string_lossy();
    name == "kvm" || name == "qemu-kvm" || name.starts_with("qemu-system-")
}

/// The start of a program's text, if it is a script.
pub fn script_text(program: &OsStr) -> Option<String> {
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

impl Version {
    /// That of the QEMU which a command runs, perhaps under another program or through a script. What
    /// gives no sign of being QEMU is not run to find out.
    pub fn of_command(command: &[OsString]) -> Option<Self> {
        let program = command.first()?;
        let mentions_qemu = |text: &str| text.to_ascii_lowercase().contains("qemu");
        let is_likely = Path::new(program)
            .file_name()
            .is_some_and(|name| mentions_qemu(&name.to_string_lossy()))
            || script_text(program).is_some_and(|text| mentions_qemu(&text));
        Self::of(if is_likely {
            program
        } else {
            command.iter().find(|word| is_named_qemu(word))?
        })
    }

    /// That of the QEMU which the system has.
    pub fn installed() -> Option<Self> {
        let native = format!("qemu-system-{}", std::env::consts::ARCH);
        [&native, "qemu-kvm", "/usr/libexec/qemu-kvm"]
            .into_iter()
            .find_map(|name| Self::of(name.as_ref()))
    }

    pub fn of(program: &OsStr) -> Option<Self> {
        let (mut output, mut text) = (tempfile::tempfile().ok()?, String::new());
        let mut command = Command::new(program);
        command
            .arg("--version")
            .stdin(Stdio::null())
            .stdout(output.try_clone().ok()?)
            .stderr(Stdio::null());
        let (mut child, start) = (command.spawn().ok()?, Instant::now());
        while child.try_wait().is_ok_and(|status| status.is_none()) && start.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(2));
        }
        let _ = child.kill().and_then(|()| child.wait());
        output.rewind().and_then(|()| output.take(4096).read_to_string(&mut text)).ok()?;
        let mut numbers =
            text.split_once("QEMU emulator version ")?.1.split(|c: char| !c.is_ascii_digit());
        Some(Self(numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
    }

    /// The option that makes a socket reconnect, which vhost-user-scsi has survived since 8.2.
    pub fn reconnect_option(self) -> &'static str {
        match self {
            _ if self >= Self(9, 2) => ",reconnect-ms=250",
            _ if self >= Self(8, 2) => ",reconnect=1",
            _ => "",
        }
    }
}
