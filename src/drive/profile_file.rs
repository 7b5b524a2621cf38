//! Loads a profile that the user has given by name or as a file, and extracts the profile of an existing image.

use std::path::{Path, PathBuf};

use crate::commands::table::all_rows;
use crate::error::{Result, refuse};
use crate::image::{Image, OpenMode, to_image_error};
use crate::pages::{log, vpd};
use crate::profile::built_in::{self, BUILT_IN};
use crate::profile::definition::Profile;
use crate::profile::document::{TomlNode, unknown_name};
use crate::profile::personality::Personality;
use crate::profile::reading::Findings;
use crate::profile::text::{self, LineMessage, LineResult};
use crate::scsi::wire::vpd::{THIRD_PARTY_COPY, body};
use crate::unit::loaded::LoadedState;

/// A profile's TOML document, with the path or name to show in messages.
pub struct ProfileFile {
    pub path: PathBuf,
    pub document: TomlNode,
}

impl ProfileFile {
    /// Opens a built-in profile or a file. If both have the name `path`, the built-in profile wins.
    pub fn open(path: &Path) -> Result<Self> {
        if let Some(built_in) = path.to_str().and_then(built_in::find) {
            return Ok(Self::based_on(built_in.name));
        } else if path != "-" && !path.exists() {
            let names = BUILT_IN.each_ref().map(|built_in| built_in.name).join(", ");
            refuse!(
                "{path:?} is neither a file nor a built-in profile; the built-in profiles are {names}"
            );
        }
        let bytes = text::read(path, "profile", 1)?;
        // A failed capture whose stdout was redirected leaves an empty file.
        if bytes.is_empty() {
            refuse!("the profile {path:?} is empty; check the command that wrote it");
        }
        Self::parse(path, &bytes)
    }

    /// A profile that only names a built-in profile as its base.
    pub fn based_on(name: &str) -> Self {
        let mut document = TomlNode::empty();
        document.set("base", name);
        Self { path: name.into(), document }
    }

    pub fn parse(path: &Path, bytes: &[u8]) -> Result<Self> {
        let text = text::decode(bytes);
        // Invalid characters are allowed in comments, which may be in any code page.
        let is_garbled =
            |line: &str| line.split('#').next().is_some_and(|code| code.contains('\u{fffd}'));
        let document = match text.lines().position(is_garbled) {
            Some(index) => Err(LineMessage {
                line: index + 1,
                text: "the file is neither UTF-8 nor UTF-16; save it as UTF-8".into(),
            }),
            None => TomlNode::parse(&text),
        };
        Ok(Self {
            path: path.into(),
            document: document.map_err(|message| message.into_error(path))?,
        })
    }

    /// Builds and checks the profile. Returns the profile and the warnings about it.
    pub fn build(&self) -> Result<(Profile, Vec<String>)> {
        let built = built_in::build(&self.document).and_then(|(profile, findings)| {
            check_commands_and_pages(&findings).map(|()| (profile, findings))
        });
        let (profile, mut findings) = built.map_err(|message| message.into_error(&self.path))?;
        if let Some((entry, page)) =
            findings.vpd_bytes_entry(THIRD_PARTY_COPY).zip(profile.given_vpd_page(THIRD_PARTY_COPY))
        {
            let differs = body(&page) != vpd::third_party_copy(&profile);
            findings.warn_if(
                differs,
                &entry,
                "does not describe the copy commands and limits that the drive has",
            );
        }
        findings.warnings.sort_by_key(|warning| warning.line);
        Ok((
            profile,
            findings.warnings.iter().map(|warning| warning.with_file(&self.path)).collect(),
        ))
    }
}

/// Checks that sassd implements every command and can generate every page that a profile lists.
fn check_commands_and_pages(findings: &Findings) -> LineResult<()> {
    let names = all_rows(Personality::Standard, true).iter().map(|row| row.profile_name());
    let names: Vec<String> = names
        .flat_map(|(family, form)| {
            [format!("{family}-{form}").trim_end_matches('-').into(), family]
        })
        .collect();
    if let Some(entry) = findings.commands.iter().find(|entry| !names.contains(&entry.key)) {
        return Err(unknown_name(entry.line, "command", &entry.key, names));
    }
    let vpd = findings
        .vpd_pages
        .iter()
        .filter(|(code, _)| !vpd::can_generate(*code))
        .map(|(_, node)| node);
    let logs = findings
        .log_pages
        .iter()
        .filter(|(code, _)| !log::can_generate(*code))
        .map(|(_, node)| node);
    vpd.chain(logs).next().map_or(Ok(()), |node| {
        Err(node.message("is a page that sassd cannot generate; give its bytes in hex"))
    })
}

/// Returns a profile from which `sassd create` makes a drive like the drive in the image at `path`.
pub fn profile_of(path: &Path) -> Result<TomlNode> {
    let image = Image::open(path, OpenMode::ReadOnly)?;
    Ok(LoadedState::load(&image.current_root()).map_err(to_image_error(path))?.to_profile())
}
