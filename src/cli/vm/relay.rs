//! The host's end of the guest's `ctl`. QEMU starts it for each connection, with that as its standard streams.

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

/// The name by which the guest may plug its scratch drive in again.
const SCRATCH: &str = "scratch";

#[derive(Args)]
pub struct RelayArgs {
    dir: PathBuf,
    scratch: PathBuf,
}

fn send(kind: u8, line: &[u8]) -> io::Result<()> {
    io::stdout().write_all(&[&[kind], line, b"\n"].concat())
}

/// Their number and then the words, each with a NUL after it.
fn receive_words() -> Option<Vec<OsString>> {
    let mut words = io::stdin().lock().take(MAX_LINE_LEN as u64).split(0).map_while(Result::ok);
    let count = String::from_utf8(words.next()?).ok()?.parse().ok()?;
    let words: Vec<_> = words.take(count).map(OsString::from_vec).collect();
    (words.len() == count).then_some(words)
}

impl RelayArgs {
    pub fn run(self) -> Result<()> {
        let status =
            self.words().and_then(|words| forward(&self.dir, &words)).unwrap_or_else(|error| {
                let _ = send(
                    b'2',
                    format!("sassd: {}", escape_controls(&error.to_string())).as_bytes(),
                );
                1
            });
        send(b'0', status.to_string().as_bytes()).at(Path::new("the guest"))
    }

    /// The arguments of `sassd ctl`, if they give the guest no power over the host's files.
    fn words(&self) -> Result<Vec<OsString>> {
        let Some(mut words) = receive_words() else {
            refuse!("the request is cut short, or longer than {MAX_LINE_LEN} bytes")
        };
        // Words that do not parse here fail in `sassd ctl` too, with its usage message.
        let parsed = parse::subcommand_args::<CtlArgs>("ctl", &words);
        if parsed.as_ref().is_ok_and(|ctl| ctl.server.dir.is_some()) {
            refuse!("a guest can control only its own server, so leave out --dir");
        }
        match parsed.as_ref().map(CtlArgs::image_path) {
            Ok(Some(image)) if image == SCRATCH => {
                words
                    .iter_mut()
                    .filter(|word| *word == SCRATCH)
                    .for_each(|word| *word = self.scratch.clone().into());
            }
            Ok(Some(_)) => refuse!(
                "a guest cannot name the host's files; `drive add {SCRATCH}` brings its scratch drive back"
            ),
            Ok(None) | Err(_) => {}
        }
        Ok(words)
    }
}

fn forward(dir: &Path, words: &[OsString]) -> Result<i32> {
    let program = std::env::current_exe().at(Path::new("sassd"))?;
    let mut command = Command::new(&program);
    command
        .arg("ctl")
        .args(words)
        .env(server_dir::ENV_VAR, dir)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = crate::cli::serve::terminate_with_parent(&mut command).spawn().at(&program)?;
    // A trace goes on until the guest hangs up.
    std::thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        std::process::exit(0)
    });
    let pass = |kind, stream: Option<Box<dyn Read>>| {
        stream
            .into_iter()
            .flat_map(|it| BufReader::new(it).split(b'\n'))
            .try_for_each(|line| send(kind, &line?))
    };
    // Errors are short, and come last.
    pass(b'1', child.stdout.take().map(|it| Box::new(it) as _))
        .and_then(|()| pass(b'2', child.stderr.take().map(|it| Box::new(it) as _)))
        .and_then(|()| child.wait())
        .map(|status| status.code().unwrap_or(1))
        .at(&program)
}
