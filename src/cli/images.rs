//! The subcommands that work on images.

use std::io::Write;
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};
use indicatif::{ProgressBar, ProgressStyle};

use super::{print, values};
use crate::drive::{self, CreateOptions, Drive, Model, OpenOptions, Personality, Progress};
use crate::error::{AtPath, Error, Result, refuse};
use crate::scsi::protection::Protection;

/// Runs `work` under a progress bar, which shows only on a terminal.
fn with_progress(work: impl FnOnce(Progress) -> Result<()>) -> Result<()> {
    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}");
    let bar = ProgressBar::no_length().with_style(style.unwrap_or(ProgressStyle::default_bar()));
    let result = work(&|done, total| {
        bar.set_length(total);
        bar.set_position(done);
    });
    bar.finish_and_clear();
    result
}

/// Names the command that does the same for an image that is being served.
fn or_ctl<T>(result: Result<T>, command: &str) -> Result<T> {
    match result {
        Err(error @ Error::InUse(_)) => {
            refuse!("{error}; if it is being served, use `sassd ctl --dir DIR {command}`")
        }
        result => result,
    }
}

fn numbers<
    T: std::str::FromStr<Err: std::error::Error + Send + Sync + 'static>
        + Clone
        + Send
        + Sync
        + 'static,
>(
    choices: &'static [&'static str],
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(choices).try_map(|text| text.parse::<T>())
}

#[derive(Args)]
pub struct Create {
    /// The image to make
    image: PathBuf,
    /// The model, by its gigabytes
    #[arg(long, value_enum, default_value = "400")]
    model: Model,
    /// Make a smaller drive of the same design
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    capacity: Option<u64>,
    /// How the drive behaves
    #[arg(long, value_enum, default_value = "ssd400s")]
    personality: Personality,
    /// The bytes in a logical block; 4096 needs personality standard
    #[arg(long, value_name = "BYTES", default_value = "512", value_parser = numbers::<u16>(&["512", "520", "528", "4096"]))]
    block_size: u16,
    /// The bytes in the physical block under 512-byte blocks; 4096 needs personality standard
    #[arg(long, value_name = "BYTES", default_value = "512", value_parser = numbers::<u16>(&["512", "4096"]))]
    physical_block_size: u16,
    /// The protection type; 3 needs personality standard
    #[arg(long, value_name = "TYPE", default_value = "0", value_parser = numbers::<u8>(&["0", "1", "2", "3"]).try_map(Protection::try_from))]
    protection: Protection,
    /// Copy a raw disk image onto the drive
    #[arg(long, value_name = "RAW")]
    from: Option<PathBuf>,
    /// The serial number, up to 8 characters [default: random]
    #[arg(long, value_name = "S")]
    serial: Option<String>,
    /// The vendor in INQUIRY, up to 8 characters
    #[arg(long, value_name = "S")]
    vendor: Option<String>,
    /// The product in INQUIRY, up to 16 characters
    #[arg(long, value_name = "S")]
    product: Option<String>,
    /// The revision in INQUIRY, up to 4 characters
    #[arg(long, value_name = "S")]
    revision: Option<String>,
}

impl Create {
    pub fn run(self) -> Result<()> {
        let options = CreateOptions {
            model: self.model,
            capacity: self.capacity,
            personality: self.personality,
            block_size: Some(self.block_size),
            large_physical_blocks: self.physical_block_size == 4096,
            protection: self.protection,
            from: self.from,
            serial: self.serial,
            vendor: self.vendor,
            product: self.product,
            revision: self.revision,
        };
        with_progress(|progress| Drive::create_showing(&self.image, &options, progress))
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
pub struct Export {
    /// The image
    image: PathBuf,
    /// The raw file to make
    raw: PathBuf,
    /// Export this snapshot
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
}

impl Export {
    pub fn run(self) -> Result<()> {
        with_progress(|progress| {
            drive::export(&self.image, &self.raw, self.snapshot.as_deref(), progress)
        })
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
        let (Named { image, name }, verb, change): (_, _, fn(&Drive, &str) -> Result<()>) =
            match self {
                Self::Create(named) => (named, "create", Drive::create_snapshot),
                Self::Revert(named) => (named, "revert", Drive::revert_snapshot),
                Self::Delete(named) => (named, "delete", Drive::delete_snapshot),
                Self::List(Inspect { image, json }) => {
                    return print::snapshots(
                        &or_ctl(drive::info(&image), "snapshot list")?.snapshots,
                        json,
                    );
                }
            };
        let drive = or_ctl(
            Drive::open_unpowered(&image, &OpenOptions::default()),
            &format!("snapshot {verb} NAME"),
        )?;
        change(&drive, &name)?;
        drive.close()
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
