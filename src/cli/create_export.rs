//! The `create` and `export` subcommands, which copy a drive's data into and out of an image.

use std::path::PathBuf;

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use indicatif::{ProgressBar, ProgressStyle};

use super::{parse, print};
use crate::disk_formats::{ExportFormat, SourceFormat};
use crate::drive::{self, CreateOptions, Drive, ProgressCallback};
use crate::error::Result;
use crate::profile::personality::{Model, Personality};
use crate::scsi::protection::ProtectionType;

/// Runs `work` with a progress bar. The bar is shown only if stderr is a terminal.
pub fn with_progress(work: impl FnOnce(ProgressCallback) -> Result<()>) -> Result<()> {
    let style = |text| ProgressStyle::with_template(text).unwrap_or(ProgressStyle::default_bar());
    let bar = ProgressBar::no_length();
    let result = work(&|done, total| {
        if bar.length() != Some(total) {
            bar.set_style(style(match total {
                0 => "{spinner} {bytes}",
                _ => "{wide_bar} {bytes}/{total_bytes}",
            }));
            bar.set_length(total);
        }
        bar.set_position(done);
    });
    bar.finish_and_clear();
    result
}

/// A clap parser that accepts only the numbers in `choices`, and lists them in the help.
fn number_parser<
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
pub struct CreateArgs {
    /// The image file to create
    image: PathBuf,
    /// Emulate the drive that this built-in profile or profile file describes; other options override the profile
    #[arg(long, value_name = "NAME|FILE")]
    profile: Option<PathBuf>,
    /// The drive model, named by its capacity in GB [default: 400]
    #[arg(long, value_enum)]
    model: Option<Model>,
    /// The capacity, such as 64M or 10GB: at most the model's capacity, or up to 64 TiB with --profile
    #[arg(long, value_name = "SIZE", value_parser = parse::parse_size)]
    capacity: Option<u64>,
    /// Which commands and behavior the drive has [default: ssd400s]
    #[arg(long, value_enum)]
    personality: Option<Personality>,
    /// The logical block size; 4096 needs --personality standard [default: 512]
    #[arg(long, value_name = "BYTES", value_parser = number_parser::<u16>(&["512", "520", "528", "4096"]))]
    block_size: Option<u16>,
    /// The physical block size of a drive with 512-byte logical blocks; 4096 (512e) needs --personality standard [default: 512]
    #[arg(long, value_name = "BYTES", value_parser = number_parser::<u16>(&["512", "4096"]))]
    physical_block_size: Option<u16>,
    /// The T10 protection information (DIF) type; 0 is none, and 3 needs --personality standard [default: 0]
    #[arg(long, value_name = "TYPE", value_parser = number_parser::<u8>(&["0", "1", "2", "3"]).try_map(ProtectionType::try_from))]
    protection: Option<ProtectionType>,
    /// The SPC version that INQUIRY reports; 5 lets Linux use command duration limits, and needs --personality standard [default: 4]
    #[arg(long, value_name = "VERSION", value_parser = number_parser::<u8>(&["4", "5"]))]
    spc: Option<u8>,
    /// Import this disk image (- for stdin): raw, qcow2, VMDK, VDI, VHD or VHDX,
    /// optionally compressed with gzip, xz, zstd or bzip2
    #[arg(long, value_name = "FILE")]
    from: Option<PathBuf>,
    /// The format of the --from image
    #[arg(long, value_name = "FORMAT", value_enum, default_value = "auto", requires = "from")]
    from_format: SourceFormat,
    /// Allow the --from image to use this backing, data or extent file, or any file in this directory; may be repeated
    #[arg(long, value_name = "PATH", requires = "from")]
    allow: Vec<PathBuf>,
    /// The serial number, up to 8 characters [default: random]
    #[arg(long, value_name = "S")]
    serial: Option<String>,
    /// The vendor that INQUIRY reports, up to 8 characters
    #[arg(long, value_name = "S")]
    vendor: Option<String>,
    /// The product that INQUIRY reports, up to 16 characters
    #[arg(long, value_name = "S")]
    product: Option<String>,
    /// The firmware revision that INQUIRY reports, up to 4 characters
    #[arg(long, value_name = "S")]
    revision: Option<String>,
    /// Do not sync the new image to the host machine's disk
    #[arg(long)]
    pub no_sync: bool,
}

impl CreateArgs {
    pub fn run(self) -> Result<()> {
        // The profile keys that these options override, and whether the user gave each option.
        let override_keys = [
            ("model", self.model.is_some()),
            ("base", self.personality.is_some()),
            ("physical-block-size", self.physical_block_size.is_some()),
            ("protection", self.protection.is_some()),
            ("spc", self.spc.is_some()),
        ];
        let options = CreateOptions {
            profile: self.profile,
            explicit_keys: override_keys
                .into_iter()
                .filter_map(|(key, is_given)| is_given.then_some(key))
                .collect(),
            model: self.model.unwrap_or_default(),
            capacity: self.capacity,
            personality: self.personality.unwrap_or_default(),
            block_size: self.block_size,
            large_physical_blocks: self.physical_block_size == Some(4096),
            protection: self.protection.unwrap_or_default(),
            claims_spc5: self.spc == Some(5),
            from: self.from,
            from_format: self.from_format,
            allow: self.allow,
            serial: self.serial,
            vendor: self.vendor,
            product: self.product,
            revision: self.revision,
            no_sync: self.no_sync,
        };
        with_progress(|progress| {
            Drive::create_with_callbacks(&self.image, &options, progress, &print::warning)
        })
    }
}

#[derive(Args)]
pub struct ExportArgs {
    /// The drive's image file
    image: PathBuf,
    /// The file to create, or - for stdout
    file: PathBuf,
    /// The output format; the file name's extension is ignored
    #[arg(long, value_enum, default_value = "raw")]
    format: ExportFormat,
    /// Export this snapshot instead of the drive's current data
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
}

impl ExportArgs {
    pub fn run(self) -> Result<()> {
        super::images::suggest_stopping_server(with_progress(|progress| {
            drive::export(&self.image, &self.file, self.format, self.snapshot.as_deref(), progress)
        }))
    }
}
