//! The options of `sassd vm`, and its main function: builds the guest, starts the server and runs QEMU.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{ExitCode, ExitStatus, Stdio};
use std::time::Duration;

use clap::Args;
use tempfile::NamedTempFile;

use super::build_scripts::BuildScripts;
use super::channel::{GuestChannel, ScriptOutcome};
use super::guest::{Guest, Kernel};
use super::qemu;
use super::script::GuestScript;
use crate::cli::create_export::CreateArgs;
use crate::cli::parse;
use crate::cli::saved_terminal::SavedTerminal;
use crate::cli::serve::{ServerOptions, exit_code, qemu_command, serve_until_qemu_exits};
use crate::error::{AtPath, Result, refuse};
use crate::server::SocketConfig;
use crate::tasks::manager::OpenOptions;
use crate::terminal::escape_controls;

// Exit codes for a script that gave no result. `git bisect run` treats 123 and 124 as a bad commit, and skips the
// commit for 125.
const EXIT_CRASHED: u8 = 123;
/// The same code as `timeout` uses.
const EXIT_TIMED_OUT: u8 = 124;
const EXIT_QEMU_FAILED: u8 = 125;
/// How many of the console's last lines are printed when the guest fails.
const CONSOLE_TAIL_LINES: usize = 25;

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

/// Parses the value of `--create` or `--serve` as the options of the subcommand `name`. The value is split as a
/// shell would split it.
fn parse_nested_options<T: Args>(
    name: &'static str,
    image: Option<&Path>,
    options: Option<&str>,
) -> Result<T> {
    let Some(args) = shlex::split(options.unwrap_or_default()) else {
        refuse!("the options for {name} have an unclosed quote")
    };
    let args: Vec<OsString> =
        image.map(Into::into).into_iter().chain(args.into_iter().map(Into::into)).collect();
    parse::subcommand_args(name, &args).or_else(|error| {
        refuse!(
            "in the options for {name}: {}",
            error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ")
        )
    })
}

impl VmArgs {
    fn cache_dir(&self) -> Result<PathBuf> {
        let env_path = |name, rest| {
            std::env::var_os(name)
                .filter(|value| !value.is_empty())
                .map(|value| Path::new(&value).join(rest))
        };
        let default_dir = || {
            env_path("SASSD_BUILD", "")
                .or(env_path("XDG_CACHE_HOME", "sassd"))
                .or(env_path("HOME", ".cache/sassd"))
        };
        let Some(cache) = self.cache.clone().or_else(default_dir) else {
            refuse!("HOME is not set, so name a directory for the guests with --cache")
        };
        std::path::absolute(&cache).at(&cache)
    }

    fn shared_dir(&self) -> Result<Option<PathBuf>> {
        match &self.share {
            Some(share) if share.is_dir() => share.canonicalize().at(share).map(Some),
            Some(share) => refuse!("{share:?} is not a directory, so there is no folder to share"),
            None => Ok(None),
        }
    }

    /// Checks the options before it builds the guest, because the build can take minutes.
    pub fn run(self) -> Result<ExitCode> {
        let work_dir =
            tempfile::Builder::new().prefix("sassd-").tempdir().at(&std::env::temp_dir())?;
        let [scratch, kernel_boot_dir, default_socket_dir] =
            ["scratch.sassd", "kernel", "shelf"].map(|name| work_dir.path().join(name));
        let (share, kernel, cache) =
            (self.shared_dir()?, Kernel::from_option(self.kernel.as_deref())?, self.cache_dir()?);
        let script = self
            .script
            .as_deref()
            .map(|command| GuestScript::new(command, share.as_deref(), work_dir.path()));
        let script = script.transpose()?;
        let options: ServerOptions = parse_nested_options("serve", None, self.serve.as_deref())?;
        let has_scratch = self.create.is_some() || self.serve.is_some();
        if has_scratch {
            let mut create: CreateArgs =
                parse_nested_options("create", Some(&scratch), self.create.as_deref())?;
            create.no_sync = true;
            create.run()?;
        }
        let build_scripts = BuildScripts::unpack(&cache)?;
        // The first run of adopt-kernel.sh only checks the tree. The second needs the built guest.
        let kernel_tree =
            if let Kernel::BuildTree(kernel_tree) = &kernel { Some(kernel_tree) } else { None };
        kernel_tree.map_or(Ok(()), |kernel_tree| {
            build_scripts.run("images/adopt-kernel.sh", &[kernel_tree], "boot that kernel")
        })?;
        let guest = Guest::build(&build_scripts, &kernel, &self.packages)?;
        kernel_tree.map_or(Ok(()), |kernel_tree| {
            build_scripts.run(
                "images/adopt-kernel.sh",
                &[kernel_tree, &guest.directory, &kernel_boot_dir],
                "boot that kernel",
            )
        })?;

        let mut fields: Vec<&[u8]> = vec![
            if share.is_some() { b"yes" } else { b"" },
            kernel_tree.map_or(b"", |kernel_tree| kernel_tree.as_os_str().as_bytes()),
        ];
        fields.extend(script.as_ref().map_or(vec![&b""[..]], |script| script.fields().into()));
        let has_terminal = script.is_none() && std::io::stdout().is_terminal();
        let channel = GuestChannel::start(work_dir.path(), &fields, has_terminal)?;
        let socket_dir = options.dir.as_ref().or(self.dir.as_ref()).unwrap_or(&default_socket_dir);
        let console = script
            .as_ref()
            .map(|_| NamedTempFile::with_prefix_in("console-", &cache).at(&cache))
            .transpose()?;
        let is_direct_boot = kernel_tree.is_some() || script.is_some() || !self.append.is_empty();
        let qemu_args = [
            Some(vec![build_scripts.path("qemu/launch.sh").into()]),
            Some(channel.qemu_arguments()),
            Some(qemu::network(&std::path::absolute(socket_dir).at(socket_dir)?, &scratch)?),
            share.as_ref().map(|directory| qemu::share("share", directory, true)),
            kernel_tree.map(|kernel_tree| {
                [
                    qemu::share("kernel", kernel_tree, false),
                    qemu::share("modules", &kernel_boot_dir.join("modules"), false),
                ]
                .concat()
            }),
            is_direct_boot.then(|| {
                qemu::kernel(
                    if kernel_tree.is_some() { &kernel_boot_dir } else { &guest.directory },
                    script.is_some(),
                    &self.append,
                )
            }),
            script
                .as_ref()
                .and_then(|script| script.copy_directory.as_ref())
                .map(|directory| qemu::share("script", directory, false)),
            Some(
                console
                    .as_ref()
                    .map_or_else(qemu::quiet_firmware, |file| qemu::console_to_file(file.path())),
            ),
            Some(self.qemu.clone()),
        ];
        let mut command = qemu_command(
            &qemu_args.into_iter().flatten().flatten().collect::<Vec<_>>(),
            socket_dir,
        )?;
        command.envs([build_scripts.cache_env_var()]).stdin(if script.is_some() {
            Stdio::null()
        } else {
            Stdio::inherit()
        });

        let root_drive =
            if script.is_some() { guest.pristine_drive()? } else { guest.persistent_drive()? };
        let (ephemeral, no_sync) = (script.is_some(), options.open_options().no_sync);
        let mut drives =
            vec![(root_drive, OpenOptions { ephemeral, no_sync, ..OpenOptions::default() })];
        // The scratch drive is deleted at exit, so syncing it would gain nothing.
        let scratch_options = OpenOptions { no_sync: true, ..options.open_options() };
        drives.extend(has_scratch.then_some((scratch, scratch_options)));
        let mut server = options
            .start_with(&drives, SocketConfig::Directory(socket_dir.clone(), options.hosts))?;
        if script.is_some() {
            server
                .stop_when_readable(channel.start_timeout(Duration::from_micros(self.timeout))?)
                .at(work_dir.path())?;
        }
        let terminal = script.is_none().then(|| {
            eprintln!("sassd: booting the guest. Run poweroff there to exit, or press Ctrl-A and then X to force it.");
            SavedTerminal::new()
        });
        let status = serve_until_qemu_exits(&mut server, &mut command);
        drop(terminal);
        server.close()?;
        let outcome = channel.finish();
        match console {
            Some(console) => script_exit_code(outcome, status, console),
            None => status.map(exit_code),
        }
    }
}

/// Returns the script's exit status. If the guest crashed or timed out instead, prints the end of the console log,
/// keeps the log file, and returns one of the `EXIT_` codes.
fn script_exit_code(
    outcome: ScriptOutcome,
    qemu: Result<ExitStatus>,
    console: NamedTempFile,
) -> Result<ExitCode> {
    let text =
        String::from_utf8_lossy(&std::fs::read(console.path()).at(console.path())?).into_owned();
    let (status, reason) = match outcome {
        _ if text.contains("Kernel panic - not syncing") => {
            (EXIT_CRASHED, "the guest's kernel has panicked")
        }
        ScriptOutcome::Exited(status) => return Ok(status.into()),
        ScriptOutcome::TimedOut => (EXIT_TIMED_OUT, "the guest has run out of time"),
        ScriptOutcome::GuestStopped => {
            let error = match qemu {
                Ok(status) if status.success() => None,
                Ok(status) => Some(format!("QEMU has failed ({status})")),
                Err(error) => Some(escape_controls(&error.to_string())),
            };
            if let Some(error) = error {
                eprintln!("sassd: {error}, so the script has no result");
                return Ok(EXIT_QEMU_FAILED.into());
            }
            (EXIT_CRASHED, "the guest has stopped before its script finished")
        }
    };
    let (path, lines) = (console.path().to_owned(), text.lines().collect::<Vec<_>>());
    console.keep().at(&path)?;
    lines[lines.len().saturating_sub(CONSOLE_TAIL_LINES)..]
        .iter()
        .for_each(|line| eprintln!("{}", escape_controls(line.trim_end())));
    eprintln!("sassd: {reason}; its whole console log is in {path:?}");
    Ok(status.into())
}
