//! Repairing a damaged image, for `sassd check --repair`.
//!
//! Metadata that has a good second copy, or has only one wrong byte, is corrected in place. A root that has lost
//! more is rebuilt from what is left, and one commit switches to all the rebuilt roots.
//!
//! A repair finds the roots (`find_roots.rs`), reads what is left of each root (`salvage.rs`), and decides what to
//! keep (`plan.rs`). Only then does this file write the result.

mod crc_correction;
mod drive_state;
mod find_roots;
mod piece_recovery;
mod plan;
mod report;
mod salvage;
mod stale_blocks;

use std::io;
use std::path::Path;

use super::durability::transaction::Transaction;
use super::file::image_file::{ImageFile, OpenMode};
use super::format::catalog::{Catalog, Snapshot};
use super::format::head::{HeadPages, Superblock};
use super::format::layout::{VERSION, damage_error};
use super::format::piece::Piece;
use super::format::root::Root;
use super::map::block_map::BlockMap;
use super::open::clusters_in_use;
use super::space::allocator::ClusterAllocator;
use super::{Image, to_image_error};
use crate::error::Result;
pub use drive_state::{SalvagedDrive, StateRestorer, StateSummary};
use piece_recovery::PieceRecovery;
use plan::{RepairPlan, RepairPlanner};
pub use report::{DataLoss, RepairReport};

impl Image {
    /// Repairs the image at `path`. Returns `None` if no drive can be recovered, and then leaves the file as it is.
    pub fn repair(path: &Path, restorer: &dyn StateRestorer) -> Result<Option<RepairReport>> {
        let file = ImageFile::open(path, OpenMode::Exclusive)?;
        let Some(report) = repair(&file, restorer).map_err(to_image_error(path))? else {
            return Ok(None);
        };
        drop(file);
        // The repair has succeeded, so an error from here on must not hide its report.
        let reopened = Self::open(path, OpenMode::Exclusive)
            .and_then(|image| image.recover().map(|()| image.close()));
        reopened.unwrap_or_else(|error| log::warn!("{error}"));
        Ok(Some(report))
    }
}

fn repair(file: &ImageFile, restorer: &dyn StateRestorer) -> io::Result<Option<RepairReport>> {
    file.drop_cache_if_stale(true)?;
    let head_on_disk = HeadPages::read(file)?.head();
    // An earlier repair of a truncated file did not finish. Remove what that repair appended.
    if let Some(truncated_len) =
        head_on_disk.map(|head| head.superblock.truncated_len).filter(|&len| len != 0)
    {
        file.set_len(truncated_len.min(file.len()?))?;
    }
    let mut recovery = PieceRecovery::new(file)?;
    let Some(roots) = find_roots::find_roots(&mut recovery, restorer)? else { return Ok(None) };
    let mut planner = RepairPlanner::new(recovery, restorer, roots);
    let Some(plan) = planner.plan()? else { return Ok(None) };

    // From here on the file changes.
    let (mut head, len) = (planner.roots.head, planner.recovery.len);
    // Record the truncation first. The new roots extend the file, which would hide the truncation from the next
    // repair if this repair failed.
    if let Some(mut truncated) = head_on_disk.filter(|head| len < head.superblock.file_len) {
        truncated.superblock.truncated_len = len;
        truncated.write(file).and_then(|()| file.sync(file.writeback.error_sequence()))?;
        head.superblock.sequence = truncated.superblock.sequence;
    }
    let mut space =
        ClusterAllocator::new(file, clusters_in_use(file, Some(plan.current.in_use()))?);
    let mut rebuilder =
        RootRebuilder { transaction: Transaction::new(file, &mut space), last: None };
    let next = match rebuilder.run(&mut planner, plan, head.superblock) {
        Ok(next) => next,
        Err(error) => {
            rebuilder.transaction.abort();
            return Err(error);
        }
    };
    planner.recovery.write_corrections()?;
    head.superblock =
        Superblock { file_len: space.file_len(), needs_full_sweep: true, truncated_len: 0, ..next };
    head.version = VERSION;
    file.set_len(space.file_len())?;
    let (since, report) = (space.sync(file)?, planner.recovery.report);
    let switched = head.write(file).and_then(|()| file.sync(since));
    if switched.is_err() {
        // The superblock may have reached the disk anyway, and the next repair would then have no losses to report.
        report.lost.iter().for_each(|loss| log::warn!("{loss}"));
    }
    switched.map(|()| Some(report))
}

/// Writes the roots that a plan replaces or adds.
struct RootRebuilder<'a> {
    transaction: Transaction<'a>,
    /// The root that was written last. The next root shares its unchanged pieces with this root.
    last: Option<Root>,
}

impl RootRebuilder<'_> {
    /// Returns the superblock of the repaired image.
    fn run(
        &mut self,
        planner: &mut RepairPlanner,
        plan: RepairPlan,
        old: Superblock,
    ) -> io::Result<Superblock> {
        let RepairPlan { snapshots, current, is_current_replaced, lost_and_found } = plan;
        let (mut next, mut catalog) = (old, Vec::new());
        for (mut snapshot, needs_rebuilding) in snapshots {
            if needs_rebuilding {
                // A thousand salvaged roots would not fit in memory together, so each root is read again here.
                let current = Some(&current.map).filter(|_| !is_current_replaced);
                let salvaged = planner.salvage_snapshot(snapshot.root, current)?;
                let salvaged =
                    salvaged.ok_or_else(|| damage_error("the image changed during the repair"))?;
                snapshot.root = self.store(&salvaged.map, salvaged.drive)?;
            }
            catalog.push(snapshot);
        }
        let (format, capacity) = (current.drive.format, current.drive.capacity);
        if current.is_modified {
            next.current = self.store(&current.map, current.drive)?;
            (next.generation, next.confirmed) = (next.generation.wrapping_add(1), 0);
            next.medium_number = next.medium_number.wrapping_add(is_current_replaced.into());
        }
        for (name, clusters) in lost_and_found {
            let map = BlockMap::erased(format, &[], capacity);
            for (index, &cluster) in clusters.iter().enumerate() {
                map.assign(index, map.whole_layer(cluster), |_| ());
            }
            let mut drive = SalvagedDrive::without_state(format, capacity);
            let restored = planner.restorer.restore(&mut drive, planner.fallback_state.as_deref());
            restored.ok_or_else(|| {
                damage_error("no drive state can be rebuilt for its capacity and block size")
            })?;
            let root = self.store(&map, drive)?;
            planner.recovery.report.lost_and_found.push(name.clone());
            catalog.push(Snapshot { name, created: 0, root, row: 0 });
        }
        let roots =
            |snapshots: &[Snapshot]| Vec::from_iter(snapshots.iter().map(|snapshot| snapshot.root));
        if planner.roots.is_catalog_lost
            || roots(&catalog) != roots(&planner.roots.catalog.snapshots)
        {
            next.catalog = Piece::default();
            self.transaction.store_catalog(&Catalog::new(catalog), &mut next)?;
        }
        Ok(next)
    }

    fn store(&mut self, map: &BlockMap, drive: SalvagedDrive) -> io::Result<Piece> {
        let (state, flash) = (drive.state.unwrap_or_default(), drive.flash.into_iter().map(Ok));
        let (root, top) = self.transaction.rebuild(self.last.as_ref(), map, &state, flash)?;
        self.last = Some(root);
        Ok(top)
    }
}
