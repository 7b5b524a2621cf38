//! The hidden `relay` subcommand, which runs `sassd ctl` on the host machine for the guest's `ctl` script. QEMU
//! starts one relay for each connection from the guest, with the connection as its stdin and stdout.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use clap::Args;

use crate::cli::ctl::CtlArgs;
use crate::cli::parse;
use crate::cli::server_dir;
use crate::error::{AtPath, Result, refuse};
use crate::server::protocol::MAX_LINE_LEN;
use crate::terminal::escape_controls;

/// The name that the guest gives to `drive add` to plug its scratch drive in again.
const SCRATCH_NAME: &str = "scratch";

// The first byte of each line that is sent to the guest says what the line is.
const EXIT_STATUS_TAG: u8 = b'0';
const STDOUT_TAG: u8 = b'1';
const STDERR_TAG: u8 = b'2';

#[derive(Args)]
pub struct RelayArgs {
    dir: PathBuf,
    scratch: PathBuf,
}

fn send(tag: u8, line: &[u8]) -> io::Result<()> {
    io::stdout().write_all(&[&[tag], line, b"\n"].concat())
}

/// Reads the arguments from the guest: first their count, then the arguments, each terminated by NUL.
fn receive_args() -> Option<Vec<OsString>> {
    let mut args = io::stdin().lock().take(MAX_LINE_LEN as u64).split(0).map_while(Result::ok);
    let count = String::from_utf8(args.next()?).ok()?.parse().ok()?;
    let args: Vec<_> = args.take(count).map(OsString::from_vec).collect();
    (args.len() == count).then_some(args)
}

impl RelayArgs {
    pub fn run(self) -> Result<()> {
        let status = self
            .receive_checked_args()
            .and_then(|args| run_ctl(&self.dir, &args))
            .unwrap_or_else(|error| {
                let _ = send(
                    STDERR_TAG,
                    format!("sassd: {}", escape_controls(&error.to_string())).as_bytes(),
                );
                1
            });
        send(EXIT_STATUS_TAG, status.to_string().as_bytes()).at(Path::new("the guest"))
    }

    /// Reads the guest's arguments for `sassd ctl`. Rejects those that would give the guest access to another server
    /// or to files on the host machine.
    fn receive_checked_args(&self) -> Result<Vec<OsString>> {
        let Some(mut args) = receive_args() else {
            refuse!("the request is cut short, or longer than {MAX_LINE_LEN} bytes")
        };
        // Arguments that do not parse are passed on: `sassd ctl` rejects them too, and prints its usage message.
        let parsed = parse::subcommand_args::<CtlArgs>("ctl", &args);
        if parsed.as_ref().is_ok_and(|ctl| ctl.server.dir.is_some()) {
            refuse!("a guest can control only its own server, so leave out --dir");
        }
        match parsed.as_ref().map(CtlArgs::image_path) {
            Ok(Some(image)) if image == SCRATCH_NAME => {
                args.iter_mut()
                    .filter(|arg| *arg == SCRATCH_NAME)
                    .for_each(|arg| *arg = self.scratch.clone().into());
            }
            Ok(Some(_)) => refuse!(
                "a guest cannot name the host's files; `drive add {SCRATCH_NAME}` brings its scratch drive back"
            ),
            Ok(None) | Err(_) => {}
        }
        Ok(args)
    }
}

/// Runs `sassd ctl`, sends its output to the guest, and returns its exit status.
fn run_ctl(dir: &Path, args: &[OsString]) -> Result<i32> {
    let program = std::env::current_exe().at(Path::new("sassd"))?;
    let mut command = Command::new(&program);
    command
        .arg("ctl")
        .args(args)
        .env(server_dir::ENV_VAR, dir)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = crate::cli::serve::terminate_with_parent(&mut command).spawn().at(&program)?;
    // `ctl trace` never exits by itself, so exit when the guest closes the connection.
    std::thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        std::process::exit(0)
    });
    let send_lines = |tag, stream: Option<Box<dyn Read>>| {
        stream
            .into_iter()
            .flat_map(|stream| BufReader::new(stream).split(b'\n'))
            .try_for_each(|line| send(tag, &line?))
    };
    // Reading stderr after stdout cannot deadlock, because the messages on stderr are short enough to fit in the
    // pipe.
    send_lines(STDOUT_TAG, child.stdout.take().map(|stream| Box::new(stream) as _))
        .and_then(|()| {
            send_lines(STDERR_TAG, child.stderr.take().map(|stream| Box::new(stream) as _))
        })
        .and_then(|()| child.wait())
        .map(|status| status.code().unwrap_or(1))
        .at(&program)
}
