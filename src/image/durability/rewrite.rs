//! Repairs a write-back error by writing the suspect clusters again. See "Write-back errors" in [`super`].

use std::io;

use super::commit::Metadata;
use crate::image::file::image_file::ImageFile;
use crate::image::format::layout::{CLUSTER, PAGE, cluster_offset};
use crate::image::handle::Image;
use crate::image::map::block_map::BlockMap;
use crate::scsi::field::{is_zero, to_usize};

/// The repair syncs after this many clusters, so that it gives up early on a disk that still fails.
const CLUSTERS_PER_SYNC: usize = 64;
/// The page cache drops only whole folios, the largest of which are 2 MiB on most machines.
const CLUSTERS_PER_FOLIO: u32 = 8;

impl Image {
    /// Makes the disk hold what the image reads as, if there is an unrepaired write-back error. A failure of the
    /// repair counts as one more error.
    pub(in crate::image) fn repair_lost_writes(&self) -> io::Result<()> {
        let tracker = &self.file.writeback;
        if tracker.check_repaired().is_ok() {
            return Ok(());
        }
        let errors_on_entry = tracker.error_sequence();
        let (mut map, mut metadata) = (self.map.write(), self.metadata.lock());
        // If another thread attempted the repair while this thread waited for the locks, share that result.
        if tracker.check_repaired().is_ok() {
            return Ok(());
        }
        tracker.check(errors_on_entry)?;
        // A failed attempt may have dropped pages from the page cache without writing them again.
        self.rewrite_suspect_clusters(&mut map, &mut metadata)
            .inspect_err(|error| tracker.record_error(error))
    }

    fn rewrite_suspect_clusters(
        &self,
        map: &mut BlockMap,
        metadata: &mut Metadata,
    ) -> io::Result<()> {
        let (file, tracker) = (&self.file, &self.file.writeback);
        // The journal and the released clusters must be holes, and the error may have undone their punches.
        self.clear_journal()?;
        metadata.space.punch_pending_free(file)?;
        let (mut suspects, since, len) =
            (file.suspect_clusters(), tracker.error_sequence(), file.len()?);
        suspects.retain(|&cluster| cluster_offset(cluster) < len);
        let mut written = Vec::new();
        for folio in suspects
            .chunk_by(|previous, next| previous / CLUSTERS_PER_FOLIO == next / CLUSTERS_PER_FOLIO)
        {
            rewrite_folio(file, folio)?;
            written.extend(folio);
            if written.len() >= CLUSTERS_PER_SYNC || folio.last() == suspects.last() {
                file.sync(since)?;
                tracker.mark_rewritten(&std::mem::take(&mut written));
            }
        }
        // The log may also have lost pages that the page cache no longer has.
        metadata.changes.needs_commit |= metadata.changes.log.position() > 0;
        let undone = metadata.changes.undo_lost_moves(file, map);
        map.mark_shared(|cluster| metadata.space.is_shared(cluster));
        undone.map(|()| tracker.set_repaired(since))
    }
}

/// Writes `clusters`, which lie in one folio, again. On ext4, a page that failed to fill a hole never fills that
/// hole while the page stays in the cache, although later syncs succeed. So the pages are dropped first.
fn rewrite_folio(file: &ImageFile, clusters: &[u32]) -> io::Result<()> {
    let mut contents = Vec::new();
    for start in clusters.iter().copied().map(cluster_offset) {
        let mut bytes = vec![0; to_usize(CLUSTER)];
        contents.push((start, file.read_around_bad_sectors(start, &mut bytes)?, bytes));
    }
    let first = clusters[0] / CLUSTERS_PER_FOLIO * CLUSTERS_PER_FOLIO;
    let folio = cluster_offset(first)..cluster_offset(first + CLUSTERS_PER_FOLIO);
    // Read-ahead may hold a page for a moment, so try several times. The folio may also be larger than expected.
    if !(0..4).any(|_| file.drop_from_cache(folio.clone()).unwrap_or(false)) {
        file.drop_all_from_cache()?;
    }
    for (start, bad_pages, bytes) in contents {
        // A page with a bad sector (`None`) is left alone, so that reading the page still fails. A page of zeros
        // (`Some(true)`) becomes a hole.
        let classify = |(offset, page): (u64, &[u8])| {
            (offset, (!bad_pages.contains(&offset)).then(|| is_zero(page)))
        };
        let pages: Vec<_> = (start..)
            .step_by(to_usize(PAGE))
            .zip(bytes.chunks(to_usize(PAGE)))
            .map(classify)
            .collect();
        for run in pages.chunk_by(|previous, next| previous.1 == next.1) {
            let ((offset, is_hole), len) = (run[0], run.len() as u64 * PAGE);
            match is_hole {
                Some(true) => file.punch_hole(offset, len)?,
                Some(false) => {
                    file.write(offset, &bytes[to_usize(offset - start)..][..to_usize(len)])?
                }
                None => {}
            }
        }
    }
    Ok(())
}
