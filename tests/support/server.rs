//! Runs the `sassd` program in a temporary directory, and talks to its control socket.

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

use super::initiator::{Initiator, TIMEOUT};

pub const SASSD: &str = env!("CARGO_BIN_EXE_sassd");

/// Polls `condition` until it is true, and panics after `TIMEOUT`. `what` names the event in the panic message.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < TIMEOUT, "still waiting for {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// A child process that is killed with SIGKILL when this value is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the process to end", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap()
    }

    /// Returns a number from /proc/PID/status, such as `Threads` or `RssAnon` (in KiB).
    pub fn proc_status(&self, name: &str) -> u64 {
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
        (self.proc_status("Threads"), descriptors.count())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A temporary directory for a test's images and sockets. Programs run with it as their working directory.
#[derive(Clone)]
pub struct TestDir(Arc<TempDir>);

impl TestDir {
    pub fn new() -> Self {
        Self(Arc::new(TempDir::new().unwrap()))
    }

    /// Makes a directory with the 64 MiB image `disk.sassd`. `options` are added to `sassd create`.
    pub fn with_drive(options: &str) -> Self {
        let dir = Self::new();
        dir.run_ok(&format!("create disk.sassd --capacity 64M {options}"));
        dir
    }

    /// Makes a directory with the images from an archive in tests/fixtures.
    pub fn with_fixture(name: &str) -> Self {
        let dir = Self::new();
        let archive = format!("{}/tests/fixtures/{name}.tar.gz", env!("CARGO_MANIFEST_DIR"));
        assert!(dir.program("tar").args(["-xzf", &archive]).status().unwrap().success());
        dir
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Returns the bytes that a file occupies on disk, which does not include its holes.
    pub fn disk_usage(&self, name: &str) -> u64 {
        self.path(name).metadata().unwrap().blocks() * 512
    }

    /// Prepares to run any program in this directory.
    pub fn program(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.0.path())
            .stdin(Stdio::null())
            .env_remove("RUST_LOG")
            .env_remove("SASSD_DIR");
        command
    }

    /// Prepares to run `sassd` in this directory. `arguments` are split as a shell would split them.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.program(SASSD);
        command.args(shlex::split(arguments).unwrap());
        command
    }

    pub fn run(&self, arguments: &str) -> Output {
        self.command(arguments).output().unwrap()
    }

    /// Runs `sassd`, asserts that it succeeds, and returns its stdout.
    #[track_caller]
    pub fn run_ok(&self, arguments: &str) -> String {
        let Output { status, stdout, stderr } = self.run(arguments);
        assert!(status.success(), "sassd {arguments}: {}", String::from_utf8_lossy(&stderr));
        String::from_utf8(stdout).unwrap()
    }

    #[track_caller]
    pub fn run_json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.run_ok(&format!("{arguments} --json"))).unwrap()
    }

    /// Runs `sassd`, and asserts that it exits with `code` and that its stderr contains `words`. The error
    /// must be one line, unless it is a usage error (exit status 2).
    #[track_caller]
    pub fn assert_fails(&self, code: i32, arguments: &str, words: &str) {
        let Output { status, stderr, .. } = self.run(arguments);
        let error = String::from_utf8(stderr).unwrap();
        assert_eq!(status.code(), Some(code), "sassd {arguments}: {error}");
        assert!(error.contains(words), "sassd {arguments}: {error}");
        assert!(code == 2 || error.lines().count() == 1, "sassd {arguments}: {error}");
    }

    /// Starts `sassd serve`, with the sockets in the subdirectory `shelf`.
    pub fn serve(&self, arguments: &str) -> Server {
        self.start_server(self.command(&format!("serve --dir shelf {arguments}")))
    }

    /// Spawns `command`, which must run a server with its sockets in `shelf`, and waits until the server is ready.
    pub fn start_server(&self, mut command: Command) -> Server {
        let log = File::create(self.path("server.log")).unwrap();
        let process = Process(command.stderr(log).spawn().unwrap());
        let mut server = Server { process, dir: self.clone() };
        wait_until("the server", || {
            assert!(server.process.0.try_wait().unwrap().is_none(), "{}", server.log());
            UnixStream::connect(self.path("shelf/control.sock")).is_ok()
        });
        server
    }
}

/// A running server. Dropping this value kills the server with SIGKILL.
pub struct Server {
    pub process: Process,
    pub dir: TestDir,
}

impl Server {
    /// Serves a new 64 MiB drive, with sockets for two initiators.
    pub fn new(create_options: &str) -> Self {
        TestDir::with_drive(create_options).serve("disk.sassd --hosts 2")
    }

    /// Returns the path of the socket of a nexus, such as `host0-a`.
    pub fn socket(&self, nexus: &str) -> PathBuf {
        self.dir.path(&format!("shelf/{nexus}.sock"))
    }

    /// Connects an initiator to the socket of `nexus`, and clears its unit attentions.
    pub fn initiator(&self, nexus: &str) -> Initiator {
        let mut initiator = Initiator::connect(&self.socket(nexus));
        initiator.take_attentions();
        initiator
    }

    /// Runs `sassd ctl`, asserts that it succeeds, and returns its stdout.
    #[track_caller]
    pub fn ctl(&self, arguments: &str) -> String {
        self.dir.run_ok(&format!("ctl --dir shelf {arguments}"))
    }

    #[track_caller]
    pub fn assert_ctl_fails(&self, code: i32, arguments: &str, words: &str) {
        self.dir.assert_fails(code, &format!("ctl --dir shelf {arguments}"), words);
    }

    /// Sends one line to the control socket, and returns the JSON answer, or `None` if the server has exited.
    pub fn control_request(&self, line: &str) -> Option<Value> {
        let (mut stream, mut answer) =
            (UnixStream::connect(self.socket("control")).ok()?, String::new());
        stream.set_read_timeout(Some(TIMEOUT)).ok()?;
        stream.write_all(format!("{line}\n").as_bytes()).ok()?;
        BufReader::new(stream).read_line(&mut answer).ok()?;
        serde_json::from_str(&answer).ok()
    }

    /// The status of drive 0.
    pub fn status(&self) -> Value {
        self.control_request(r#"{"command":"status","drive":0}"#).unwrap()["result"]["drives"][0]
            .take()
    }

    /// Waits until drive 0 has this many commands in its task set.
    pub fn wait_until_queued(&self, count: u64) {
        wait_until("commands to be queued", || {
            let nexuses = self.status()["nexuses"].take();
            let queued =
                nexuses.as_array().unwrap().iter().filter_map(|nexus| nexus["queued"].as_u64());
            queued.sum::<u64>() == count
        });
    }

    /// Returns everything that the server has written to stderr so far.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.dir.path("server.log")).unwrap()
    }

    /// Stops the server with SIGTERM, asserts that it exits cleanly, and returns its directory.
    #[track_caller]
    pub fn stop(mut self) -> TestDir {
        self.process.signal(Signal::TERM);
        assert!(self.process.wait().success(), "{}", self.log());
        assert!(!self.log().contains("panicked"), "{}", self.log());
        self.dir
    }
}
