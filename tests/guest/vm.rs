//! A running guest, and a shell in it.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::server::{Lab, Process, SASSD, Server, until};

/// Anything in a guest that takes longer than this is stuck.
const PATIENCE: Duration = Duration::from_secs(300);
pub const LAUNCH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/qemu/launch.sh");
const ATTACH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/qemu/attach.sh");

/// A file of the guest that `make guest` has built.
pub fn guest_file(name: &str) -> PathBuf {
    let default = concat!(env!("CARGO_MANIFEST_DIR"), "/images/build/default");
    let file = PathBuf::from(std::env::var_os("SASSD_GUEST").unwrap_or(default.into())).join(name);
    assert!(file.exists(), "{file:?} is missing; run `make guest`");
    file
}

/// Whether the guest runs udev and multipathd.
#[derive(PartialEq)]
pub enum Paths {
    Multipath,
    Plain,
}

pub struct Vm {
    pub process: Process,
    shell: BufReader<UnixStream>,
    monitor: BufReader<UnixStream>,
    console: PathBuf,
}

impl Vm {
    /// Boots from a disk of its own, with both ports of `host` attached.
    pub fn attach(server: &Server, host: u8, paths: Paths) -> Self {
        let mut command = server.lab.program(ATTACH);
        command.args(["shelf", &host.to_string()]).env("SASSD", SASSD);
        command.env("SASSD_GUEST", guest_file("root.ext4").parent().unwrap());
        command.env("APPEND", if paths == Paths::Plain { "nompath" } else { "" });
        Self::start(&server.lab, command)
    }

    /// Runs a command that ends in QEMU's arguments, and waits for the guest's shell.
    pub fn start(lab: &Lab, mut command: Command) -> Self {
        let name = format!("vm{}", fastrand::u32(..));
        let listeners = ["shell", "monitor"].map(|role| {
            command.args(["-chardev", &format!("socket,id={role},path={name}.{role}")]);
            UnixListener::bind(lab.path(&format!("{name}.{role}"))).unwrap()
        });
        command.args(["-device", "virtio-serial-pci", "-device", "virtserialport,chardev=shell"]);
        command.args(["-mon", "monitor,mode=control"]);
        let console = lab.path(&format!("{name}.console"));
        let output = File::create(&console).unwrap();
        let mut process =
            Process(command.stdout(output.try_clone().unwrap()).stderr(output).spawn().unwrap());
        let [shell, monitor] = listeners.map(|listener| {
            listener.set_nonblocking(true).unwrap();
            let mut accepted = None;
            until("QEMU", || {
                let ended = process.0.try_wait().unwrap();
                assert!(ended.is_none(), "{}", std::fs::read_to_string(&console).unwrap());
                accepted = listener.accept().ok();
                accepted.is_some()
            });
            let (stream, _) = accepted.unwrap();
            stream.set_read_timeout(Some(PATIENCE)).unwrap();
            BufReader::new(stream)
        });
        let mut vm = Self { process, shell, monitor, console };
        vm.qmp("qmp_capabilities");
        vm.await_boot();
        vm
    }

    #[track_caller]
    fn next_line(&mut self, awaited: &str) -> String {
        let mut line = String::new();
        if !self.shell.read_line(&mut line).is_ok_and(|len| len > 0) {
            let console = std::fs::read(&self.console).unwrap();
            panic!("no answer to {awaited}\n{}", String::from_utf8_lossy(&console));
        }
        line
    }

    pub fn await_boot(&mut self) {
        while self.next_line("the boot") != "ready\n" {}
    }

    pub fn qmp(&mut self, command: &str) {
        writeln!(self.monitor.get_ref(), r#"{{"execute":"{command}"}}"#).unwrap();
        let mut lines = (&mut self.monitor).lines().map(Result::unwrap);
        let answer = lines.find(|line| line.starts_with(r#"{"return""#) || line.contains("error"));
        assert!(answer.as_ref().is_some_and(|line| !line.contains("error")), "{answer:?}");
    }

    /// Types into the guest's one shell, and returns the exit status and the output.
    #[track_caller]
    pub fn enter(&mut self, script: &str) -> (u8, String) {
        writeln!(self.shell.get_ref(), "{}", BASE64_STANDARD.encode(script)).unwrap();
        let line = self.next_line(script);
        let (status, output) = line.split_once(' ').unwrap();
        let output = BASE64_STANDARD.decode(output.trim()).unwrap();
        (status.parse().unwrap(), String::from_utf8_lossy(&output).into())
    }

    /// The output of a script in which every command must succeed.
    #[track_caller]
    pub fn run(&mut self, script: &str) -> String {
        let (status, output) = self.enter(&format!("(set -e\n{script}\n)"));
        if status != 0 {
            panic!(
                "{script}\nended with {status}:\n{output}\n{}",
                self.enter("dmesg | tail -30").1
            );
        }
        output
    }

    /// Runs a script, whose output must have these words.
    #[track_caller]
    pub fn expect(&mut self, script: &str, words: &str) {
        let output = self.run(script);
        assert!(squeeze(&output).contains(words), "{script}\nlacks {words:?}:\n{output}");
    }

    #[track_caller]
    pub fn until(&mut self, condition: &str) {
        self.run(&format!(
            "end=$((SECONDS + 120)); until {condition}; do ((SECONDS < end)); sleep 0.2; done"
        ));
    }

    /// Restarts or ends the guest with `reboot` or `poweroff`.
    pub fn shut_down(&mut self, command: &str) {
        writeln!(self.shell.get_ref(), "{}", BASE64_STANDARD.encode(command)).unwrap();
    }
}

/// Text with each run of white space made one blank.
pub fn squeeze(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}
