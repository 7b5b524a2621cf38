//! Starts a guest under QEMU, and runs commands in its shell and in QEMU's monitor.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::support::server::{Process, SASSD, Server, TestDir, wait_until};

/// A test fails if it has to wait longer than this for a guest.
const TIMEOUT: Duration = Duration::from_secs(300);
pub const LAUNCH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/qemu/launch.sh");
/// The cache of `sassd vm`.
pub const GUEST_CACHE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/images/build");
const ATTACH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/qemu/attach.sh");

/// Returns the path of a file that `make guest` has built.
pub fn guest_file(name: &str) -> PathBuf {
    let default = concat!(env!("CARGO_MANIFEST_DIR"), "/images/build/default");
    let file = PathBuf::from(std::env::var_os("SASSD_GUEST").unwrap_or(default.into())).join(name);
    assert!(file.exists(), "{file:?} is missing; run `make guest`");
    file
}

/// Makes the directory `cache` for `sassd vm`, with the built guest and none of the user's drives.
pub fn make_private_cache(dir: &TestDir) {
    std::fs::create_dir_all(dir.path("cache/default")).unwrap();
    let link = |from: PathBuf, to: &str| std::os::unix::fs::symlink(from, dir.path(to)).unwrap();
    link(format!("{GUEST_CACHE}/tools").into(), "cache/tools");
    for name in ["stamp", "disk.raw", "vmlinuz", "initrd"] {
        link(format!("{GUEST_CACHE}/default/{name}").into(), &format!("cache/default/{name}"));
    }
}

/// The QEMU that `make test` has unpacked.
pub const QEMU_10: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/images/build/qemu10/bin/qemu-system-x86_64");

/// Returns the command that boots a guest from its own root disk, attached to both ports as initiator `host_number`.
pub fn attach_command(dir: &TestDir, host_number: u8, paths: Paths) -> Command {
    let mut command = dir.program(ATTACH);
    command.args(["shelf", &host_number.to_string()]).env("SASSD", SASSD);
    command.env("SASSD_GUEST", guest_file("root.ext4").parent().unwrap());
    command.env("APPEND", if paths == Paths::Plain { "nompath" } else { "" });
    command
}

/// Whether the guest runs udev and multipathd. With `Plain` it runs neither, and each path is a separate disk.
#[derive(PartialEq)]
pub enum Paths {
    Multipath,
    Plain,
}

pub struct Vm {
    pub process: Process,
    /// A virtio-serial port to the guest's shell. A request is one line with a script in base64. The answer is one
    /// line with the exit status, a space, and the output in base64.
    shell: BufReader<UnixStream>,
    /// The QMP connection to QEMU.
    monitor: BufReader<UnixStream>,
    /// The file that receives QEMU's stdout and stderr.
    console: PathBuf,
}

impl Vm {
    /// Boots a guest that is attached to both ports of `server`.
    pub fn attach(server: &Server, host_number: u8, paths: Paths) -> Self {
        Self::start(&server.dir, attach_command(&server.dir, host_number, paths))
    }

    /// Boots a guest with a network and without a sassd drive.
    pub fn without_drive(dir: &TestDir) -> Self {
        let mut command = dir.program(concat!(env!("CARGO_MANIFEST_DIR"), "/qemu/boot.sh"));
        command.env("SASSD_GUEST", guest_file("root.ext4").parent().unwrap());
        Self::start(dir, command)
    }

    /// Runs `command`, which must pass any further arguments to QEMU, and waits for the guest's shell.
    pub fn start(dir: &TestDir, command: Command) -> Self {
        let mut vm = Self::launch(dir, command);
        vm.wait_for_boot();
        vm
    }

    /// Like `start`, but waits only for QEMU's monitor.
    pub fn launch(dir: &TestDir, mut command: Command) -> Self {
        let name = format!("vm{}", fastrand::u32(..));
        let listeners = ["shell", "monitor"].map(|role| {
            command.args(["-chardev", &format!("socket,id={role},path={name}.{role}")]);
            UnixListener::bind(dir.path(&format!("{name}.{role}"))).unwrap()
        });
        command.args(["-device", "virtio-serial-pci", "-device", "virtserialport,chardev=shell"]);
        command.args(["-mon", "monitor,mode=control"]);
        let console = dir.path(&format!("{name}.console"));
        let output = File::create(&console).unwrap();
        let mut process =
            Process(command.stdout(output.try_clone().unwrap()).stderr(output).spawn().unwrap());
        let [shell, monitor] = listeners.map(|listener| {
            listener.set_nonblocking(true).unwrap();
            let mut accepted = None;
            wait_until("QEMU", || {
                let ended = process.0.try_wait().unwrap();
                assert!(ended.is_none(), "{}", std::fs::read_to_string(&console).unwrap());
                accepted = listener.accept().ok();
                accepted.is_some()
            });
            let (stream, _) = accepted.unwrap();
            stream.set_read_timeout(Some(TIMEOUT)).unwrap();
            BufReader::new(stream)
        });
        let mut vm = Self { process, shell, monitor, console };
        vm.qmp(json!({"execute": "qmp_capabilities"}));
        vm
    }

    /// Reads a line from the guest's shell. `awaited` names the request in the panic message if no line arrives.
    #[track_caller]
    fn next_line(&mut self, awaited: &str) -> String {
        let mut line = String::new();
        if !self.shell.read_line(&mut line).is_ok_and(|len| len > 0) {
            panic!("no answer to {awaited}\n{}", self.console());
        }
        line
    }

    pub fn wait_for_boot(&mut self) {
        while self.next_line("the boot") != "ready\n" {}
    }

    #[track_caller]
    fn qmp(&mut self, request: Value) -> Value {
        writeln!(self.monitor.get_ref(), "{request}").unwrap();
        let mut messages = (&mut self.monitor)
            .lines()
            .map_while(Result::ok)
            .map(|line| line.parse::<Value>().unwrap());
        let answer =
            messages.find(|message| message.get("return").or(message.get("error")).is_some());
        let result = answer.as_ref().and_then(|answer| answer.get("return").cloned());
        result.unwrap_or_else(|| panic!("{request}: {answer:?}\n{}", self.console()))
    }

    /// Runs a command in QEMU's human monitor, and returns its output.
    #[track_caller]
    pub fn monitor(&mut self, line: &str) -> String {
        let output = self
            .qmp(json!({"execute": "human-monitor-command", "arguments": {"command-line": line}}));
        let output = output.as_str().unwrap();
        assert!(!output.contains("Error"), "{line}: {output}");
        output.into()
    }

    pub fn console(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.console).unwrap()).into()
    }

    /// Runs `script` in the guest's shell, which keeps its state between calls. Returns the exit status and
    /// the output.
    #[track_caller]
    pub fn try_run(&mut self, script: &str) -> (u8, String) {
        writeln!(self.shell.get_ref(), "{}", BASE64_STANDARD.encode(script)).unwrap();
        let line = self.next_line(script);
        let (status, output) = line.split_once(' ').unwrap();
        let output = BASE64_STANDARD.decode(output.trim()).unwrap();
        (status.parse().unwrap(), String::from_utf8_lossy(&output).into())
    }

    /// Runs `script` in a subshell, asserts that every command succeeds, and returns the output.
    #[track_caller]
    pub fn run(&mut self, script: &str) -> String {
        let (status, output) = self.try_run(&format!("(set -e\n{script}\n)"));
        if status != 0 {
            panic!(
                "{script}\nended with {status}:\n{output}\n{}",
                self.try_run("dmesg | tail -30").1
            );
        }
        output
    }

    /// Runs `script`, and asserts that its output contains `words` once runs of white space are collapsed.
    #[track_caller]
    pub fn assert_output(&mut self, script: &str, words: &str) {
        let output = self.run(script);
        assert!(
            collapse_whitespace(&output).contains(words),
            "{script}\nlacks {words:?}:\n{output}"
        );
    }

    /// Repeats the shell command `condition` until it succeeds, for up to two minutes.
    #[track_caller]
    pub fn wait_until(&mut self, condition: &str) {
        self.run(&format!(
            "end=$((SECONDS + 120)); until {condition}; do ((SECONDS < end)); sleep 0.2; done"
        ));
    }

    /// Restarts or ends the guest with `reboot` or `poweroff`.
    pub fn shut_down(&mut self, command: &str) {
        writeln!(self.shell.get_ref(), "{}", BASE64_STANDARD.encode(command)).unwrap();
    }
}

/// Replaces each run of white space with one space.
pub fn collapse_whitespace(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}
