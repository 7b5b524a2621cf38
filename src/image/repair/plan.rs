//! Deciding what a repair will do. Nothing here changes the file, so a repair can still refuse.

use std::io;

use super::drive_state::StateRestorer;
use super::find_roots::FoundRoots;
use super::piece_recovery::PieceRecovery;
use super::report::DataLoss;
use super::salvage::SalvagedRoot;
use crate::image::bitsets::{ClusterSet, PageSet};
use crate::image::format::catalog::Snapshot;
use crate::image::format::layout::{FIRST_CLUSTER, MAX_SNAPSHOTS, damage_error};
use crate::image::format::piece::Piece;
use crate::image::format::table::MAX_BLOB_LEN;
use crate::image::map::block_map::BlockMap;

const LOST_AND_FOUND: &str = "lost+found";

pub struct RepairPlan {
    /// The snapshots that survive, each with a flag that says whether its root must be rebuilt.
    pub snapshots: Vec<(Snapshot, bool)>,
    pub current: SalvagedRoot,
    /// The current root is lost, and `current` is made from a snapshot.
    pub is_current_replaced: bool,
    /// The name and the clusters of each new snapshot that preserves data that no surviving root refers to. The
    /// original LBAs are unknown, so the clusters appear one after another from LBA 0.
    pub lost_and_found: Vec<(String, Vec<u32>)>,
}

/// Salvages each root, and makes the [`RepairPlan`].
pub struct RepairPlanner<'a> {
    pub recovery: PieceRecovery<'a>,
    pub restorer: &'a dyn StateRestorer,
    pub roots: FoundRoots,
    /// The saved state of the newest root that still has a valid state. It replaces the state of roots that lost it.
    pub fallback_state: Option<Vec<u8>>,
}

/// The parts of the file that the surviving roots use.
#[derive(Default)]
struct ClusterUsage {
    data: PageSet,
    metadata: ClusterSet,
}

impl ClusterUsage {
    fn add(&mut self, SalvagedRoot { map, metadata, .. }: &SalvagedRoot) {
        map.for_each_stored_layer(|_, layer| {
            self.data.insert(layer.source, map.format.pages_of(layer.slices))
        });
        self.metadata.extend(metadata.iter());
    }
}

impl<'a> RepairPlanner<'a> {
    pub fn new(
        mut recovery: PieceRecovery<'a>,
        restorer: &'a dyn StateRestorer,
        roots: FoundRoots,
    ) -> Self {
        let snapshots = roots.catalog.snapshots.iter().map(|snapshot| snapshot.root);
        let fallback_state =
            snapshots.chain([roots.head.superblock.current]).rev().find_map(|top| {
                recovery
                    .state_of(top)
                    .ok()
                    .flatten()
                    .filter(|state| restorer.summarize(state).is_some())
            });
        Self { recovery, restorer, roots, fallback_state }
    }

    /// Returns `None` if no useful root is left.
    pub fn plan(&mut self) -> io::Result<Option<RepairPlan>> {
        let mut current = SalvagedRoot::read(&mut self.recovery, &self.roots.head, None)?;
        let (mut snapshots, mut usage) = (Vec::new(), ClusterUsage::default());
        let mut knows_all_snapshots = !self.roots.is_catalog_lost;
        for snapshot in self.roots.catalog.snapshots.clone() {
            let salvaged =
                self.salvage_snapshot(snapshot.root, current.as_ref().map(|current| &current.map))?;
            knows_all_snapshots &= salvaged.as_ref().is_some_and(|salvaged| !salvaged.is_modified);
            let Some(salvaged) = salvaged else {
                self.report_losses(
                    Some(&snapshot.name),
                    [DataLoss::new("everything, so the snapshot was deleted")],
                );
                continue;
            };
            usage.add(&salvaged);
            let needs_rebuilding = salvaged.needs_rebuilding();
            self.report_losses(Some(&snapshot.name), salvaged.lost);
            snapshots.push((snapshot, needs_rebuilding));
        }
        match &mut current {
            Some(current) if self.roots.is_current_guessed => current.mark_all_stale(),
            Some(current) if self.roots.is_log_lost || current.has_log_gap => {
                current
                    .mark_logged_entries_stale(knows_all_snapshots.then(|| usage.data.clusters()));
            }
            _ => {}
        }
        let current = self.restore(current)?;
        let is_current_replaced = current.is_none();
        // A search also finds the empty root that every image starts with. That root alone is not worth recovering.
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
        current.is_modified = current.needs_rebuilding();
        self.report_losses(None, std::mem::take(&mut current.lost));
        usage.add(&current);
        let lost_and_found = self.plan_lost_and_found(&usage, &current.map, &snapshots)?;
        Ok(Some(RepairPlan { snapshots, current, is_current_replaced, lost_and_found }))
    }

    /// Salvages the snapshot whose root is `top`. `current` is the map of the current root, if that root has
    /// survived.
    pub fn salvage_snapshot(
        &mut self,
        top: Piece,
        current: Option<&BlockMap>,
    ) -> io::Result<Option<SalvagedRoot>> {
        let mut salvaged = SalvagedRoot::read(&mut self.recovery, &self.roots.head, Some(top))?;
        if let Some(salvaged) = salvaged.as_mut().filter(|_| self.roots.is_catalog_lost) {
            salvaged.mark_freed_slices_stale(
                &self.recovery,
                current.filter(|_| !self.roots.is_current_guessed),
            )?;
        }
        self.restore(salvaged)
    }

    /// Makes a current root from the `newest` snapshot, with all its blocks marked as out of date.
    fn replace_current(&mut self, newest: &Snapshot) -> io::Result<Option<SalvagedRoot>> {
        let name = &newest.name;
        let what =
            format!("the drive's current data; the drive now holds the data of snapshot {name:?}");
        self.report_losses(None, [DataLoss::new(what)]);
        let mut salvaged =
            SalvagedRoot::read(&mut self.recovery, &self.roots.head, Some(newest.root))?;
        salvaged.iter_mut().for_each(SalvagedRoot::mark_all_stale);
        self.restore(salvaged)
    }

    /// Lets the drive layer restore the root's state. Returns `None` if the root is lost or no drive fits it.
    fn restore(&self, salvaged: Option<SalvagedRoot>) -> io::Result<Option<SalvagedRoot>> {
        let Some(mut salvaged) = salvaged else { return Ok(None) };
        let Some(lost) = self.restorer.restore(&mut salvaged.drive, self.fallback_state.as_deref())
        else {
            return Ok(None);
        };
        if salvaged.drive.state.as_ref().is_some_and(|state| state.len() > MAX_BLOB_LEN) {
            return Err(damage_error(
                "it has lost too many separate ranges of blocks to be repaired",
            ));
        }
        salvaged.lost.extend(lost);
        Ok(Some(salvaged))
    }

    fn report_losses(&mut self, snapshot: Option<&str>, lost: impl IntoIterator<Item = DataLoss>) {
        let in_root = |loss| DataLoss { snapshot: snapshot.map(Into::into), ..loss };
        self.recovery.report.lost.extend(lost.into_iter().map(in_root));
    }

    /// Plans snapshots that preserve the clusters that no root uses. Opening the image would free those clusters,
    /// but after a loss they may hold user data.
    fn plan_lost_and_found(
        &self,
        usage: &ClusterUsage,
        current: &BlockMap,
        snapshots: &[(Snapshot, bool)],
    ) -> io::Result<Vec<(String, Vec<u32>)>> {
        if self.recovery.report.lost.is_empty() {
            return Ok(Vec::new());
        }
        let mut clusters = Vec::new();
        for cluster in FIRST_CLUSTER..self.recovery.reader.end {
            if !usage.metadata.contains(cluster)
                && self.recovery.data_pages(cluster)? & !usage.data.pages(cluster) != 0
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
            return Err(damage_error(
                "the repair needs another snapshot for data whose LBAs are unknown, but the image is at the snapshot limit",
            ));
        }
        Ok(planned)
    }
}
