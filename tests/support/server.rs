//! The `sassd` program, run in a directory of its own.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use super::initiator::{Initiator, PATIENCE};

pub const SASSD: &str = env!("CARGO_BIN_EXE_sassd");

/// Waits for something that happens in the background.
#[track_caller]
pub fn until(what: &str, mut happened: impl FnMut() -> bool) {
    let start = Instant::now();
    while !happened() {
        assert!(start.elapsed() < PATIENCE, "still waiting for {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// A process that does not outlive its test.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        until("the process to end", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap()
    }

    /// A number from the process's status, such as `Threads` or `RssAnon`.
    pub fn measure(&self, name: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        let value = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        value.unwrap().trim().trim_end_matches(" kB").parse().unwrap()
    }

    pub fn threads_named(&self, name: &str) -> usize {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.0.id())).unwrap().flatten();
        let names = threads.flat_map(|thread| std::fs::read_to_string(thread.path().join("comm")));
        names.filter(|found| found.trim_end() == name).count()
    }

    pub fn threads_and_descriptors(&self) -> (u64, usize) {
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", self.0.id())).unwrap();
        (self.measure("Threads"), descriptors.count())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A directory that holds images and sockets.
#[derive(Clone)]
pub struct Lab(Arc<TempDir>);

impl Lab {
    pub fn new() -> Self {
        Self(Arc::new(TempDir::new().unwrap()))
    }

    /// A lab with `disk.sassd`, of 64 MiB, made with these further options.
    pub fn with_drive(options: &str) -> Self {
        let lab = Self::new();
        lab.ok(&format!("create disk.sassd --capacity 64M {options}"));
        lab
    }

    /// A lab with the images of an archive in tests/fixtures.
    pub fn with_fixture(name: &str) -> Self {
        let lab = Self::new();
        let archive = format!("{}/tests/fixtures/{name}.tar.gz", env!("CARGO_MANIFEST_DIR"));
        assert!(lab.program("tar").args(["-xzf", &archive]).status().unwrap().success());
        lab
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn disk_usage(&self, name: &str) -> u64 {
        self.path(name).metadata().unwrap().blocks() * 512
    }

    /// Any program, to be run here.
    pub fn program(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.0.path())
            .stdin(Stdio::null())
            .env_remove("RUST_LOG")
            .env_remove("SASSD_DIR");
        command
    }

    /// `sassd` with arguments that are quoted as for a shell.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.program(SASSD);
        command.args(shlex::split(arguments).unwrap());
        command
    }

    pub fn run(&self, arguments: &str) -> Output {
        self.command(arguments).output().unwrap()
    }

    /// The output of a run that succeeds.
    #[track_caller]
    pub fn ok(&self, arguments: &str) -> String {
        let Output { status, stdout, stderr } = self.run(arguments);
        assert!(status.success(), "sassd {arguments}: {}", String::from_utf8_lossy(&stderr));
        String::from_utf8(stdout).unwrap()
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{arguments} --json"))).unwrap()
    }

    /// Expects this exit status and an error with these words, which for a failure is one line.
    #[track_caller]
    pub fn fails(&self, code: i32, arguments: &str, words: &str) {
        let Output { status, stderr, .. } = self.run(arguments);
        let error = String::from_utf8(stderr).unwrap();
        assert_eq!(status.code(), Some(code), "sassd {arguments}: {error}");
        assert!(error.contains(words), "sassd {arguments}: {error}");
        assert!(code == 2 || error.lines().count() == 1, "sassd {arguments}: {error}");
    }

    /// Serves with these arguments, with the sockets in `shelf`.
    pub fn serve(&self, arguments: &str) -> Server {
        self.adopt(self.command(&format!("serve --dir shelf {arguments}")))
    }

    /// Starts a server that has its sockets in `shelf`, and waits until it is ready.
    pub fn adopt(&self, mut command: Command) -> Server {
        let log = File::create(self.path("server.log")).unwrap();
        let process = Process(command.stderr(log).spawn().unwrap());
        let mut server = Server { process, lab: self.clone() };
        until("the server", || {
            assert!(server.process.0.try_wait().unwrap().is_none(), "{}", server.log());
            UnixStream::connect(self.path("shelf/control.sock")).is_ok()
        });
        server
    }
}

pub struct Server {
    pub process: Process,
    pub lab: Lab,
}

impl Server {
    /// Serves a new 64 MiB drive to two hosts.
    pub fn new(create_options: &str) -> Self {
        Lab::with_drive(create_options).serve("disk.sassd --hosts 2")
    }

    /// The socket of a nexus, such as `host0-a`.
    pub fn socket(&self, nexus: &str) -> PathBuf {
        self.lab.path(&format!("shelf/{nexus}.sock"))
    }

    /// An initiator with its unit attentions cleared.
    pub fn host(&self, nexus: &str) -> Initiator {
        let mut initiator = Initiator::connect(&self.socket(nexus));
        initiator.attentions();
        initiator
    }

    #[track_caller]
    pub fn ctl(&self, arguments: &str) -> String {
        self.lab.ok(&format!("ctl --dir shelf {arguments}"))
    }

    #[track_caller]
    pub fn refuses(&self, code: i32, arguments: &str, words: &str) {
        self.lab.fails(code, &format!("ctl --dir shelf {arguments}"), words);
    }

    /// Sends one line to the control socket, and returns the answer unless the server has gone.
    pub fn ask(&self, line: &str) -> Option<Value> {
        let (mut stream, mut answer) =
            (UnixStream::connect(self.socket("control")).ok()?, String::new());
        stream.set_read_timeout(Some(PATIENCE)).ok()?;
        stream.write_all(format!("{line}\n").as_bytes()).ok()?;
        BufReader::new(stream).read_line(&mut answer).ok()?;
        serde_json::from_str(&answer).ok()
    }

    /// The status of drive 0.
    pub fn status(&self) -> Value {
        self.ask(r#"{"command":"status","drive":0}"#).unwrap()["result"]["drives"][0].take()
    }

    /// Waits until drive 0 has this many commands in its task set.
    pub fn until_queued(&self, count: u64) {
        until("commands to be queued", || {
            let nexuses = self.status()["nexuses"].take();
            let queued =
                nexuses.as_array().unwrap().iter().filter_map(|one| one["queued"].as_u64());
            queued.sum::<u64>() == count
        });
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.lab.path("server.log")).unwrap()
    }

    /// Ends the server, which must leave sound, and returns its lab.
    #[track_caller]
    pub fn stop(mut self) -> Lab {
        self.process.signal(Signal::TERM);
        assert!(self.process.wait().success(), "{}", self.log());
        assert!(!self.log().contains("panicked"), "{}", self.log());
        self.lab
    }
}
