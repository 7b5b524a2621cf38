//! The options of `vm`, and one run of it.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{ExitCode, ExitStatus, Stdio};
use std::time::Duration;

use clap::Args;
use tempfile::NamedTempFile;

use super::guest::{Guest, Kernel};
use super::job::{Job, Outcome};
use super::qemu;
use super::recipe::Recipe;
use super::script::Script;
use crate::cli::create_export::CreateArgs;
use crate::cli::parse;
use crate::cli::saved_terminal::SavedTerminal;
use crate::cli::serve::{ServerOptions, exit_code, qemu_command, serve_until_qemu_exits};
use crate::error::{AtPath, Result, refuse};
use crate::server::SocketConfig;
use crate::tasks::manager::OpenOptions;
use crate::terminal::escape_controls;

// `git bisect run` takes 123 and 124 for a bad commit, and skips a commit for 125.
const CRASHED: u8 = 123;
/// The same as for `timeout`.
const TIMED_OUT: u8 = 124;
const QEMU_FAILED: u8 = 125;
const CONSOLE_LINES: usize = 25;

#[derive(Args)]
pub struct VmArgs {
    /// Mount this directory at /share in the guest, writable, and start there
    #[arg(long, value_name = "DIR")]
    share: Option<PathBuf>,
    /// Run this shell command or script file in a fresh guest, and exit with its status
    #[arg(long, value_name = "COMMAND")]
    script: Option<OsString>,
    /// Give up if the guest has not booted and finished the script in this time
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = parse::microseconds)]
    timeout: u64,
    /// Boot this Debian kernel package, or the kernel in this build directory
    #[arg(long, value_name = "PACKAGE|DIR")]
    kernel: Option<PathBuf>,
    /// Add these words to the kernel's command line
    #[arg(long, value_name = "WORDS", default_value = "", hide_default_value = true)]
    append: String,
    /// Install these Debian packages in the guest too
    #[arg(long, value_name = "NAMES")]
    packages: Vec<String>,
    /// Add a scratch drive as drive 1, made with these options of `sassd create`
    #[arg(long, value_name = "OPTIONS", allow_hyphen_values = true)]
    create: Option<String>,
    /// Add a scratch drive as drive 1, served with these options of `sassd serve`
    #[arg(long, value_name = "OPTIONS", allow_hyphen_values = true)]
    serve: Option<String>,
    /// Put the sockets in this directory, so that `sassd ctl` and `sassd top` can find them
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Keep the built guests in this directory [default: $SASSD_BUILD, or else ~/.cache/sassd]
    #[arg(long, value_name = "DIR")]
    cache: Option<PathBuf>,
    /// More arguments for QEMU
    #[arg(last = true)]
    qemu: Vec<OsString>,
}

/// The options of another subcommand, as a shell would split them.
fn nested<T: Args>(name: &'static str, first: Option<&Path>, options: Option<&str>) -> Result<T> {
    let Some(words) = shlex::split(options.unwrap_or_default()) else {
        refuse!("the options for {name} have an unclosed quote")
    };
    let words: Vec<OsString> =
        first.map(Into::into).into_iter().chain(words.into_iter().map(Into::into)).collect();
    parse::subcommand_args(name, &words).or_else(|error| {
        refuse!(
            "in the options for {name}: {}",
            error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ")
        )
    })
}

impl VmArgs {
    fn cache(&self) -> Result<PathBuf> {
        let variable = |name, rest| {
            std::env::var_os(name).filter(|it| !it.is_empty()).map(|it| Path::new(&it).join(rest))
        };
        let usual = || {
            variable("SASSD_BUILD", "")
                .or(variable("XDG_CACHE_HOME", "sassd"))
                .or(variable("HOME", ".cache/sassd"))
        };
        let Some(cache) = self.cache.clone().or_else(usual) else {
            refuse!("HOME is not set, so name a directory for the guests with --cache")
        };
        std::path::absolute(&cache).at(&cache)
    }

    fn check_share(&self) -> Result<Option<PathBuf>> {
        match &self.share {
            Some(share) if share.is_dir() => share.canonicalize().at(share).map(Some),
            Some(share) => refuse!("{share:?} is not a directory, so there is no folder to share"),
            None => Ok(None),
        }
    }

    /// What is quick to refuse comes before the guest is built.
    pub fn run(self) -> Result<ExitCode> {
        let work = tempfile::Builder::new().prefix("sassd-").tempdir().at(&std::env::temp_dir())?;
        let [scratch, adopted, own_shelf] =
            ["scratch.sassd", "kernel", "shelf"].map(|name| work.path().join(name));
        let (share, kernel, cache) =
            (self.check_share()?, Kernel::named(self.kernel.as_deref())?, self.cache()?);
        let script =
            self.script.as_deref().map(|it| Script::new(it, share.as_deref(), work.path()));
        let script = script.transpose()?;
        let options: ServerOptions = nested("serve", None, self.serve.as_deref())?;
        let has_scratch = self.create.is_some() || self.serve.is_some();
        if has_scratch {
            let mut create: CreateArgs = nested("create", Some(&scratch), self.create.as_deref())?;
            create.no_sync = true;
            create.run()?;
        }
        let recipe = Recipe::unpack(&cache)?;
        let tree = if let Kernel::Built(tree) = &kernel { Some(tree) } else { None };
        tree.map_or(Ok(()), |tree| {
            recipe.run("images/adopt-kernel.sh", &[tree], "boot that kernel")
        })?;
        let guest = Guest::build(&recipe, &kernel, &self.packages)?;
        tree.map_or(Ok(()), |tree| {
            recipe.run(
                "images/adopt-kernel.sh",
                &[tree, &guest.folder, &adopted],
                "boot that kernel",
            )
        })?;

        let mut fields: Vec<&[u8]> = vec![
            if share.is_some() { b"yes" } else { b"" },
            tree.map_or(b"", |it| it.as_os_str().as_bytes()),
        ];
        fields.extend(script.as_ref().map_or(vec![&b""[..]], |script| script.fields().into()));
        let has_terminal = script.is_none() && std::io::stdout().is_terminal();
        let job = Job::start(work.path(), &fields, has_terminal)?;
        let shelf = options.dir.as_ref().or(self.dir.as_ref()).unwrap_or(&own_shelf);
        let console = script
            .as_ref()
            .map(|_| NamedTempFile::with_prefix_in("console-", &cache).at(&cache))
            .transpose()?;
        let is_direct = tree.is_some() || script.is_some() || !self.append.is_empty();
        let parts = [
            Some(vec![recipe.path("qemu/launch.sh").into()]),
            Some(job.qemu_arguments()),
            Some(qemu::network(&std::path::absolute(shelf).at(shelf)?, &scratch)?),
            share.as_ref().map(|folder| qemu::share("share", folder, true)),
            tree.map(|tree| {
                [
                    qemu::share("kernel", tree, false),
                    qemu::share("modules", &adopted.join("modules"), false),
                ]
                .concat()
            }),
            is_direct.then(|| {
                qemu::kernel(
                    if tree.is_some() { &adopted } else { &guest.folder },
                    script.is_some(),
                    &self.append,
                )
            }),
            script
                .as_ref()
                .and_then(|it| it.copy_directory.as_ref())
                .map(|it| qemu::share("script", it, false)),
            Some(
                console
                    .as_ref()
                    .map_or_else(qemu::quiet_firmware, |file| qemu::console_in(file.path())),
            ),
            Some(self.qemu.clone()),
        ];
        let mut command =
            qemu_command(&parts.into_iter().flatten().flatten().collect::<Vec<_>>(), shelf)?;
        command.envs([recipe.variable()]).stdin(if script.is_some() {
            Stdio::null()
        } else {
            Stdio::inherit()
        });

        let root = if script.is_some() { guest.fresh_drive()? } else { guest.own_drive()? };
        let (ephemeral, no_sync) = (script.is_some(), options.open_options().no_sync);
        let mut drives = vec![(root, OpenOptions { ephemeral, no_sync, ..OpenOptions::default() })];
        // The scratch drive is deleted at exit, so syncing it would gain nothing.
        let scratch_options = OpenOptions { no_sync: true, ..options.open_options() };
        drives.extend(has_scratch.then_some((scratch, scratch_options)));
        let mut server =
            options.start_with(&drives, SocketConfig::Directory(shelf.clone(), options.hosts))?;
        if script.is_some() {
            server
                .stop_when_readable(job.limit(Duration::from_micros(self.timeout))?)
                .at(work.path())?;
        }
        let terminal = script.is_none().then(|| {
            eprintln!("sassd: booting the guest. Run poweroff there to exit, or press Ctrl-A and then X to force it.");
            SavedTerminal::new()
        });
        let status = serve_until_qemu_exits(&mut server, &mut command);
        drop(terminal);
        server.close()?;
        let outcome = job.finish();
        match console {
            Some(console) => verdict(outcome, status, console),
            None => status.map(exit_code),
        }
    }
}

/// The script's status, unless the guest has failed. Then its console is kept.
fn verdict(outcome: Outcome, qemu: Result<ExitStatus>, console: NamedTempFile) -> Result<ExitCode> {
    let text =
        String::from_utf8_lossy(&std::fs::read(console.path()).at(console.path())?).into_owned();
    let (status, what) = match outcome {
        _ if text.contains("Kernel panic - not syncing") => {
            (CRASHED, "the guest's kernel has panicked")
        }
        Outcome::Ended(status) => return Ok(status.into()),
        Outcome::TimedOut => (TIMED_OUT, "the guest has run out of time"),
        Outcome::Gone => {
            let error = match qemu {
                Ok(status) if status.success() => None,
                Ok(status) => Some(format!("QEMU has failed ({status})")),
                Err(error) => Some(escape_controls(&error.to_string())),
            };
            if let Some(error) = error {
                eprintln!("sassd: {error}, so the script has no result");
                return Ok(QEMU_FAILED.into());
            }
            (CRASHED, "the guest has stopped before its script finished")
        }
    };
    let (path, lines) = (console.path().to_owned(), text.lines().collect::<Vec<_>>());
    console.keep().at(&path)?;
    lines[lines.len().saturating_sub(CONSOLE_LINES)..]
        .iter()
        .for_each(|line| eprintln!("{}", escape_controls(line.trim_end())));
    eprintln!("sassd: {what}; its whole console log is in {path:?}");
    Ok(status.into())
}
