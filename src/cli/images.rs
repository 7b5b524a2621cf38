//! The subcommands that work on images.

use std::io::Write;
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};

use super::{print, values};
use crate::drive;
use crate::error::{AtPath, Error, Result, refuse};

/// Names the command that does the same for an image that is being served.
fn or_ctl<T>(result: Result<T>, command: &str) -> Result<T> {
    match result {
        Err(error @ Error::InUse(_)) => {
            refuse!("{error}; if it is being served, use `sassd ctl --dir DIR {command}`")
        }
        result => result,
    }
}

#[derive(Args)]
pub struct Inspect {
    /// The image
    image: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Inspect {
    pub fn info(self) -> Result<()> {
        let info = or_ctl(drive::info(&self.image), "status")?;
        if self.json { print::json(&info) } else { print::info(&info) }
    }

    pub fn check(self) -> Result<()> {
        let (problems, image) = (drive::check(&self.image)?, &self.image);
        let printed = if self.json {
            let name = image.to_string_lossy();
            print::json(
                &serde_json::json!({ "image": name, "sound": problems.is_empty(), "problems": problems }),
            )
        } else if problems.is_empty() {
            print::line(&format!("{image:?} is sound"))
        } else {
            problems.iter().try_for_each(|problem| print::line(&format!("{image:?} {problem}")))
        };
        match problems.first() {
            Some(problem) => Err(Error::BadImage { path: self.image, problem: problem.clone() }),
            None => printed,
        }
    }
}

#[derive(Args)]
pub struct Named {
    /// The image
    image: PathBuf,
    /// The snapshot
    name: String,
}

#[derive(Subcommand)]
pub enum Snapshot {
    /// Keep the whole drive as it is now
    #[command(after_help = "Example:\n  sassd snapshot create disk.sassd clean")]
    Create(Named),
    /// Make the drive what it was in a snapshot
    #[command(after_help = "Example:\n  sassd snapshot revert disk.sassd clean")]
    Revert(Named),
    /// Delete a snapshot, and give back its space
    #[command(after_help = "Example:\n  sassd snapshot delete disk.sassd clean")]
    Delete(Named),
    /// List the snapshots, oldest first
    #[command(after_help = "Example:\n  sassd snapshot list disk.sassd")]
    List(Inspect),
}

impl Snapshot {
    pub fn run(self) -> Result<()> {
        let (Named { image, name }, verb, change): (_, _, fn(&Path, &str) -> Result<()>) =
            match self {
                Self::Create(named) => (named, "create", drive::create_snapshot),
                Self::Revert(named) => (named, "revert", drive::revert_snapshot),
                Self::Delete(named) => (named, "delete", drive::delete_snapshot),
                Self::List(Inspect { image, json }) => {
                    return print::snapshots(
                        &or_ctl(drive::snapshots(&image), "snapshot list")?,
                        json,
                    );
                }
            };
        or_ctl(change(&image, &name), &format!("snapshot {verb} NAME"))
    }
}

#[derive(Args)]
pub struct Microcode {
    /// The file to make
    file: PathBuf,
    /// The revision that the drive then reports, up to 4 characters
    #[arg(long, value_name = "S")]
    revision: String,
    /// Its size, a multiple of 4 KiB up to 8 MiB
    #[arg(long, default_value = "64K", value_parser = values::size)]
    size: u64,
}

impl Microcode {
    pub fn run(self) -> Result<()> {
        let container = drive::build_microcode(&self.revision, self.size)?;
        crate::new_file::write_new(&self.file, |mut file| file.write_all(&container).at(&self.file))
    }
}
