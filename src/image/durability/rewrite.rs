//! After the host has lost writes, making its disk hold what the image reads as. The page cache mostly
//! has the lost bytes still; where it does not, blocks go back to what they were.

use std::io;

use super::commit::Metadata;
use crate::image::file::backing::Backing;
use crate::image::format::layout::{CLUSTER, PAGE, offset_of};
use crate::image::handle::Image;
use crate::image::map::block_map::BlockMap;
use crate::scsi::field::{is_zero, size};

/// A sync follows this many clusters, so that mending gives up early on a disk that still fails.
const CLUSTERS_PER_SYNC: usize = 64;
/// The page cache drops only whole folios, the largest of which are 2 MiB on most machines.
const CLUSTERS_PER_FOLIO: u32 = 8;

impl Image {
    /// A failure counts as one more loss.
    pub(in crate::image) fn repair_lost_writes(&self) -> io::Result<()> {
        let tracker = &self.backing.ledger;
        if tracker.check_repaired().is_ok() {
            return Ok(());
        }
        let errors_on_entry = tracker.error_sequence();
        let (mut map, mut metadata) = (self.map.write(), self.metadata.lock());
        // Whoever has waited for another's attempt shares its outcome.
        if tracker.check_repaired().is_ok() {
            return Ok(());
        }
        tracker.check(errors_on_entry)?;
        // It may have dropped pages that it has not written again.
        self.rewrite_suspect_clusters(&mut map, &mut metadata)
            .inspect_err(|error| tracker.record_error(error))
    }

    fn rewrite_suspect_clusters(
        &self,
        map: &mut BlockMap,
        metadata: &mut Metadata,
    ) -> io::Result<()> {
        let (backing, tracker) = (&self.backing, &self.backing.ledger);
        // These have to be empty, whatever the cache has gone back to.
        self.clear_journal()?;
        metadata.space.punch_pending_free(backing)?;
        let (mut suspects, since, len) =
            (backing.doubtful(), tracker.error_sequence(), backing.len()?);
        suspects.retain(|&cluster| offset_of(cluster) < len);
        let mut written = Vec::new();
        for folio in suspects
            .chunk_by(|previous, next| previous / CLUSTERS_PER_FOLIO == next / CLUSTERS_PER_FOLIO)
        {
            rewrite_folio(backing, folio)?;
            written.extend(folio);
            if written.len() >= CLUSTERS_PER_SYNC || folio.last() == suspects.last() {
                backing.sync(since)?;
                tracker.mark_rewritten(&std::mem::take(&mut written));
            }
        }
        // The log, too, may have lost pages that the cache no longer has.
        metadata.changes.needs_commit |= metadata.changes.log.position() > 0;
        let undone = metadata.changes.undo_lost_moves(backing, map);
        map.mark_shared(|cluster| metadata.space.is_shared(cluster));
        undone.map(|()| tracker.set_repaired(since))
    }
}

/// Writes clusters of one folio anew. On ext4, a page that has failed on its way into a hole never
/// fills that hole while it stays in the cache, though its syncs succeed. So it is dropped first.
fn rewrite_folio(backing: &Backing, clusters: &[u32]) -> io::Result<()> {
    let mut contents = Vec::new();
    for start in clusters.iter().copied().map(offset_of) {
        let mut bytes = vec![0; size(CLUSTER)];
        contents.push((start, backing.read_around_bad_sectors(start, &mut bytes)?, bytes));
    }
    let first = clusters[0] / CLUSTERS_PER_FOLIO * CLUSTERS_PER_FOLIO;
    let folio = offset_of(first)..offset_of(first + CLUSTERS_PER_FOLIO);
    // Read-ahead may hold a page for a moment, and a folio may be larger after all.
    if !(0..4).any(|_| backing.uncache(folio.clone()).unwrap_or(false)) {
        backing.uncache_all()?;
    }
    for (start, bad_pages, bytes) in contents {
        // A page with a bad sector goes on saying so.
        let classify = |(offset, page): (u64, &[u8])| {
            (offset, (!bad_pages.contains(&offset)).then(|| is_zero(page)))
        };
        let pages: Vec<_> =
            (start..).step_by(size(PAGE)).zip(bytes.chunks(size(PAGE))).map(classify).collect();
        for run in pages.chunk_by(|previous, next| previous.1 == next.1) {
            let ((offset, is_hole), len) = (run[0], run.len() as u64 * PAGE);
            match is_hole {
                Some(true) => backing.punch(offset, len)?,
                Some(false) => {
                    backing.write(offset, &bytes[size(offset - start)..][..size(len)])?
                }
                None => {}
            }
        }
    }
    Ok(())
}
