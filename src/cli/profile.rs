//! `profile`: what kinds of drive there are.

use std::path::PathBuf;

use clap::Subcommand;

use super::print;
use crate::drive;
use crate::error::{Result, refuse};
use crate::profile::library::{self, BUILT_IN};

#[derive(Subcommand)]
pub enum Profile {
    /// List the built-in profiles
    #[command(after_help = "Example:\n  sassd profile list")]
    List,
    /// Print a built-in profile, or the one that makes an image's drive again
    #[command(after_help = "Example:\n  sassd profile show standard > mine.toml")]
    Show {
        /// The profile or the image
        #[arg(value_name = "NAME|IMAGE")]
        which: PathBuf,
    },
}

impl Profile {
    pub fn run(self) -> Result<()> {
        match self {
            Self::List => BUILT_IN.iter().try_for_each(|built_in| {
                let summary =
                    built_in.text.lines().next().unwrap_or_default().trim_start_matches("# ");
                print::line(&format!("{:<15}{summary}", built_in.name))
            }),
            Self::Show { which } => match which.to_str().and_then(library::find) {
                Some(built_in) => print::bytes(built_in.text.as_bytes()),
                None if !which.exists() => refuse!(
                    "{which:?} is neither an image nor among the names of `sassd profile list`"
                ),
                None => print::bytes(drive::profile_of(&which)?.to_string().as_bytes()),
            },
        }
    }
}
