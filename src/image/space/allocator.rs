//! Allocating and freeing the clusters of the file. None of this state is saved: opening an image computes it.

use std::collections::HashMap;
use std::io;

use crate::image::bitsets::{ClusterMask, ClusterSet, PageSet, runs};
use crate::image::durability::writeback::ErrorSequence;
use crate::image::file::image_file::ImageFile;
use crate::image::format::layout::{CLUSTER, CLUSTER_LIMIT, FIRST_CLUSTER, PAGE, cluster_offset};
use crate::image::format::piece::{Piece, with_mirrors};
use crate::scsi::field::low32;

/// The file grows by this many clusters at a time.
const GROWTH: u32 = 8;

/// For each metadata cluster, how many pieces of the catalog and the current root touch each page of its first half.
#[derive(Debug, Default)]
pub struct PageRefCounts(HashMap<u32, [u16; 32]>);

impl PageRefCounts {
    pub fn add(&mut self, piece: Piece) {
        if piece.is_mirrored {
            let counts = self.0.entry(piece.cluster).or_default();
            for page in piece.first_copy_pages() {
                counts[page as usize] = counts[page as usize].saturating_add(1);
            }
        }
    }

    /// Removes `piece` from the counts, and returns the pages that have become unused. That is all pages if the
    /// cluster has no piece left.
    fn remove(&mut self, piece: Piece) -> ClusterMask {
        let Some(counts) = self.0.get_mut(&piece.cluster) else {
            return if piece.is_mirrored { 0 } else { ClusterMask::MAX };
        };
        let mut freed = 0;
        for (page, count) in
            (0..).zip(&mut *counts).filter(|(page, _)| piece.first_copy_pages().contains(page))
        {
            *count = count.saturating_sub(1);
            freed |= ClusterMask::from(*count == 0) << page;
        }
        if *counts != [0; 32] {
            return with_mirrors(freed);
        }
        self.0.remove(&piece.cluster);
        ClusterMask::MAX
    }
}

/// Allocates clusters. A free cluster reads as zeros even after a power loss, so the first write to a new cluster
/// needs no sync. See "Invariants" in [`crate::image::durability`].
#[derive(Debug)]
pub struct ClusterAllocator {
    used: ClusterSet,
    /// The clusters that snapshots use, which must not change.
    pinned: ClusterSet,
    /// The pages that were in use at the last sweep (see `reclaim.rs`), or that a new snapshot has pinned since.
    previously_live: PageSet,
    pieces: PageRefCounts,
    /// Clusters that have been punched, and become free at the next successful sync.
    pending_free: Vec<u32>,
    /// No cluster below this number is allocated, written or freed. For an ephemeral image, that is the whole file.
    first_writable: u32,
    /// No cluster below this one is free.
    search_from: u32,
    /// The length of the file, in clusters.
    end: u32,
    /// The number of times that the file has been truncated. A flush uses it to notice a truncation during its sync.
    truncations: u64,
}

impl ClusterAllocator {
    /// Every cluster below `end` counts as used and shared, until a sweep finds otherwise.
    pub fn new(file: &ImageFile, end: u32) -> Self {
        let first_writable = low32(file.read_only_len() / CLUSTER).max(FIRST_CLUSTER);
        let mut used = ClusterSet::default();
        used.extend(0..end);
        let (previously_live, pieces, pending_free) = Default::default();
        let pinned = used.clone();
        Self {
            used,
            pinned,
            previously_live,
            pieces,
            pending_free,
            first_writable,
            search_from: end,
            end,
            truncations: 0,
        }
    }

    pub fn end(&self) -> u32 {
        self.end
    }

    pub fn file_len(&self) -> u64 {
        cluster_offset(self.end)
    }

    pub fn truncations(&self) -> u64 {
        self.truncations
    }

    /// Whether `cluster` must not be written, because a snapshot uses it or the image file is read-only.
    pub fn is_shared(&self, cluster: u32) -> bool {
        cluster < self.first_writable || self.pinned.contains(cluster)
    }

    /// Whether `cluster` holds only metadata that a commit can move elsewhere.
    pub fn has_movable_pieces(&self, cluster: u32) -> bool {
        !self.is_shared(cluster) && self.pieces.0.contains_key(&cluster)
    }

    /// The clusters that are in use, in descending order.
    pub fn used(&self) -> impl Iterator<Item = u32> {
        (self.first_writable..self.end).rev().filter(|&cluster| self.used.contains(cluster))
    }

    /// The free clusters, in the order in which they will be allocated.
    pub fn free(&self) -> impl Iterator<Item = u32> {
        (self.search_from..CLUSTER_LIMIT - GROWTH).filter(|&cluster| !self.used.contains(cluster))
    }

    /// The next cluster to allocate. Extends the file if that cluster is past its end.
    pub fn next_free_cluster(&mut self, file: &ImageFile) -> io::Result<u32> {
        let cluster = self.free().next().ok_or(io::ErrorKind::FileTooLarge)?;
        if cluster >= self.end {
            file.set_len(cluster_offset(cluster + GROWTH))?;
            self.end = cluster + GROWTH;
        }
        self.search_from = cluster;
        Ok(cluster)
    }

    pub fn allocate(&mut self, file: &ImageFile) -> io::Result<u32> {
        let cluster = self.next_free_cluster(file)?;
        self.used.insert(cluster);
        self.pinned.remove(cluster);
        Ok(cluster)
    }

    /// Punches `clusters`, which become free at the next successful sync. Shared clusters are skipped. No metadata
    /// on disk may refer to the others.
    pub fn release_clusters(&mut self, file: &ImageFile, mut clusters: Vec<u32>) -> io::Result<()> {
        clusters.retain(|&cluster| !self.is_shared(cluster));
        clusters.sort_unstable();
        clusters.dedup();
        punch_clusters(file, &clusters).map(|()| self.pending_free.extend(clusters))
    }

    /// Punches the released clusters that are not free yet again, after a write-back error.
    pub fn punch_pending_free(&self, file: &ImageFile) -> io::Result<()> {
        punch_clusters(file, &self.pending_free)
    }

    /// Updates the counts after a commit has replaced the pieces `old` with `new`, and frees the unused pages.
    pub fn replace_pieces(
        &mut self,
        file: &ImageFile,
        new: &[Piece],
        old: &[Piece],
    ) -> io::Result<()> {
        new.iter().for_each(|&piece| self.pieces.add(piece));
        let mut freed = PageSet::default();
        for &piece in old {
            if !self.is_shared(piece.cluster) {
                freed.insert(piece.cluster, self.pieces.remove(piece));
            }
        }
        let (whole, partial): (Vec<u32>, _) =
            freed.clusters().iter().partition(|&cluster| freed.pages(cluster) == ClusterMask::MAX);
        self.release_clusters(file, whole)?;
        partial.into_iter().try_for_each(|cluster| punch_pages(file, cluster, freed.pages(cluster)))
    }

    /// Protects the pages of a new snapshot from being written or freed.
    pub fn pin(&mut self, pages: &PageSet) {
        self.pinned.extend(pages.clusters().iter());
        self.previously_live.add(pages);
    }

    /// Pins every used cluster. This is for a caller that does not know which clusters the snapshots use.
    pub fn pin_all(&mut self) {
        self.pinned = self.used.clone();
    }

    /// Replaces the pinned clusters and the piece counts with the results of a new scan.
    pub fn reset_pins(&mut self, pinned: ClusterSet, pieces: PageRefCounts) {
        (self.pinned, self.pieces) = (pinned, pieces);
    }

    /// Releases each cluster that has no page in `live`. In the other clusters, punches the pages that were live
    /// before and are not any more. With `is_full_sweep`, punches every page that is not live.
    pub fn sweep(
        &mut self,
        file: &ImageFile,
        live: PageSet,
        is_full_sweep: bool,
    ) -> io::Result<()> {
        let (mut dead, mut pending_free) = (Vec::new(), ClusterSet::default());
        pending_free.extend(self.pending_free.iter().copied());
        for cluster in self.used().filter(|&cluster| !pending_free.contains(cluster)) {
            match live.pages(cluster) {
                0 => dead.push(cluster),
                ClusterMask::MAX => {}
                pages if is_full_sweep => punch_pages(file, cluster, !pages)?,
                pages => punch_pages(file, cluster, self.previously_live.pages(cluster) & !pages)?,
            }
        }
        self.previously_live = live;
        self.release_clusters(file, dead)
    }

    /// Syncs the file, which frees the clusters that have been released so far. Fails if a write-back error is
    /// unrepaired. Returns the error sequence from before the sync.
    pub fn sync(&mut self, file: &ImageFile) -> io::Result<ErrorSequence> {
        let since = file.writeback.check_repaired()?;
        file.sync(since)?;
        for cluster in self.pending_free.drain(..) {
            self.used.remove(cluster);
            self.search_from = self.search_from.min(cluster);
        }
        Ok(since)
    }

    /// The length of the file without the free clusters at its end.
    pub fn needed_len(&self) -> u64 {
        cluster_offset(self.used().next().map_or(self.first_writable, |last| last + 1))
    }

    pub fn truncate(&mut self, file: &ImageFile) -> io::Result<()> {
        let len = self.needed_len();
        self.truncations += 1;
        file.set_len(len)?;
        self.end = low32(len / CLUSTER);
        self.search_from = self.search_from.min(self.end);
        Ok(())
    }
}

fn punch_clusters(file: &ImageFile, clusters: &[u32]) -> io::Result<()> {
    let mut ranges = clusters.chunk_by(|left, right| left + 1 == *right);
    ranges.try_for_each(|range| {
        file.punch_hole(cluster_offset(range[0]), range.len() as u64 * CLUSTER)
    })
}

fn punch_pages(file: &ImageFile, cluster: u32, pages: ClusterMask) -> io::Result<()> {
    runs(pages).try_for_each(|run| {
        file.punch_hole(
            cluster_offset(cluster) + u64::from(run.start) * PAGE,
            run.len() as u64 * PAGE,
        )
    })
}
