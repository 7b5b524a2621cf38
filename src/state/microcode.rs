//! Microcode (firmware): sassd's own container format, and download and activation (SSD400S.B §16.59, SPC-6 5.5).

use serde::{Deserialize, Serialize};
use zerocopy::big_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::error::{Result, refuse};
use crate::image::layout::{is_sealed, seal};
use crate::scsi::field::{fits_ascii_field, low32, to_usize};
use crate::scsi::{Nexus, Reset, Sense, sense};

const MAGIC: [u8; 8] = *b"SASSDMCU";
/// A container's length is a multiple of this.
pub const SEGMENT_LEN: usize = 4096;
/// The maximum length of a container in bytes.
pub const MAX_LEN: usize = 8 << 20;

// "Invalid header" and "code checksum error" in the list of §19.2.8.
pub const BAD_HEADER: Sense = sense::PARAMETER_VALUE_INVALID;
const BAD_CHECKSUM: Sense = sense::PARAMETER_VALUE_INVALID.unit_error(0xf126);

/// The start of a microcode container. Padding follows, and the last four bytes of the container are a checksum.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct ContainerHeader {
    magic: [u8; 8],
    /// ASCII, padded with spaces.
    revision: [u8; 4],
    /// The length of the whole container in bytes.
    length: U32,
}

const _: () = assert!(size_of::<ContainerHeader>() == 16);

/// Builds a container of `len` bytes that gives a drive this revision.
pub fn build_container(revision: &str, len: u64) -> Result<Vec<u8>> {
    if !fits_ascii_field(revision, 4) {
        refuse!("the revision must be 1 to 4 printable ASCII characters, not {revision:?}");
    }
    if !is_valid_len(to_usize(len)) {
        refuse!(
            "the microcode size must be a multiple of 4 KiB and at most 8 MiB, not {len} bytes"
        );
    }
    let mut header =
        ContainerHeader { magic: MAGIC, revision: [b' '; 4], length: low32(len).into() };
    header.revision[..revision.len()].copy_from_slice(revision.as_bytes());
    let mut container = header.as_bytes().to_vec();
    container.resize(to_usize(len), 0);
    seal(&mut container);
    Ok(container)
}

fn is_valid_len(len: usize) -> bool {
    len.is_multiple_of(SEGMENT_LEN) && (SEGMENT_LEN..=MAX_LEN).contains(&len)
}

/// Returns the revision in a container, or `None` if the container is incomplete. Fails with `length_error` if there
/// are more bytes than the header announces.
fn parse(bytes: &[u8], length_error: Sense) -> Result<Option<String>, Sense> {
    let Ok((header, _)) = ContainerHeader::ref_from_prefix(bytes) else { return Ok(None) };
    let (revision, len) =
        (String::from_utf8_lossy(&header.revision), to_usize(header.length.get().into()));
    if header.magic != MAGIC || !fits_ascii_field(revision.trim_end(), 4) || !is_valid_len(len) {
        Err(BAD_HEADER)
    } else if bytes.len() > len {
        Err(length_error)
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
    /// A segment was rejected, and the initiator has not restarted the download yet.
    Failed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SavedMicrocode {
    revision: String,
    /// The revision that has been downloaded, and waits for its activation.
    deferred: Option<String>,
    /// Whether a power on, and whether a hard reset, activates the deferred microcode.
    activation_events: [bool; 2],
}

impl SavedMicrocode {
    pub fn new(revision: String) -> Self {
        Self { revision, deferred: None, activation_events: [false; 2] }
    }

    pub fn is_valid(&self) -> bool {
        self.deferred.iter().chain([&self.revision]).all(|text| text.len() <= 4)
    }
}

pub struct MicrocodeState {
    saved: SavedMicrocode,
    /// The active revision, if it was downloaded without being saved.
    transient: Option<String>,
    download: Download,
}

impl MicrocodeState {
    pub fn load(saved: SavedMicrocode) -> Self {
        Self { transient: None, saved, download: Download::Idle }
    }

    pub fn save(&self) -> SavedMicrocode {
        self.saved.clone()
    }

    pub fn revision(&self) -> &str {
        self.transient.as_ref().unwrap_or(&self.saved.revision)
    }

    pub fn is_saved_revision_active(&self) -> bool {
        self.transient.is_none()
    }

    pub fn has_deferred(&self) -> bool {
        self.saved.deferred.is_some()
    }

    /// Activates this revision. With `save`, it also stays active after a power cycle.
    pub fn activate(&mut self, revision: String, save: bool) {
        if save {
            (self.saved.revision, self.saved.deferred) = (revision.clone(), None);
        }
        self.transient = (!save).then_some(revision);
    }

    /// Saves a revision for later activation by a command, or by the selected events.
    pub fn defer(&mut self, revision: String, at_power_on: bool, at_hard_reset: bool) {
        (self.saved.deferred, self.saved.activation_events) =
            (Some(revision), [at_power_on, at_hard_reset]);
    }

    /// Returns whether there was any deferred microcode.
    pub fn activate_deferred(&mut self) -> bool {
        self.saved.deferred.take().map(|revision| self.activate(revision, true)).is_some()
    }

    /// Returns whether the reset has activated deferred microcode. In SPC-6, a hard reset drops unsaved microcode.
    /// With `keeps_unsaved`, that microcode stays until a power cycle, as in the SSD400S.B manual.
    pub fn reset(&mut self, kind: Reset, keeps_unsaved: bool) -> bool {
        let [at_power_on, at_hard_reset] = self.saved.activation_events;
        let (ends_download, drops_unsaved, activates) = match kind {
            Reset::PowerOn => (true, true, at_power_on),
            Reset::Hard(_) => (true, !keeps_unsaved, at_hard_reset),
            Reset::LogicalUnit => (true, false, false),
            Reset::NexusLoss(lost) => (
                matches!(self.download, Download::Receiving { nexus, .. } if nexus == lost),
                false,
                false,
            ),
            Reset::PowerOff | Reset::PowerLossExpected => (false, false, false),
        };
        if ends_download {
            self.discard_download();
        }
        if drops_unsaved {
            self.transient = None;
        }
        activates && self.activate_deferred()
    }

    pub fn discard_download(&mut self) {
        self.download = Download::Idle;
    }

    /// Ends the download because a command in this WRITE BUFFER mode has been rejected.
    pub fn fail_download(&mut self, mode: u8) {
        // Modes 04h and 05h send the whole container at once, so they leave nothing to restart.
        self.download = if mode <= 0x05 { Download::Idle } else { Download::Failed };
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.download, Download::Failed)
    }

    /// The number of bytes received so far, if the current download uses this WRITE BUFFER mode.
    pub fn received(&self, in_mode: u8) -> usize {
        match &self.download {
            Download::Receiving { mode, bytes, .. } if *mode == in_mode => bytes.len(),
            _ => 0,
        }
    }

    /// Validates a whole container, and returns its revision.
    pub fn receive_whole(
        &mut self,
        container: &[u8],
        length_error: Sense,
    ) -> Result<String, Sense> {
        self.discard_download();
        parse(container, length_error)?.ok_or(length_error)
    }

    /// Appends a segment. Returns the revision once the container is complete. An error ends the download.
    pub fn receive_segment(
        &mut self,
        nexus: Nexus,
        mode: u8,
        segment: &[u8],
        length_error: Sense,
    ) -> Result<Option<String>, Sense> {
        let mut bytes = match std::mem::replace(&mut self.download, Download::Idle) {
            Download::Receiving { mode: old, bytes, .. } if old == mode => bytes,
            _ => Vec::new(),
        };
        bytes.extend_from_slice(segment);
        let revision = parse(&bytes, length_error)?;
        if revision.is_none() {
            self.download = Download::Receiving { nexus, mode, bytes };
        }
        Ok(revision)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scsi::Port;

    fn factory() -> MicrocodeState {
        MicrocodeState::load(SavedMicrocode::new("OLD".into()))
    }

    #[test]
    fn segments_add_up_unless_their_nexus_is_lost_in_between() {
        let (container, nexus) = (build_container("NEW", 8192).unwrap(), Nexus::default());
        for (lost, revision) in
            [(nexus.via(Port::B), Ok(Some("NEW".into()))), (nexus, Err(BAD_HEADER))]
        {
            let mut microcode = factory();
            assert_eq!(
                microcode.receive_segment(nexus, 7, &container[..4096], BAD_HEADER),
                Ok(None)
            );
            microcode.reset(Reset::NexusLoss(lost), false);
            assert_eq!(
                microcode.receive_segment(nexus, 7, &container[4096..], BAD_HEADER),
                revision
            );
        }
    }

    /// SPC-6 5.5
    #[test]
    fn a_hard_reset_drops_unsaved_microcode_and_deferred_microcode_waits_for_its_event() {
        let mut microcode = factory();
        microcode.activate("TMP".into(), false);
        microcode.defer("NEW".into(), true, false);
        assert!(!microcode.reset(Reset::Hard(Port::A), false) && microcode.revision() == "OLD");
        assert!(microcode.reset(Reset::PowerOn, false) && !microcode.has_deferred());
        assert_eq!(MicrocodeState::load(microcode.save()).revision(), "NEW");
    }
}
