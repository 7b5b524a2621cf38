//! Bringing a damaged image back into service.
//!
//! What has a good copy, or differs from its checksum by one byte, is mended where it lies. A root
//! that has lost more is made anew from what is left, and all such roots switch in one commit.

mod correct;
mod keeper;
mod pieces;
mod report;
mod rescue;
mod salvage;

use std::io;
use std::path::Path;

use super::backing::{Access, Backing};
use super::catalog::Catalog;
use super::head::{Head, Pages, Superblock};
use super::layout::VERSION;
use super::open::clusters_in_use;
use super::piece::Piece;
use super::root::Root;
use super::space::Space;
use super::transaction::Transaction;
use super::{Image, explain};
use crate::error::Result;
pub use keeper::{Appraisal, Keeper, Remains};
use pieces::Pieces;
pub use report::{Loss, Report};
use salvage::Salvage;

impl Image {
    /// `None` if no drive is left in the file, which then stays as it is.
    pub fn repair(path: &Path, keeper: &dyn Keeper) -> Result<Option<Report>> {
        let backing = Backing::open(path, Access::Exclusive)?;
        let Some(report) = repair(&backing, keeper).map_err(explain(path))? else {
            return Ok(None);
        };
        drop(backing);
        // The repair stands, so its report must not go with an error.
        let tidied =
            Self::open(path, Access::Exclusive).and_then(|it| it.recover().map(|()| it.release()));
        tidied.unwrap_or_else(|error| log::warn!("{error}"));
        Ok(Some(report))
    }
}

fn repair(backing: &Backing, keeper: &dyn Keeper) -> io::Result<Option<Report>> {
    backing.show_disk(true)?;
    let found = Pages::read(backing)?.head();
    if let Some(cut_at) = found.map(|head| head.superblock.cut_at).filter(|&at| at != 0) {
        backing.set_len(cut_at.min(backing.len()?))?;
    }
    let mut pieces = Pieces::new(backing)?;
    let Some((mut head, catalog)) = rescue::find_roots(&mut pieces, keeper)? else {
        return Ok(None);
    };
    let tops: Vec<Piece> =
        catalog.snapshots.iter().map(|it| it.root).chain([head.superblock.current]).collect();
    let spare = tops.into_iter().rev().find_map(|top| {
        pieces.state_of(top).ok().flatten().filter(|state| keeper.appraise(state).is_some())
    });

    let current = Salvage::of(&mut pieces, &head, None)?;
    if spare.is_none() && current.is_none() {
        return Ok(None);
    }
    // The new roots make the file longer, which must not hide the cut if they then fail.
    if let Some(mut cut) = found.filter(|head| pieces.len < head.superblock.file_len) {
        cut.superblock.cut_at = pieces.len;
        cut.write(backing).and_then(|()| backing.sync(backing.ledger.losses()))?;
        head.superblock.sequence = cut.superblock.sequence;
    }
    let mut space =
        Space::new(backing, clusters_in_use(backing, current.as_ref().map(Salvage::in_use))?);
    let transaction = Transaction::new(backing, &mut space);
    let mut repair = Repair { pieces, keeper, spare, transaction, last: None };
    match repair.run(&head, catalog, current) {
        Ok(Some(next)) => {
            let report = repair.pieces.report;
            head.superblock =
                Superblock { file_len: space.file_len(), is_littered: true, cut_at: 0, ..next };
            head.version = VERSION;
            backing.set_len(space.file_len())?;
            let since = space.sync(backing)?;
            let switched = head.write(backing).and_then(|()| backing.sync(since));
            if switched.is_err() {
                // The disk may have the repair all the same, and the next would find nothing to tell.
                report.lost.iter().for_each(|loss| log::warn!("{loss}"));
            }
            switched.map(|()| Some(report))
        }
        failed => {
            repair.transaction.abandon();
            failed.map(|_| None)
        }
    }
}

struct Repair<'a> {
    pieces: Pieces<'a>,
    keeper: &'a dyn Keeper,
    spare: Option<Vec<u8>>,
    transaction: Transaction<'a>,
    /// The root that was made last, which the next has most in common with.
    last: Option<Root>,
}

impl Repair<'_> {
    /// The superblock of the repaired image, unless no root is left.
    fn run(
        &mut self,
        head: &Head,
        catalog: Catalog,
        current: Option<Salvage>,
    ) -> io::Result<Option<Superblock>> {
        let (mut next, mut kept, mut is_changed) = (head.superblock, Vec::new(), false);
        for mut snapshot in catalog.snapshots {
            let (name, old) = (Some(snapshot.name.clone()), snapshot.root);
            let salvage = Salvage::of(&mut self.pieces, head, Some(old))?;
            match self.treat(salvage) {
                Some(salvage) => {
                    snapshot.root = self.store(salvage, &name)?.unwrap_or(old);
                    is_changed |= snapshot.root != old;
                    kept.push(snapshot);
                }
                None => {
                    self.pieces
                        .report
                        .lost
                        .push(Loss { snapshot: name, ..Loss::new("all of it, so it is deleted") });
                    is_changed = true;
                }
            }
        }
        let new_current = match (self.treat(current), kept.last()) {
            (Some(salvage), _) => self.store(salvage, &None)?,
            (None, Some(newest)) => {
                let what =
                    format!("the drive as it was; it is now as in snapshot {:?}", newest.name);
                self.pieces.report.lost.push(Loss::new(what));
                next.medium = next.medium.wrapping_add(1);
                Some(newest.root)
            }
            (None, None) => return Ok(None),
        };
        if let Some(current) = new_current {
            (next.current, next.generation, next.confirmed) =
                (current, next.generation.wrapping_add(1), 0);
        }
        if is_changed || (next.catalog.is_empty() && !kept.is_empty()) {
            next.catalog = Piece::default();
            self.transaction.store_catalog(&Catalog::new(kept), &mut next)?;
        }
        Ok(Some(next))
    }

    fn treat(&self, salvage: Option<Salvage>) -> Option<Salvage> {
        let mut salvage = salvage?;
        salvage.lost.extend(self.keeper.restore(&mut salvage.remains, self.spare.as_deref())?);
        Some(salvage)
    }

    /// The root to stand in for a salvaged one, unless that can stay.
    fn store(&mut self, salvage: Salvage, snapshot: &Option<String>) -> io::Result<Option<Piece>> {
        let Salvage { map, remains, lost, is_altered, .. } = salvage;
        if lost.is_empty() && !is_altered {
            return Ok(None);
        }
        self.pieces
            .report
            .lost
            .extend(lost.into_iter().map(|loss| Loss { snapshot: snapshot.clone(), ..loss }));
        let (state, flash) = (remains.state.unwrap_or_default(), remains.flash.into_iter().map(Ok));
        let (root, top) = self.transaction.rebuild(self.last.as_ref(), &map, &state, flash)?;
        self.last = Some(root);
        Ok(Some(top))
    }
}
