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
    pub(in crate::image) fn mend(&self) -> io::Result<()> {
        let ledger = &self.backing.ledger;
        if ledger.mended().is_ok() {
            return Ok(());
        }
        let known = ledger.losses();
        let (mut map, mut metadata) = (self.map.write(), self.metadata.lock());
        // Whoever has waited for another's attempt shares its outcome.
        if ledger.mended().is_ok() {
            return Ok(());
        }
        ledger.check(known)?;
        // It may have dropped pages that it has not written again.
        self.write_doubtful(&mut map, &mut metadata).inspect_err(|error| ledger.count_loss(error))
    }

    fn write_doubtful(&self, map: &mut BlockMap, metadata: &mut Metadata) -> io::Result<()> {
        let (backing, ledger) = (&self.backing, &self.backing.ledger);
        // These have to be empty, whatever the cache has gone back to.
        self.empty_journal()?;
        metadata.space.punch_again(backing)?;
        let (mut doubtful, since, len) = (backing.doubtful(), ledger.losses(), backing.len()?);
        doubtful.retain(|&at| offset_of(at) < len);
        let mut written = Vec::new();
        for folio in
            doubtful.chunk_by(|one, next| one / CLUSTERS_PER_FOLIO == next / CLUSTERS_PER_FOLIO)
        {
            write_again(backing, folio)?;
            written.extend(folio);
            if written.len() >= CLUSTERS_PER_SYNC || folio.last() == doubtful.last() {
                backing.sync(since)?;
                ledger.clear(&std::mem::take(&mut written));
            }
        }
        // The log, too, may have lost pages that the cache no longer has.
        metadata.changes.needs_commit |= metadata.changes.log.position() > 0;
        let undone = metadata.changes.undo_lost_moves(backing, map);
        map.mark_shared(|cluster| metadata.space.is_shared(cluster));
        undone.map(|()| ledger.set_mended(since))
    }
}

/// Writes clusters of one folio anew. On ext4, a page that has failed on its way into a hole never
/// fills that hole while it stays in the cache, though its syncs succeed. So it is dropped first.
fn write_again(backing: &Backing, clusters: &[u32]) -> io::Result<()> {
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
    for (start, bad, bytes) in contents {
        // A page with a bad sector goes on saying so.
        let kind = |(at, page): (u64, &[u8])| (at, (!bad.contains(&at)).then(|| is_zero(page)));
        let pages: Vec<_> =
            (start..).step_by(size(PAGE)).zip(bytes.chunks(size(PAGE))).map(kind).collect();
        for run in pages.chunk_by(|one, next| one.1 == next.1) {
            let ((at, is_hole), len) = (run[0], run.len() as u64 * PAGE);
            match is_hole {
                Some(true) => backing.punch(at, len)?,
                Some(false) => backing.write(at, &bytes[size(at - start)..][..size(len)])?,
                None => {}
            }
        }
    }
    Ok(())
}
