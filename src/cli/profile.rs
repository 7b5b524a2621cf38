//! The `profile` subcommand, which lists, shows, captures and imports drive profiles.

use std::path::PathBuf;

use clap::builder::PossibleValuesParser;
use clap::{Args, Subcommand};

use super::print;
use crate::capture::{self, DriveResponses, SgDevice};
use crate::drive;
use crate::error::{Error, Result, refuse};
use crate::profile::built_in::{self, BUILT_IN};
use crate::profile::text;

#[derive(Subcommand)]
pub enum ProfileCommand {
    /// List the built-in profiles
    #[command(after_help = "Example:\n  sassd profile list")]
    List,
    /// Print a built-in profile, or the profile that recreates an image's drive
    #[command(after_help = "Example:\n  sassd profile show standard > mine.toml")]
    Show {
        /// The name of a built-in profile, or an image file
        #[arg(value_name = "NAME|IMAGE")]
        which: PathBuf,
    },
    /// Query a real drive with read-only commands, and print its profile
    #[command(after_help = "Example:\n  sassd profile capture /dev/sg1 > mine.toml")]
    Capture {
        /// The drive, such as /dev/sg1 or /dev/sdb
        device: PathBuf,
        #[command(flatten)]
        base: BaseProfileArg,
    },
    /// Convert the hex output of sg_inq, sg_vpd, sg_logs, sg_modes and sg_readcap to a profile, and print it
    #[command(after_help = "Example:\n  sassd profile import bug-report.txt > theirs.toml")]
    Import {
        /// Files that contain the hex output (other text is ignored), or - for stdin
        #[arg(value_name = "FILE", required = true)]
        files: Vec<PathBuf>,
        #[command(flatten)]
        base: BaseProfileArg,
    },
}

#[derive(Args)]
pub struct BaseProfileArg {
    /// The built-in profile that supplies everything that cannot be read from the drive
    #[arg(long, value_name = "NAME", default_value = "standard", value_parser = PossibleValuesParser::new(BUILT_IN.iter().map(|built_in| built_in.name)))]
    base: String,
}

impl BaseProfileArg {
    /// Converts a real drive's responses to a profile, and prints the profile. Whatever the profile cannot reproduce
    /// is reported twice: as a warning on stderr, and as a comment in the profile.
    fn print_profile(&self, answers: &DriveResponses) -> Result<()> {
        let (document, notes) =
            capture::to_profile(answers, built_in::find(&self.base).unwrap_or(&BUILT_IN[0]));
        for note in &notes {
            print::warning(note);
            print::line(&format!("# {note}"))?;
        }
        print::bytes(document.to_string().as_bytes())
    }
}

impl ProfileCommand {
    pub fn run(self) -> Result<()> {
        match self {
            Self::List => BUILT_IN.iter().try_for_each(|built_in| {
                let summary =
                    built_in.text.lines().next().unwrap_or_default().trim_start_matches("# ");
                print::line(&format!("{:<15}{summary}", built_in.name))
            }),
            Self::Show { which } => match which.to_str().and_then(built_in::find) {
                Some(built_in) => print::bytes(built_in.text.as_bytes()),
                None if !which.exists() => refuse!(
                    "{which:?} is neither an image file nor a built-in profile; see `sassd profile list`"
                ),
                None if which.extension().is_some_and(|extension| extension == "toml") => refuse!(
                    "{which:?} is a profile already; `sassd create IMAGE --profile FILE` makes a drive from it"
                ),
                None => print::bytes(drive::profile_of(&which)?.to_string().as_bytes()),
            },
            Self::Import { files, base } => {
                let mut answers = DriveResponses::default();
                for path in &files {
                    capture::read_dump(path, &text::read(path, "dump", 4)?, &mut answers)?;
                }
                base.print_profile(&answers)
            }
            Self::Capture { device: path, base } => {
                let device = SgDevice::open(&path)?;
                match capture::query_drive(&mut |cdb, len| device.send(cdb, len)) {
                    Err(Error::Refused(cause)) => refuse!("{path:?}: {cause}"),
                    answers => base.print_profile(&answers?),
                }
            }
        }
    }
}
