//! What an image may hold: as it runs, and after a crash.

use std::collections::BTreeMap;

use super::fixture::{CAPACITY, ImageFixture, ImageStep, fill_bytes};
use crate::image::Format;
use crate::scsi::field::size;

/// A set of the bytes that steps use.
type ByteSet = u128;

fn set_of(byte: u8) -> ByteSet {
    1 << byte.min(127)
}

/// The bytes that may fill each block, and those that the saved state may be.
#[derive(Clone)]
struct ExpectedDrive {
    blocks: Vec<ByteSet>,
    state: ByteSet,
}

impl ExpectedDrive {
    fn filled(format: Format, byte: u8) -> Self {
        Self { blocks: vec![set_of(byte); size(format.blocks_in(CAPACITY))], state: set_of(0) }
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

    /// A block that is in doubt may be torn only if `tears`.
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

    /// Allows for a step that has begun, on a bench that has these snapshots.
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

    /// Takes a step for certain, and says whether it is possible at all.
    pub fn apply(&mut self, step: &ImageStep, names: &[u8]) -> bool {
        let Self { format, current, snapshots } = self;
        let mut fill = |range: super::fixture::DriveRange, byte| {
            let extent = range.extent(*format);
            current.blocks[size(extent.lba)..size(extent.end())].fill(set_of(byte));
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

    /// Hears that a step has worked. If it promises that the disk has what the image reads as, then
    /// that is what a crash must leave from now on.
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

    /// Only a block that is a whole sector stays whole when the power fails.
    fn may_tear(&self) -> bool {
        self.format.record_len() != 512
    }

    #[track_caller]
    pub fn check_current(&self, fixture: &ImageFixture, context: &str) {
        self.current.check(fixture, false, context);
    }

    /// Checks the current root and then each snapshot, by reverting to it.
    #[track_caller]
    pub fn check(&self, fixture: ImageFixture, after_power_loss: bool, context: &str) {
        let may_tear = after_power_loss && self.may_tear();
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
