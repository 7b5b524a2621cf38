//! The drive's part of `sassd check --repair`: rebuilds a valid drive state from what the image repair has salvaged.

use std::path::{Path, PathBuf};

use super::create_options::CreateOptions;
use super::profile_file::ProfileFile;
use crate::error::Result;
use crate::flash::Flash;
use crate::image::repair::{DataLoss, RepairReport, SalvagedDrive, StateRestorer, StateSummary};
use crate::image::{Format, Image};
use crate::profile::personality::Personality;
use crate::state::defects::{DefectKind, MediaDefects};
use crate::state::medium::SavedMedium;
use crate::unit::loaded::LoadedState;
use crate::unit::saved::SavedState;

/// Repairs the image at `path`, and returns a report of what was repaired and what was lost. Returns `None` if no
/// drive can be recovered, and then leaves the file unchanged.
pub fn repair(path: &Path) -> Result<Option<RepairReport>> {
    Image::repair(path, &DriveStateRestorer)
}

struct DriveStateRestorer;

impl StateRestorer for DriveStateRestorer {
    fn summarize(&self, state: &[u8]) -> Option<StateSummary> {
        let SavedState { identity, logs, .. } = SavedState::parse(state).ok()?;
        let age = logs.bytes_written.saturating_add(logs.power_on_seconds);
        Some(StateSummary { largest_capacity: identity.max_image_bytes(), age })
    }

    fn restore(
        &self,
        salvaged: &mut SalvagedDrive,
        other_state: Option<&[u8]>,
    ) -> Option<Vec<DataLoss>> {
        let mut lost = Vec::new();
        let own_state = salvaged.state.as_deref().and_then(|state| SavedState::parse(state).ok());
        let mut state = own_state.filter(|state| matches_medium(state, salvaged)).or_else(|| {
            let (state, origin) = replacement_state(salvaged, other_state)?;
            lost.push(DataLoss::new(format!(
                "the drive's identity, mode pages, reservations, bad blocks and logs; they are replaced by {origin}"
            )));
            Some(state)
        })?;
        mark_unreadable(&mut state, salvaged);
        lost.extend(restore_flash(&state, salvaged));
        if !lost.is_empty() || !salvaged.unreadable.is_empty() {
            salvaged.state = Some(state.to_bytes());
        }
        Some(lost)
    }
}

/// Whether `state` is valid for the salvaged block format and capacity.
fn matches_medium(state: &SavedState, salvaged: &SalvagedDrive) -> bool {
    LoadedState::new(state.clone(), salvaged.format, salvaged.capacity, std::iter::empty()).is_ok()
}

/// Makes a state for a root (the live drive or a snapshot) that has lost its own. `other_state` is the saved state
/// of another root. Also returns the words that tell the user where the state came from.
fn replacement_state(
    salvaged: &SalvagedDrive,
    other_state: Option<&[u8]>,
) -> Option<(SavedState, &'static str)> {
    // The other state describes a different medium, so that part of it is replaced.
    let medium =
        SavedMedium { block_length: salvaged.format.block_length, ..SavedMedium::default() };
    let other_state = other_state.and_then(|state| SavedState::parse(state).ok());
    let other_state = other_state.map(|state| {
        (
            SavedState { medium, defects: Vec::new(), ..state },
            "those of another saved state in the image, without its bad blocks",
        )
    });
    let from_personality =
        [Personality::Ssd400s, Personality::Standard].into_iter().filter_map(|personality| {
            let Format { block_length, protection } = salvaged.format;
            let options = CreateOptions {
                personality,
                protection,
                block_size: Some(block_length),
                ..CreateOptions::default()
            };
            Some((options.to_spec().ok()?.state, "those of a new drive"))
        });
    // Some capacities and block sizes are possible only with a profile.
    let mut file = ProfileFile::based_on(Personality::Standard.name());
    file.document.set("capacity", salvaged.capacity);
    file.document.set("block-size", u64::from(salvaged.format.block_length));
    let options = CreateOptions { profile: Some(PathBuf::new()), ..CreateOptions::default() };
    let from_profile = options
        .to_spec_with_profile(ProfileFile { path: PathBuf::new(), ..file })
        .ok()
        .map(|spec| (spec.state, "those of a new drive"));
    other_state
        .into_iter()
        .chain(from_personality)
        .chain(from_profile)
        .find(|(state, _)| matches_medium(state, salvaged))
}

/// Marks the blocks whose data was lost as bad blocks. This ignores the limit on runs of bad blocks, because a read
/// of a lost block must never return GOOD.
fn mark_unreadable(state: &mut SavedState, salvaged: &SalvagedDrive) {
    let blocks = salvaged.format.blocks_in(salvaged.capacity);
    let mut defects =
        MediaDefects::load(state.defects.clone(), Default::default(), blocks).unwrap_or_default();
    salvaged
        .unreadable
        .iter()
        .for_each(|&extent| defects.add(extent, DefectKind::MarkedUncorrectable));
    state.defects = defects.save();
}

/// Keeps all salvaged leaves of the flash model if they are consistent. Otherwise keeps only the summary (leaf 0),
/// or nothing. Returns a description of the loss, if there is one.
fn restore_flash(state: &SavedState, salvaged: &mut SalvagedDrive) -> Option<DataLoss> {
    let (geometry, seed) = (state.identity.model.flash(salvaged.capacity), state.identity.seed());
    let loads = |&count: &usize| {
        Flash::load(geometry, seed, salvaged.flash.iter().take(count).cloned().map(Ok))
            .and_then(Flash::verify)
            .is_ok()
    };
    let usable_leaves = [salvaged.flash.len(), 1].into_iter().find(loads).unwrap_or(0);
    if usable_leaves == salvaged.flash.len() && salvaged.is_flash_complete {
        return None;
    }
    salvaged.flash.truncate(usable_leaves);
    Some(DataLoss::new(match usable_leaves {
        0 => "the flash wear model (no user data); wear and grown defects restart from zero",
        _ => "tables of the flash wear model (no user data); wear and grown defects are kept",
    }))
}
