//! Making a drive that can be served of what a repair has found in a root.

use std::path::{Path, PathBuf};

use super::create_options::CreateOptions;
use super::profile_file::ProfileFile;
use crate::error::Result;
use crate::flash::Flash;
use crate::image::repair::{Appraisal, Keeper, Loss, Remains, Report};
use crate::image::{Format, Image};
use crate::profile::personality::Personality;
use crate::state::defects::{DefectKind, MediaDefects};
use crate::state::medium::SavedMedium;
use crate::unit::loaded::LoadedState;
use crate::unit::saved::SavedState;

pub fn repair(path: &Path) -> Result<Option<Report>> {
    Image::repair(path, &Restorer)
}

struct Restorer;

impl Keeper for Restorer {
    fn appraise(&self, state: &[u8]) -> Option<Appraisal> {
        let SavedState { identity, logs, .. } = SavedState::parse(state).ok()?;
        let age = logs.bytes_written.saturating_add(logs.power_on_seconds);
        Some(Appraisal { largest_capacity: identity.largest_capacity(), age })
    }

    fn restore(&self, remains: &mut Remains, spare: Option<&[u8]>) -> Option<Vec<Loss>> {
        let mut lost = Vec::new();
        let own = remains.state.as_deref().and_then(|state| SavedState::parse(state).ok());
        let mut state = own.filter(|state| fits(state, remains)).or_else(|| {
            let (state, origin) = stand_in(remains, spare)?;
            lost.push(Loss::new(format!(
                "the drive's identity, mode pages, reservations, bad blocks and logs; they are replaced by {origin}"
            )));
            Some(state)
        })?;
        mark_unreadable(&mut state, remains);
        lost.extend(restore_flash(&state, remains));
        if !lost.is_empty() || !remains.unreadable.is_empty() {
            remains.state = Some(state.to_bytes());
        }
        Some(lost)
    }
}

fn fits(state: &SavedState, remains: &Remains) -> bool {
    LoadedState::new(state.clone(), remains.format, remains.capacity, std::iter::empty()).is_ok()
}

/// A state for a root that has lost its own, and where it comes from.
fn stand_in(remains: &Remains, spare: Option<&[u8]>) -> Option<(SavedState, &'static str)> {
    // What it says of its own medium is not true of this one.
    let medium =
        SavedMedium { block_length: remains.format.block_length, ..SavedMedium::default() };
    let spare = spare.and_then(|state| SavedState::parse(state).ok());
    let spare = spare.map(|state| {
        (
            SavedState { medium, defects: Vec::new(), ..state },
            "those of another saved state in the image, without its bad blocks",
        )
    });
    let new = [Personality::Ssd400s, Personality::Standard].into_iter().filter_map(|personality| {
        let Format { block_length, protection } = remains.format;
        let options = CreateOptions {
            personality,
            protection,
            block_size: Some(block_length),
            ..CreateOptions::default()
        };
        Some((options.design().ok()?.state, "those of a new drive"))
    });
    // Only a profile gives some sizes.
    let mut file = ProfileFile::based_on(Personality::Standard.name());
    file.document.set("capacity", remains.capacity);
    file.document.set("block-size", u64::from(remains.format.block_length));
    let options = CreateOptions { profile: Some(PathBuf::new()), ..CreateOptions::default() };
    let odd = options
        .design_from(ProfileFile { path: PathBuf::new(), ..file })
        .ok()
        .map(|design| (design.state, "those of a new drive"));
    spare.into_iter().chain(new).chain(odd).find(|(state, _)| fits(state, remains))
}

/// This ignores the limit on runs of bad blocks, since no lost block may read with GOOD.
fn mark_unreadable(state: &mut SavedState, remains: &Remains) {
    let blocks = remains.format.blocks_in(remains.capacity);
    let mut defects =
        MediaDefects::load(state.defects.clone(), Default::default(), blocks).unwrap_or_default();
    remains
        .unreadable
        .iter()
        .for_each(|&extent| defects.add(extent, DefectKind::MarkedUncorrectable));
    state.defects = defects.save();
}

/// Keeps all the leaves of the flash model that are left, or else its summary, or else nothing.
fn restore_flash(state: &SavedState, remains: &mut Remains) -> Option<Loss> {
    let (geometry, seed) = (state.identity.model.flash(remains.capacity), state.identity.seed());
    let loads = |&count: &usize| {
        Flash::load(geometry, seed, remains.flash.iter().take(count).cloned().map(Ok))
            .and_then(Flash::verify)
            .is_ok()
    };
    let kept = [remains.flash.len(), 1].into_iter().find(loads).unwrap_or(0);
    if kept == remains.flash.len() && remains.is_flash_whole {
        return None;
    }
    remains.flash.truncate(kept);
    Some(Loss::new(match kept {
        0 => "the flash wear model (no user data); wear and grown defects restart from zero",
        _ => "tables of the flash wear model (no user data); wear and grown defects are kept",
    }))
}
