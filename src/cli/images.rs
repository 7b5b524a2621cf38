//! The subcommands that work on files without a server: `info`, `check`, `snapshot` and `microcode`.

use std::io::Write;
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use serde_json::json;

use super::{parse, print};
use crate::drive;
use crate::error::{AtPath, Error, Result, refuse};
use crate::image::repair::{DataLoss, RepairReport};

/// If the image is in use, adds to the error the `sassd ctl` command that does the same on a running drive.
fn suggest_ctl<T>(result: Result<T>, command: &str) -> Result<T> {
    match result {
        Err(error @ Error::InUse(_)) => {
            refuse!("{error}; if a sassd server has it open, use `sassd ctl --dir DIR {command}`")
        }
        result => result,
    }
}

/// If the image is in use, adds to the error how to release it. For operations that `sassd ctl` does not have.
pub fn suggest_stopping_server<T>(result: Result<T>) -> Result<T> {
    match result {
        Err(error @ Error::InUse(_)) => refuse!(
            "{error}; if a sassd server has it open, stop the server, or unplug the drive with `sassd ctl drive remove`"
        ),
        result => result,
    }
}

#[derive(Args)]
pub struct InspectArgs {
    /// The drive's image file
    image: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl InspectArgs {
    pub fn info(self) -> Result<()> {
        let info = suggest_ctl(drive::info(&self.image), "status")?;
        if self.json { print::json(&info) } else { print::info(&info) }
    }
}

#[derive(Args)]
pub struct CheckArgs {
    #[command(flatten)]
    inspect: InspectArgs,
    /// Repair a damaged image in place, and report any data that was lost
    #[arg(long)]
    repair: bool,
}

impl CheckArgs {
    pub fn run(self) -> Result<()> {
        let InspectArgs { image, json } = self.inspect;
        let problems_found = suggest_stopping_server(drive::check(&image))?;
        let report =
            if self.repair && !problems_found.is_empty() { drive::repair(&image)? } else { None };
        let problems_left = match report {
            // Do not return early if this check fails: the user must still see which data the repair lost.
            Some(_) => drive::check(&image)
                .unwrap_or_else(|error| vec![format!("cannot be checked: {error}")]),
            None => problems_found.clone(),
        };
        let printed = if json {
            let mut output = json!({ "image": image.to_string_lossy(), "sound": problems_left.is_empty(), "problems": problems_left });
            if self.repair {
                let RepairReport { repaired, lost, lost_and_found } = report.unwrap_or_default();
                (output["found"], output["mended"]) = (json!(problems_found), json!(repaired));
                (output["lost"], output["kept"]) = (json!(lost), json!(lost_and_found));
            }
            print::json(&output)
        } else {
            describe_check(&image, &problems_found, report, problems_left.is_empty())
                .iter()
                .try_for_each(|line| print::line(line))
        };
        match problems_left.into_iter().next() {
            Some(problem) if self.repair => refuse!("{image:?} {problem}; it cannot be repaired"),
            Some(problem) => Err(Error::BadImage { path: image, problem }),
            None => printed,
        }
    }
}

/// Returns the lines that `check` prints without `--json`.
fn describe_check(
    image: &Path,
    problems_found: &[String],
    report: Option<RepairReport>,
    is_valid: bool,
) -> Vec<String> {
    let mut lines: Vec<String> =
        problems_found.iter().map(|problem| format!("{image:?} {problem}")).collect();
    let outcome = match &report {
        Some(RepairReport { lost, .. }) if lost.is_empty() => " again, and nothing was lost",
        Some(_) => " again",
        None => "",
    };
    let RepairReport { repaired, lost, lost_and_found } = report.unwrap_or_default();
    lines.extend(repaired.iter().map(|repair| format!("repaired: {repair}")));
    lines.extend(lost.iter().map(DataLoss::to_string));
    lines.extend(lost_and_found.iter().map(|name| {
        format!("kept: snapshot {name:?} holds recovered data whose LBAs are unknown")
    }));
    lines.extend(is_valid.then(|| format!("{image:?} is valid{outcome}")));
    lines
}

#[derive(Args)]
pub struct SnapshotArgs {
    /// The drive's image file
    image: PathBuf,
    /// The snapshot's name
    name: String,
}

#[derive(Subcommand)]
pub enum SnapshotCommand {
    /// Take a snapshot of the drive's data and saved state
    #[command(after_help = "Example:\n  sassd snapshot create disk.sassd clean")]
    Create(SnapshotArgs),
    /// Revert the drive to a snapshot, discarding its current data and state
    #[command(after_help = "Example:\n  sassd snapshot revert disk.sassd clean")]
    Revert(SnapshotArgs),
    /// Delete a snapshot and free its space
    #[command(after_help = "Example:\n  sassd snapshot delete disk.sassd clean")]
    Delete(SnapshotArgs),
    /// List the snapshots, oldest first
    #[command(after_help = "Example:\n  sassd snapshot list disk.sassd")]
    List(InspectArgs),
}

impl SnapshotCommand {
    pub fn run(self) -> Result<()> {
        let (SnapshotArgs { image, name }, verb, operation): (_, _, fn(&Path, &str) -> Result<()>) =
            match self {
                Self::Create(args) => (args, "create", drive::create_snapshot),
                Self::Revert(args) => (args, "revert", drive::revert_snapshot),
                Self::Delete(args) => (args, "delete", drive::delete_snapshot),
                Self::List(InspectArgs { image, json }) => {
                    return print::snapshots(
                        &suggest_ctl(drive::snapshots(&image), "snapshot list")?,
                        json,
                    );
                }
            };
        suggest_ctl(operation(&image, &name), &format!("snapshot {verb} NAME"))
    }
}

#[derive(Args)]
pub struct MicrocodeArgs {
    /// The file to create
    file: PathBuf,
    /// The firmware revision that the drive reports after activation, up to 4 characters
    #[arg(long, value_name = "S")]
    revision: String,
    /// The file's size: a multiple of 4 KiB, up to 8 MiB
    #[arg(long, default_value = "64K", value_parser = parse::parse_size)]
    size: u64,
}

impl MicrocodeArgs {
    pub fn run(self) -> Result<()> {
        let container = crate::state::microcode::build_container(&self.revision, self.size)?;
        crate::new_file::write_new(&self.file, true, |mut file| {
            file.write_all(&container).at(&self.file)
        })
    }
}
