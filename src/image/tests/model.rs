//! What an image may hold: as it runs, and after a crash.

use std::collections::BTreeMap;

use super::fixture::{Bench, CAPACITY, Step, fillings};
use crate::image::Format;
use crate::scsi::field::size;

/// A set of the bytes that steps use.
type Choices = u128;

fn only(byte: u8) -> Choices {
    1 << byte.min(127)
}

/// The bytes that may fill each block, and those that the saved state may be.
#[derive(Clone)]
struct Drive {
    blocks: Vec<Choices>,
    state: Choices,
}

impl Drive {
    fn filled(format: Format, byte: u8) -> Self {
        Self { blocks: vec![only(byte); size(format.blocks_in(CAPACITY))], state: only(0) }
    }

    /// What the image reads as now.
    fn of(bench: &Bench) -> Self {
        let blocks = fillings(&bench.image).unwrap().into_iter();
        Self {
            blocks: blocks.map(|byte| byte.map_or(Choices::MAX, only)).collect(),
            state: only(bench.state()),
        }
    }

    fn allow(&mut self, other: &Self) {
        self.blocks.iter_mut().zip(&other.blocks).for_each(|(own, other)| *own |= other);
        self.state |= other.state;
    }

    /// A block that is in doubt may be torn only if `tears`.
    #[track_caller]
    fn check(&self, bench: &Bench, tears: bool, what: &str) {
        for (lba, (found, &choices)) in
            fillings(&bench.image).unwrap().into_iter().zip(&self.blocks).enumerate()
        {
            let fits =
                found.map_or(tears && !choices.is_power_of_two(), |byte| choices & only(byte) != 0);
            assert!(fits, "{what}: block {lba} holds {found:?}, and none of {choices:#x}");
        }
        assert!(self.state & only(bench.state()) != 0, "{what}: the state is {}", bench.state());
    }
}

#[derive(Clone)]
struct Snapshot {
    drive: Drive,
    may_be_missing: bool,
}

#[derive(Clone)]
pub struct Model {
    format: Format,
    current: Drive,
    snapshots: BTreeMap<u8, Snapshot>,
}

impl Model {
    pub fn new(format: Format) -> Self {
        Self { format, current: Drive::filled(format, 0), snapshots: BTreeMap::new() }
    }

    /// Allows for a step that has begun, on a bench that has these snapshots.
    pub fn begin(&mut self, step: &Step, names: &[u8]) {
        let mut after = self.clone();
        after.end(step, names);
        self.current.allow(&after.current);
        for (name, snapshot) in &mut self.snapshots {
            snapshot.may_be_missing |= !after.snapshots.contains_key(name);
        }
        for (name, new) in after.snapshots {
            let unsure = Snapshot { may_be_missing: true, ..new.clone() };
            self.snapshots.entry(name).or_insert(unsure).drive.allow(&new.drive);
        }
    }

    /// Takes a step for certain, and says whether it is possible at all.
    pub fn end(&mut self, step: &Step, names: &[u8]) -> bool {
        let Self { format, current, snapshots } = self;
        let mut fill = |place: super::fixture::Place, byte| {
            let extent = place.extent(*format);
            current.blocks[size(extent.lba)..size(extent.end())].fill(only(byte));
        };
        match *step {
            Step::Write(place, byte) => fill(place, byte),
            Step::Clear(place, _) => fill(place, 0),
            Step::Flush | Step::Restart => {}
            Step::Save(byte) => current.state = only(byte),
            Step::Erase(byte) => *current = Drive::filled(*format, byte),
            Step::Create(name) if !names.contains(&name) => {
                snapshots.insert(name, Snapshot { drive: current.clone(), may_be_missing: false });
            }
            Step::Revert(name) if names.contains(&name) => {
                current.clone_from(&snapshots[&name].drive)
            }
            Step::Delete(name) if names.contains(&name) => drop(snapshots.remove(&name)),
            Step::Create(_) | Step::Revert(_) | Step::Delete(_) => return false,
        }
        true
    }

    /// Hears that a step has worked. If it promises that the disk has what the image reads as, then
    /// that is what a crash must leave from now on.
    pub fn settle(&mut self, step: &Step, bench: &Bench) {
        let names = bench.names();
        match *step {
            Step::Write(..) | Step::Clear(..) | Step::Restart => return,
            Step::Delete(_) => {}
            _ => {
                self.current.check(bench, self.tears(), "after the step");
                self.current = Drive::of(bench);
            }
        }
        if let Step::Create(name) = *step {
            self.snapshots
                .insert(name, Snapshot { drive: self.current.clone(), may_be_missing: false });
        }
        self.snapshots.retain(|name, _| names.contains(name));
        self.snapshots.values_mut().for_each(|snapshot| snapshot.may_be_missing = false);
    }

    /// Only a block that is a whole sector stays whole when the power fails.
    fn tears(&self) -> bool {
        self.format.record_len() != 512
    }

    #[track_caller]
    pub fn check_current(&self, bench: &Bench, what: &str) {
        self.current.check(bench, false, what);
    }

    /// Checks the current root and then each snapshot, by reverting to it.
    #[track_caller]
    pub fn check(&self, bench: Bench, powerless: bool, what: &str) {
        let tears = powerless && self.tears();
        self.current.check(&bench, tears, what);
        let names = bench.names();
        assert!(names.iter().all(|name| self.snapshots.contains_key(name)), "{what}: {names:?}");
        for (name, snapshot) in &self.snapshots {
            if names.contains(name) || !snapshot.may_be_missing {
                bench.image.revert(&name.to_string()).unwrap();
                snapshot.drive.check(&bench, tears, &format!("{what}, snapshot {name}"));
            }
        }
    }
}
