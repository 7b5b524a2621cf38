//! The `sassd` command line. Each subcommand parses its arguments, calls the library and prints the result.
//!
//! In this directory, the doc comments on types that derive clap's traits are the `--help` text.

mod create_export;
mod ctl;
mod fault;
mod images;
mod iscsi;
mod logging;
mod parse;
mod print;
mod profile;
mod qemu;
mod saved_terminal;
mod serve;
mod server_dir;
mod top;
mod vm;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::error::{AtPath, Error, ErrorKind, Result};

/// Emulate a dual-port SAS SSD for QEMU guests and iSCSI initiators, stored in one sparse file
#[derive(Parser)]
#[command(
    name = "sassd",
    version,
    arg_required_else_help = true,
    args_conflicts_with_subcommands = true
)]
#[command(
    after_help = "Example:\n  sassd create disk.sassd\n  sassd run disk.sassd -- qemu-system-x86_64 -cdrom installer.iso"
)]
struct Cli {
    /// Print the vhost-user back end's capabilities as JSON, and exit
    #[arg(long)]
    print_capabilities: bool,
    #[command(subcommand)]
    command: Option<CliCommand>,
}

#[derive(Subcommand)]
enum CliCommand {
    /// Create a new drive image, empty or from an existing disk image
    #[command(
        after_help = "Example:\n  sassd create disk.sassd --model 100 --from debian.qcow2\n  sassd create disk.sassd --from vm/disk.vmdk --allow vm"
    )]
    Create(create_export::CreateArgs),
    /// Serve drives on vhost-user sockets, and optionally over iSCSI (runs in the foreground)
    #[command(after_help = "Example:\n  sassd serve disk.sassd --dir shelf --hosts 2")]
    Serve(serve::ServeArgs),
    /// Start QEMU with the drives attached, and serve them until QEMU exits
    #[command(
        after_help = "Example:\n  sassd run disk.sassd --dir shelf -- qemu-system-x86_64 -m 2G -nographic"
    )]
    Run(serve::RunArgs),
    /// Boot a ready-made Linux guest from an emulated drive, and open a shell or run a script
    #[command(
        after_help = "Example:\n  sassd vm\n  sassd vm --kernel ~/linux --share . --script ./test.sh"
    )]
    Vm(vm::VmArgs),
    /// Forward one `ctl` command from a guest to the server (used internally by `sassd vm`)
    #[command(hide = true, after_help = "Example:\n  sassd relay shelf scratch.sassd")]
    Relay(vm::RelayArgs),
    /// Print the QEMU arguments that attach a VM to a running server
    #[command(
        after_help = "Example:\n  qemu-system-x86_64 $(sassd qemu-args --dir shelf --memory 2G)"
    )]
    QemuArgs(qemu::QemuArgs),
    /// Show an image's identity, capacity and health
    #[command(after_help = "Example:\n  sassd info disk.sassd --json")]
    Info(images::InspectArgs),
    /// Check an image's metadata for damage, and optionally repair it
    #[command(after_help = "Example:\n  sassd check disk.sassd\n  sassd check disk.sassd --repair")]
    Check(images::CheckArgs),
    /// Export a drive's data as raw or qcow2, to a new file or to stdout
    #[command(
        after_help = "Example:\n  sassd export disk.sassd disk.raw --snapshot clean\n  sassd export disk.sassd - --format qcow2 > disk.qcow2"
    )]
    Export(create_export::ExportArgs),
    /// Manage the snapshots of an image that is not in use (for a running drive, use `ctl snapshot`)
    #[command(subcommand, after_help = "Example:\n  sassd snapshot create disk.sassd clean")]
    Snapshot(images::SnapshotCommand),
    /// List, show, capture or import profiles (TOML files that describe a drive model)
    #[command(subcommand, after_help = "Example:\n  sassd profile show standard")]
    Profile(profile::ProfileCommand),
    /// Control a running server: inject faults, take ports down, cut power, take snapshots
    #[command(after_help = "Example:\n  sassd ctl --dir shelf port a down")]
    Ctl(ctl::CtlArgs),
    /// Show live activity of a running server's drives
    #[command(after_help = "Example:\n  sassd top --dir shelf")]
    Top(top::TopArgs),
    /// Create a firmware (microcode) file that an initiator can download with WRITE BUFFER
    #[command(after_help = "Example:\n  sassd microcode A120.bin --revision A120")]
    Microcode(images::MicrocodeArgs),
    /// Print a shell completion script
    #[command(
        after_help = "Example:\n  sassd completions bash > ~/.local/share/bash-completion/completions/sassd"
    )]
    Completions {
        /// The shell to print the script for
        shell: clap_complete::Shell,
    },
    /// Print the manual page, or write the pages of all subcommands to a directory
    #[command(after_help = "Example:\n  sassd man --dir ~/.local/share/man/man1")]
    Man {
        /// Write all the pages to this directory
        #[arg(long)]
        dir: Option<PathBuf>,
    },
}

/// Runs the `sassd` program.
pub fn main() -> ExitCode {
    // The vhost-user conventions for back-end programs say that --print-capabilities ignores all other options.
    // Arguments after `--` belong to QEMU.
    let mut own_args = std::env::args_os().skip(1).take_while(|arg| arg != "--");
    let command =
        if own_args.any(|arg| arg == "--print-capabilities") { None } else { Cli::parse().command };
    logging::init();
    // With a handler for SIGXFSZ, a write beyond the file size limit fails with EFBIG instead of killing the
    // process.
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, std::sync::Arc::default());
    match command.map_or_else(print_capabilities, dispatch) {
        Ok(code) => code,
        // The reader of stdout has exited, as in `sassd ... | head`. That is not a failure.
        Err(Error::File { path, source })
            if path == print::stdout_path() && source.kind() == std::io::ErrorKind::BrokenPipe =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let _ = std::io::Write::write_all(
                &mut std::io::stderr(),
                format!(
                    "sassd: {}{}\n",
                    crate::terminal::escape_controls(&error.to_string()),
                    repair_hint(&error)
                )
                .as_bytes(),
            );
            ExitCode::FAILURE
        }
    }
}

/// Returns the advice to append to the error's message if `sassd check --repair` can help.
fn repair_hint(error: &Error) -> &'static str {
    match error.kind() {
        ErrorKind::Damaged => "; run `sassd check --repair` on it to recover as much as possible",
        _ => "",
    }
}

fn print_capabilities() -> Result<ExitCode> {
    print::json(&serde_json::json!({ "type": "scsi", "features": [] })).map(|()| ExitCode::SUCCESS)
}

fn dispatch(command: CliCommand) -> Result<ExitCode> {
    match command {
        CliCommand::Run(run) => return run.run(),
        CliCommand::Vm(vm) => return vm.run(),
        CliCommand::Relay(relay) => relay.run()?,

        CliCommand::Serve(serve) => serve.run()?,
        CliCommand::Create(create) => create.run()?,
        CliCommand::QemuArgs(arguments) => arguments.run()?,
        CliCommand::Info(inspect) => inspect.info()?,
        CliCommand::Check(check) => check.run()?,
        CliCommand::Export(export) => export.run()?,
        CliCommand::Snapshot(snapshot) => snapshot.run()?,
        CliCommand::Ctl(ctl) => ctl.run()?,
        CliCommand::Top(top) => top.run()?,
        CliCommand::Profile(profile) => profile.run()?,
        CliCommand::Microcode(microcode) => microcode.run()?,
        CliCommand::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "sassd", &mut script);
            print::bytes(&script)?;
        }
        CliCommand::Man { dir: Some(dir) } => {
            std::fs::create_dir_all(&dir)
                .and_then(|()| clap_mangen::generate_to(Cli::command(), &dir))
                .at(&dir)?;
        }
        CliCommand::Man { dir: None } => clap_mangen::Man::new(Cli::command())
            .render(&mut std::io::stdout())
            .at(print::stdout_path())?,
    }
    Ok(ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks that the command and all its subcommands have examples in their help, and that the examples parse.
    fn check_examples(command: &clap::Command) {
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        assert!(help.starts_with("Example:\n"), "{} has no example", command.get_name());
        for example in help.lines().filter(|line| line.starts_with("  sassd ")) {
            let words = example.split_whitespace().take_while(|arg| *arg != ">");
            Cli::try_parse_from(words).unwrap_or_else(|error| panic!("{example}: {error}"));
        }
        command.get_subcommands().for_each(check_examples);
    }

    #[test]
    fn every_help_has_an_example_that_parses() {
        Cli::command().debug_assert();
        check_examples(&Cli::command());
    }
}
