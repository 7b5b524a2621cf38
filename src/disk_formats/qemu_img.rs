//! Runs qemu-img to measure, check, map and convert a container.

use std::io::{self, BufReader, ErrorKind, Read};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::io::{Errno, FdFlags, fcntl_setfd};
use rustix::process::{Signal, getpid, getppid, set_parent_process_death_signal};
use serde::Deserialize;
use serde_json::Value;

use super::chain::{BackingChain, ChainLayer};
use super::copying::ProgressCallback;
use super::detect::ContainerFormat;
use super::input::InputFile;
use crate::error::{AtPath, Result, refuse};

const PROGRAM: &str = "qemu-img";

/// Fails if qemu-img is not installed. `subject` names the input in the error message.
pub fn require_installed(subject: &str, container: ContainerFormat) -> Result<()> {
    let mut command = Command::new(PROGRAM);
    match command.arg("--version").stdin(Stdio::null()).output() {
        Err(error) if error.kind() == ErrorKind::NotFound => refuse!(
            "{subject} is a {} image, and reading that needs qemu-img; install it (package qemu-utils or qemu-img)",
            container.name()
        ),
        result => result.map(drop).at(Path::new(PROGRAM)),
    }
}

/// The size in bytes of the disk in the container. `name` is for error messages.
pub fn disk_len(chain: &BackingChain, name: &Path) -> Result<u64> {
    let arguments = ["measure", "-O", "raw", "--output=json"];
    let mut report = Vec::new();
    let qemu_img =
        QemuImgRun { name, options: &chain.options(), files: chain.files.iter().collect() };
    qemu_img.run_checked(&arguments, None, &mut |text| report.extend(text))?;
    let report: Value = serde_json::from_slice(&report).unwrap_or_default();
    match report["fully-allocated"].as_u64() {
        Some(len) => Ok(len),
        None => refuse!("qemu-img measure reported no size for {name:?}"),
    }
}

/// Calls `visit` for each run of uncompressed data in a layer. The arguments are the disk offset at which the run
/// starts, and the file offset at which it ends.
pub fn map(
    chain: &BackingChain,
    layer: &ChainLayer,
    mut visit: impl FnMut(u64, u64),
) -> Result<()> {
    #[derive(Deserialize)]
    struct MapEntry {
        start: u64,
        length: u64,
        data: bool,
        /// The offset in the file, whereas `start` is the offset on the disk. Compressed data has none.
        offset: Option<u64>,
    }
    let qemu_img = QemuImgRun {
        name: &layer.name,
        options: &layer.options,
        files: chain.files.iter().collect(),
    };
    // The list can be very long, so it is parsed line by line. Each line has one entry.
    qemu_img.run_checked(&["map", "--output=json"], None, &mut |line| {
        let entry = String::from_utf8_lossy(line);
        if let Ok(MapEntry { start, length, data: true, offset: Some(offset) }) =
            serde_json::from_str(entry.trim_matches(['[', ']', ',']))
        {
            visit(start, offset.saturating_add(length));
        }
    })
}

/// Runs `qemu-img check` on each qcow2 and VMDK layer, because `convert` does not notice damaged tables.
pub fn check(chain: &BackingChain) -> Result<()> {
    const EXIT_CLEAN_OR_LEAKED_CLUSTERS: [Option<i32>; 2] = [Some(0), Some(3)];
    for layer in &chain.layers {
        let advice = match layer.container {
            Some(ContainerFormat::Qcow2) => {
                "copy it again, or repair it with qemu-img check -r all"
            }
            Some(ContainerFormat::Vmdk) => "copy it again",
            _ => continue,
        };
        let (name, options) = (&layer.name, &layer.options);
        let qemu_img = QemuImgRun { name, options, files: chain.files.iter().collect() };
        let (status, message) = qemu_img.run(&["check", "-q"], None, &mut |_| ())?;
        if !EXIT_CLEAN_OR_LEAKED_CLUSTERS.contains(&status.code()) {
            refuse!("{name:?} is cut short or damaged ({message}); {advice}");
        }
    }
    Ok(())
}

/// Writes the disk, of `len` bytes, to `raw`, with holes for its zeros.
pub fn convert(
    chain: &BackingChain,
    name: &Path,
    len: u64,
    raw: &InputFile,
    progress: ProgressCallback,
) -> Result<()> {
    let files = chain.files.iter().chain([raw]).collect();
    let qemu_img = QemuImgRun { name, options: &chain.options(), files };
    qemu_img.run_checked(&["convert", "-p", "-O", "raw"], Some(raw), &mut |text| {
        // A progress line looks like "(12.34/100%)".
        let text = String::from_utf8_lossy(text);
        let percent = text.split(['(', '.']).nth(1).and_then(|digits| digits.parse::<u8>().ok());
        percent.inspect(|&percent| progress(len / 100 * u64::from(percent), len));
    })
}

/// One run of qemu-img on the image that `options` describe.
struct QemuImgRun<'a> {
    name: &'a Path,
    options: &'a Value,
    /// The files that qemu-img inherits.
    files: Vec<&'a InputFile>,
}

/// Receives each line of qemu-img's stdout. A carriage return, as in progress output, also ends a line.
type LineCallback<'a> = &'a mut dyn FnMut(&[u8]);

impl QemuImgRun<'_> {
    /// Runs qemu-img, and fails unless it exits with status 0.
    fn run_checked(
        &self,
        arguments: &[&str],
        target: Option<&InputFile>,
        on_line: LineCallback,
    ) -> Result<()> {
        let (status, message) = self.run(arguments, target, on_line)?;
        if !status.success() {
            refuse!("qemu-img cannot convert {:?}: {message}", self.name);
        }
        Ok(())
    }

    /// Runs qemu-img, and returns its exit status and a one-line error message. `target` is the output file.
    fn run(
        &self,
        arguments: &[&str],
        target: Option<&InputFile>,
        on_line: LineCallback,
    ) -> Result<(ExitStatus, String)> {
        let mut command = Command::new(PROGRAM);
        command.args(arguments).args(["-f", self.options["driver"].as_str().unwrap_or("raw")]);
        command.arg(self.image_argument()).args(target.map(InputFile::proc_path));
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        self.configure_child(&mut command);
        let result = command.spawn().and_then(|child| wait_with_output(child, on_line));
        let (status, stderr) = result.at(Path::new(PROGRAM))?;
        Ok((status, self.summarize_stderr(&stderr).unwrap_or(status.to_string())))
    }

    fn image_argument(&self) -> String {
        format!("json:{}", self.options)
    }

    /// Makes the child inherit the files, and makes the kernel kill the child when this thread exits.
    #[expect(unsafe_code)]
    fn configure_child(&self, command: &mut Command) {
        let files: Vec<_> = self.files.iter().map(|input| input.file.clone()).collect();
        let parent = getpid();
        let prepare = move || {
            set_parent_process_death_signal(Some(Signal::KILL))?;
            // The parent may have exited before the signal was set.
            if getppid() != Some(parent) {
                return Err(Errno::SRCH.into());
            }
            for file in &files {
                fcntl_setfd(file, FdFlags::empty())?;
            }
            Ok(())
        };
        // SAFETY: the closure only makes system calls; it takes no lock and allocates nothing.
        unsafe { command.pre_exec(prepare) };
    }

    /// Returns qemu-img's first error and the hints after it as one line, with the user's file names in place of the
    /// /proc paths.
    fn summarize_stderr(&self, stderr: &str) -> Option<String> {
        let mut text = stderr.replace(&self.image_argument(), &self.name.to_string_lossy());
        // Replace high descriptors first, because /proc/self/fd/3 is a prefix of /proc/self/fd/31.
        let mut files = self.files.clone();
        files.sort_by_key(|input| std::cmp::Reverse(input.file.as_raw_fd()));
        for input in files {
            text = text.replace(&input.proc_path(), &input.name.to_string_lossy());
        }
        let mut lines = text.lines().filter(|line| !line.is_empty());
        let first = lines.next()?.trim_start_matches("qemu-img: ");
        let hints =
            lines.take_while(|line| !line.starts_with("qemu-img: ") && !line.starts_with("ERROR"));
        Some([first].into_iter().chain(hints.take(3)).collect::<Vec<_>>().join(" "))
    }
}

/// Passes the child's stdout to `on_line`, and waits for the child to exit. Returns the exit status and only the
/// start of stderr, which can be arbitrarily long.
fn wait_with_output(mut child: Child, on_line: LineCallback) -> io::Result<(ExitStatus, String)> {
    let (Some(stdout), Some(mut stderr)) = (child.stdout.take(), child.stderr.take()) else {
        return Err(ErrorKind::BrokenPipe.into());
    };
    let mut stderr_start = Vec::new();
    let stdout_result = std::thread::scope(|scope| {
        let buffer = &mut stderr_start;
        std::thread::Builder::new().spawn_scoped(scope, move || {
            stderr.by_ref().take(256 << 10).read_to_end(buffer)?;
            io::copy(&mut stderr, &mut io::sink())
        })?;
        let mut line = Vec::new();
        for byte in BufReader::new(stdout).bytes() {
            match byte? {
                b'\r' | b'\n' => on_line(&std::mem::take(&mut line)),
                byte => line.push(byte),
            }
        }
        on_line(&line);
        Ok(())
    });
    let status = child.wait();
    stdout_result.and(status).map(|status| (status, String::from_utf8_lossy(&stderr_start).into()))
}
