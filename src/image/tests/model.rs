//! The reference model: what an image is allowed to contain, in normal use and after a crash.

use std::collections::BTreeMap;

use super::fixture::{CAPACITY, ImageFixture, ImageStep, fill_bytes};
use crate::image::Format;
use crate::scsi::field::to_usize;

/// A set of the byte values that steps use, with one bit for each. Bit 127 stands for FFh.
type ByteSet = u128;

fn set_of(byte: u8) -> ByteSet {
    1 << byte.min(127)
}

/// The allowed fill bytes of each block, and the allowed values of the saved state.
#[derive(Clone)]
struct ExpectedDrive {
    blocks: Vec<ByteSet>,
    state: ByteSet,
}

impl ExpectedDrive {
    fn filled(format: Format, byte: u8) -> Self {
        Self { blocks: vec![set_of(byte); to_usize(format.blocks_in(CAPACITY))], state: set_of(0) }
    }

    /// What the image reads as now.
    fn read(fixture: &ImageFixture) -> Self {
        let blocks = fill_bytes(&fixture.image).unwrap().into_iter();
        Self {
            blocks: blocks.map(|byte| byte.map_or(ByteSet::MAX, set_of)).collect(),
            state: set_of(fixture.state()),
        }
    }

    fn allow(&mut self, other: &Self) {
        self.blocks.iter_mut().zip(&other.blocks).for_each(|(own, other)| *own |= other);
        self.state |= other.state;
    }

    /// If `may_tear` is set, a block that has several allowed values may also be torn.
    #[track_caller]
    fn check(&self, fixture: &ImageFixture, may_tear: bool, context: &str) {
        for (lba, (found, &allowed)) in
            fill_bytes(&fixture.image).unwrap().into_iter().zip(&self.blocks).enumerate()
        {
            let fits = found
                .map_or(may_tear && !allowed.is_power_of_two(), |byte| allowed & set_of(byte) != 0);
            assert!(fits, "{context}: block {lba} holds {found:?}, and none of {allowed:#x}");
        }
        assert!(
            self.state & set_of(fixture.state()) != 0,
            "{context}: the state is {}",
            fixture.state()
        );
    }
}

#[derive(Clone)]
struct ExpectedSnapshot {
    drive: ExpectedDrive,
    may_be_missing: bool,
}

#[derive(Clone)]
pub struct ReferenceModel {
    format: Format,
    current: ExpectedDrive,
    snapshots: BTreeMap<u8, ExpectedSnapshot>,
}

impl ReferenceModel {
    pub fn new(format: Format) -> Self {
        Self { format, current: ExpectedDrive::filled(format, 0), snapshots: BTreeMap::new() }
    }

    /// Allows the results of a step that may or may not have taken effect. `names` are the image's snapshots.
    pub fn allow_partial(&mut self, step: &ImageStep, names: &[u8]) {
        let mut after = self.clone();
        after.apply(step, names);
        self.current.allow(&after.current);
        for (name, snapshot) in &mut self.snapshots {
            snapshot.may_be_missing |= !after.snapshots.contains_key(name);
        }
        for (name, new) in after.snapshots {
            let optional = ExpectedSnapshot { may_be_missing: true, ..new.clone() };
            self.snapshots.entry(name).or_insert(optional).drive.allow(&new.drive);
        }
    }

    /// Applies a step that has certainly taken effect. Returns false if the step is impossible.
    pub fn apply(&mut self, step: &ImageStep, names: &[u8]) -> bool {
        let Self { format, current, snapshots } = self;
        let mut fill = |range: super::fixture::DriveRange, byte| {
            let extent = range.extent(*format);
            current.blocks[to_usize(extent.lba)..to_usize(extent.end())].fill(set_of(byte));
        };
        match *step {
            ImageStep::Write(range, byte) => fill(range, byte),
            ImageStep::Clear(range, _) => fill(range, 0),
            ImageStep::Flush | ImageStep::Restart => {}
            ImageStep::Save(byte) => current.state = set_of(byte),
            ImageStep::Erase(byte) => *current = ExpectedDrive::filled(*format, byte),
            ImageStep::Create(name) if !names.contains(&name) => {
                snapshots.insert(
                    name,
                    ExpectedSnapshot { drive: current.clone(), may_be_missing: false },
                );
            }
            ImageStep::Revert(name) if names.contains(&name) => {
                current.clone_from(&snapshots[&name].drive)
            }
            ImageStep::Delete(name) if names.contains(&name) => drop(snapshots.remove(&name)),
            ImageStep::Create(_) | ImageStep::Revert(_) | ImageStep::Delete(_) => return false,
        }
        true
    }

    /// Records that a step has succeeded. If the step makes the blocks durable, then from now on a crash must leave
    /// what the image reads as at this moment.
    pub fn mark_durable(&mut self, step: &ImageStep, fixture: &ImageFixture) {
        let names = fixture.snapshot_names();
        match *step {
            ImageStep::Write(..) | ImageStep::Clear(..) | ImageStep::Restart => return,
            ImageStep::Delete(_) => {}
            _ => {
                self.current.check(fixture, self.may_tear(), "after the step");
                self.current = ExpectedDrive::read(fixture);
            }
        }
        if let ImageStep::Create(name) = *step {
            self.snapshots.insert(
                name,
                ExpectedSnapshot { drive: self.current.clone(), may_be_missing: false },
            );
        }
        self.snapshots.retain(|name, _| names.contains(name));
        self.snapshots.values_mut().for_each(|snapshot| snapshot.may_be_missing = false);
    }

    /// A power loss can tear any block record that is not exactly one sector.
    fn may_tear(&self) -> bool {
        self.format.record_len() != 512
    }

    #[track_caller]
    pub fn check_current(&self, fixture: &ImageFixture, context: &str) {
        self.current.check(fixture, false, context);
    }

    /// Checks the current root and then each snapshot, by reverting to it.
    #[track_caller]
    pub fn check(&self, fixture: ImageFixture, is_power_loss: bool, context: &str) {
        let may_tear = is_power_loss && self.may_tear();
        self.current.check(&fixture, may_tear, context);
        let names = fixture.snapshot_names();
        assert!(names.iter().all(|name| self.snapshots.contains_key(name)), "{context}: {names:?}");
        for (name, snapshot) in &self.snapshots {
            if names.contains(name) || !snapshot.may_be_missing {
                fixture.image.revert(&name.to_string()).unwrap();
                snapshot.drive.check(&fixture, may_tear, &format!("{context}, snapshot {name}"));
            }
        }
    }
}
