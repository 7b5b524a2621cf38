//! Microcode: our container for it, and its download and activation (SSD400S.B §16.59, SPC-6 5.5).

use super::identity::fits;
use super::personality::Quirks;
use super::saved::SavedMicrocode;
use super::unit::Unit;
use crate::error::{Result, refuse};
use crate::image::layout::{is_sealed, seal};
use crate::scsi::field::{get, put, put_text, size};
use crate::scsi::{Nexus, Sense, sense};

const MAGIC: &[u8; 8] = b"SASSDMCU";
/// A container's length is a multiple of this.
pub const SEGMENT: usize = 4096;
pub const MAX_LEN: usize = 8 << 20;

// "Invalid header" and "code checksum error" in the list of §19.2.8.
pub const BAD_HEADER: Sense = sense::PARAMETER_VALUE_INVALID;
const BAD_CHECKSUM: Sense = sense::PARAMETER_VALUE_INVALID.unit_error(0xf126);

/// A container of `len` bytes that gives a drive this revision.
pub fn build(revision: &str, len: u64) -> Result<Vec<u8>> {
    if !fits(revision, 4) {
        refuse!("a revision has 1 to 4 printable ASCII characters, unlike {revision:?}");
    }
    if !is_valid_len(size(len)) {
        refuse!("microcode is a multiple of 4 KiB and at most 8 MiB long, unlike {len} bytes");
    }
    let mut container = vec![0; size(len)];
    container[..8].copy_from_slice(MAGIC);
    put_text(&mut container, 8..=11, revision);
    put(&mut container, 12..=15, len);
    seal(&mut container);
    Ok(container)
}

fn is_valid_len(len: usize) -> bool {
    len.is_multiple_of(SEGMENT) && (SEGMENT..=MAX_LEN).contains(&len)
}

/// The revision in a container, or `None` if the rest is yet to come. More bytes than the header
/// announces are a `misfit`.
fn parse(bytes: &[u8], misfit: Sense) -> Result<Option<String>, Sense> {
    let Some(header) = bytes.first_chunk::<16>() else { return Ok(None) };
    let (revision, len) = (String::from_utf8_lossy(&header[8..12]), size(get(header, 12..=15)));
    if !header.starts_with(MAGIC) || !fits(revision.trim_end(), 4) || !is_valid_len(len) {
        Err(BAD_HEADER)
    } else if bytes.len() > len {
        Err(misfit)
    } else if bytes.len() < len {
        Ok(None)
    } else if is_sealed(bytes) {
        Ok(Some(revision.trim_end().into()))
    } else {
        Err(BAD_CHECKSUM)
    }
}

enum Download {
    Idle,
    Receiving {
        nexus: Nexus,
        mode: u8,
        bytes: Vec<u8>,
    },
    /// A segment was refused, and the initiator has yet to start over.
    Failed,
}

pub struct Microcode {
    /// The revision that runs, which differs from the saved one after a download without saving.
    pub active: String,
    download: Download,
}

impl Microcode {
    pub fn new(saved: &SavedMicrocode) -> Self {
        Self { active: saved.revision.clone(), download: Download::Idle }
    }

    pub fn forget_download(&mut self) {
        self.download = Download::Idle;
    }

    /// Ends a download whose command in this mode was refused.
    pub fn fail_download(&mut self, mode: u8) {
        self.download = if mode <= 0x05 { Download::Idle } else { Download::Failed };
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.download, Download::Failed)
    }

    pub fn forget_download_of(&mut self, lost: Nexus) {
        if matches!(self.download, Download::Receiving { nexus, .. } if nexus == lost) {
            self.forget_download();
        }
    }

    /// How much has come of a download in this mode.
    pub fn received(&self, in_mode: u8) -> usize {
        match &self.download {
            Download::Receiving { mode, bytes, .. } if *mode == in_mode => bytes.len(),
            _ => 0,
        }
    }

    /// Takes a whole container, and returns its revision.
    pub fn take_whole(&mut self, container: &[u8], misfit: Sense) -> Result<String, Sense> {
        self.forget_download();
        parse(container, misfit)?.ok_or(misfit)
    }

    /// Takes the next segment, and returns the revision after the last. An error ends the download.
    pub fn take_segment(
        &mut self,
        nexus: Nexus,
        mode: u8,
        segment: &[u8],
        misfit: Sense,
    ) -> Result<Option<String>, Sense> {
        let mut bytes = match std::mem::replace(&mut self.download, Download::Idle) {
            Download::Receiving { mode: old, bytes, .. } if old == mode => bytes,
            _ => Vec::new(),
        };
        bytes.extend_from_slice(segment);
        let revision = parse(&bytes, misfit)?;
        if revision.is_none() {
            self.download = Download::Receiving { nexus, mode, bytes };
        }
        Ok(revision)
    }
}

impl Unit {
    /// Runs this revision from now on, and with `save` after a power cycle too.
    pub fn activate_microcode(&mut self, revision: String, save: bool, asker: Option<Nexus>) {
        self.run_microcode(revision, save);
        self.announce_microcode(asker, !save);
    }

    fn run_microcode(&mut self, revision: String, save: bool) {
        self.note(format_args!("microcode {revision:?} activated"));
        if save {
            let saved = &mut self.kept.microcode;
            (saved.revision, saved.deferred) = (revision.clone(), None);
            self.touch();
        }
        self.microcode.active = revision;
    }

    /// SPC-6 5.5.2 has a code of its own for an activation that a command `demands`.
    fn announce_microcode(&mut self, asker: Option<Nexus>, demands: bool) {
        if demands && asker.is_some() && !self.has(Quirks::SEQUENTIAL_MICROCODE) {
            self.tell(sense::MICROCODE_CHANGED_WITHOUT_RESET, |_| true);
        } else {
            self.tell(sense::MICROCODE_HAS_BEEN_CHANGED, |nexus| Some(nexus) != asker);
        }
    }

    /// Activates deferred microcode, and says whether there was any.
    pub fn activate_deferred_microcode(&mut self, asker: Option<Nexus>) -> bool {
        let Some(revision) = self.kept.microcode.deferred.take() else { return false };
        self.run_microcode(revision, true);
        self.announce_microcode(asker, true);
        true
    }

    pub fn microcode_after_power_on(&mut self) {
        self.microcode = Microcode::new(&self.kept.microcode);
        if self.kept.microcode.activation_events[0] {
            self.activate_deferred_microcode(None);
        }
    }

    /// The manual keeps unsaved microcode until the power goes; SPC-6 drops it at a hard reset.
    pub fn microcode_after_hard_reset(&mut self) {
        if !self.has(Quirks::SEQUENTIAL_MICROCODE) {
            self.microcode = Microcode::new(&self.kept.microcode);
        }
        if self.kept.microcode.activation_events[1] {
            self.activate_deferred_microcode(None);
        }
    }
}
