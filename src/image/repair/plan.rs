//! Deciding what a repair will do. Nothing here changes the file, so a repair can still refuse.

use std::io;

use super::drive_state::Keeper;
use super::find_roots::Roots;
use super::piece_recovery::Pieces;
use super::report::Loss;
use super::salvage::Salvage;
use crate::image::bitsets::{ClusterSet, PageSet};
use crate::image::format::catalog::Snapshot;
use crate::image::format::layout::{FIRST_CLUSTER, MAX_SNAPSHOTS, damage};
use crate::image::format::piece::Piece;
use crate::image::format::table::MAX_BLOB_LEN;
use crate::image::map::block_map::BlockMap;

const LOST_AND_FOUND: &str = "lost+found";

pub struct Plan {
    /// The snapshots that survive, each with whether its root has to be rebuilt.
    pub snapshots: Vec<(Snapshot, bool)>,
    pub current: Salvage,
    /// The current root is lost, and `current` is made from a snapshot.
    pub is_current_replaced: bool,
    /// New snapshots for the clusters that no surviving root accounts for.
    pub lost_and_found: Vec<(String, Vec<u32>)>,
}

/// Turns what is left of each root into a drive that can be served.
pub struct Planner<'a> {
    pub pieces: Pieces<'a>,
    pub keeper: &'a dyn Keeper,
    pub roots: Roots,
    /// The state of the newest root that still has one, for the roots that have lost theirs.
    pub spare_state: Option<Vec<u8>>,
}

/// What the surviving roots use of the file.
#[derive(Default)]
struct Usage {
    data: PageSet,
    metadata: ClusterSet,
}

impl Usage {
    fn add(&mut self, Salvage { map, metadata, .. }: &Salvage) {
        map.for_each_stored_layer(|_, layer| {
            self.data.insert(layer.source, map.format.pages_of(layer.slices))
        });
        self.metadata.extend(metadata.iter());
    }
}

impl<'a> Planner<'a> {
    pub fn new(mut pieces: Pieces<'a>, keeper: &'a dyn Keeper, roots: Roots) -> Self {
        let snapshots = roots.catalog.snapshots.iter().map(|snapshot| snapshot.root);
        let spare_state = snapshots.chain([roots.head.superblock.current]).rev().find_map(|top| {
            pieces.state_of(top).ok().flatten().filter(|state| keeper.appraise(state).is_some())
        });
        Self { pieces, keeper, roots, spare_state }
    }

    /// `None` if no root is left that is worth having.
    pub fn plan(&mut self) -> io::Result<Option<Plan>> {
        let mut current = Salvage::of(&mut self.pieces, &self.roots.head, None)?;
        let (mut snapshots, mut usage) = (Vec::new(), Usage::default());
        let mut knows_all_snapshots = !self.roots.is_catalog_lost;
        for snapshot in self.roots.catalog.snapshots.clone() {
            let salvage =
                self.salvage_snapshot(snapshot.root, current.as_ref().map(|current| &current.map))?;
            knows_all_snapshots &= salvage.as_ref().is_some_and(|salvage| !salvage.is_altered);
            let Some(salvage) = salvage else {
                self.report(
                    Some(&snapshot.name),
                    [Loss::new("everything, so the snapshot was deleted")],
                );
                continue;
            };
            usage.add(&salvage);
            let needs_rebuilding = salvage.needs_rebuilding();
            self.report(Some(&snapshot.name), salvage.lost);
            snapshots.push((snapshot, needs_rebuilding));
        }
        match &mut current {
            Some(current) if self.roots.is_current_guessed => current.doubt_all(),
            Some(current) if self.roots.is_log_lost || current.has_log_gap => {
                current.doubt_logged_entries(knows_all_snapshots.then(|| usage.data.clusters()));
            }
            _ => {}
        }
        let current = self.restore(current)?;
        let is_current_replaced = current.is_none();
        // A search also finds the empty root that every image starts with.
        if (is_current_replaced || self.roots.is_current_guessed)
            && self.roots.is_catalog_lost
            && usage.data.clusters().iter().next().is_none()
        {
            return Ok(None);
        }
        let current = match (current, snapshots.last()) {
            (None, Some((newest, _))) => self.replace_current(newest)?,
            (current, _) => current,
        };
        let Some(mut current) = current else { return Ok(None) };
        current.is_altered = current.needs_rebuilding();
        self.report(None, std::mem::take(&mut current.lost));
        usage.add(&current);
        let lost_and_found = self.plan_lost_and_found(&usage, &current.map, &snapshots)?;
        Ok(Some(Plan { snapshots, current, is_current_replaced, lost_and_found }))
    }

    /// `current` is the map of the current root, if that has survived.
    pub fn salvage_snapshot(
        &mut self,
        top: Piece,
        current: Option<&BlockMap>,
    ) -> io::Result<Option<Salvage>> {
        let mut salvage = Salvage::of(&mut self.pieces, &self.roots.head, Some(top))?;
        if let Some(salvage) = salvage.as_mut().filter(|_| self.roots.is_catalog_lost) {
            salvage.doubt_freed_slices(
                &self.pieces,
                current.filter(|_| !self.roots.is_current_guessed),
            )?;
        }
        self.restore(salvage)
    }

    fn replace_current(&mut self, newest: &Snapshot) -> io::Result<Option<Salvage>> {
        let name = &newest.name;
        let what =
            format!("the drive's current data; the drive now holds the data of snapshot {name:?}");
        self.report(None, [Loss::new(what)]);
        let mut salvage = Salvage::of(&mut self.pieces, &self.roots.head, Some(newest.root))?;
        salvage.iter_mut().for_each(Salvage::doubt_all);
        self.restore(salvage)
    }

    fn restore(&self, salvage: Option<Salvage>) -> io::Result<Option<Salvage>> {
        let Some(mut salvage) = salvage else { return Ok(None) };
        let Some(lost) = self.keeper.restore(&mut salvage.remains, self.spare_state.as_deref())
        else {
            return Ok(None);
        };
        if salvage.remains.state.as_ref().is_some_and(|state| state.len() > MAX_BLOB_LEN) {
            return Err(damage("it has lost too many separate ranges of blocks to be repaired"));
        }
        salvage.lost.extend(lost);
        Ok(Some(salvage))
    }

    fn report(&mut self, snapshot: Option<&str>, lost: impl IntoIterator<Item = Loss>) {
        let in_root = |loss| Loss { snapshot: snapshot.map(Into::into), ..loss };
        self.pieces.report.lost.extend(lost.into_iter().map(in_root));
    }

    /// Opening an image frees whatever no root uses. After a loss that may be somebody's data.
    fn plan_lost_and_found(
        &self,
        usage: &Usage,
        current: &BlockMap,
        snapshots: &[(Snapshot, bool)],
    ) -> io::Result<Vec<(String, Vec<u32>)>> {
        if self.pieces.report.lost.is_empty() {
            return Ok(Vec::new());
        }
        let mut clusters = Vec::new();
        for cluster in FIRST_CLUSTER..self.pieces.reader.end {
            if !usage.metadata.contains(cluster)
                && self.pieces.data_pages(cluster)? & !usage.data.pages(cluster) != 0
            {
                clusters.push(cluster);
            }
        }
        let numbered = (2..).map(|number| format!("{LOST_AND_FOUND}-{number}"));
        let names = [LOST_AND_FOUND.into()].into_iter().chain(numbered);
        let names = names.filter(|name| snapshots.iter().all(|(other, _)| other.name != *name));
        // The drive's last entry may have room for only a part of a cluster.
        let per_snapshot = current.len().saturating_sub(1).max(1);
        let planned = Vec::from_iter(names.zip(clusters.chunks(per_snapshot).map(Vec::from)));
        if snapshots.len() + planned.len() > MAX_SNAPSHOTS {
            return Err(damage(
                "the repair needs another snapshot for data whose LBAs are unknown, but the image is at the snapshot limit",
            ));
        }
        Ok(planned)
    }
}
