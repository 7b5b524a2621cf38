//! Keeps atomic writes, and records that are longer than a page, whole when the process is killed: they
//! are written to the journal first, and opening finishes a write that the journal still holds.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use crate::image::file::backing::Wait;
use crate::image::format::layout::{self, CLUSTER, JOURNAL_AT};
use crate::image::handle::Image;
use crate::scsi::field::{get, put, size};

/// The medium's number, the address of the first block, and the length of the records.
const HEADER: usize = 12;

impl Image {
    /// What the journal holds while the records `stored` are written from `lba` on.
    pub(in crate::image) fn journal_entry(&self, lba: u64, stored: &[u8]) -> Option<Vec<u8>> {
        if self.is_ephemeral() {
            return None;
        }
        let mut entry = [&[0; HEADER], stored, &[0; 4]].concat();
        put(&mut entry, 0..=1, self.medium.load(Relaxed));
        put(&mut entry, 2..=7, lba);
        put(&mut entry, 8..=11, stored.len());
        layout::seal(&mut entry);
        Some(entry)
    }

    pub(in crate::image) fn journalled(
        &self,
        entry: Option<Vec<u8>>,
        write: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let Some(entry) = entry else { return write() };
        let _turn = self.journal.lock();
        self.backing.write(JOURNAL_AT, &entry)?;
        let written = write();
        written.and(self.backing.write(JOURNAL_AT, &[0; HEADER]))
    }

    pub(in crate::image) fn empty_journal(&self) -> io::Result<()> {
        if self.is_ephemeral() { Ok(()) } else { self.backing.punch(JOURNAL_AT, CLUSTER) }
    }

    pub(in crate::image) fn replay_journal(&self) -> io::Result<()> {
        let blocks = self.writer(Wait::Allowed)?;
        let format = blocks.format();

        let mut journal = vec![0; size(CLUSTER)];
        self.backing.read_around_bad_sectors(JOURNAL_AT, &mut journal)?;
        let (medium, lba, len) =
            (get(&journal, 0..=1), get(&journal, 2..=7), size(get(&journal, 8..=11)));
        let is_whole = len > 0 && journal.get(..HEADER + len + 4).is_some_and(layout::is_sealed);
        if !is_whole || medium != u64::from(self.medium.load(Relaxed)) {
            return Ok(());
        }
        let records = &mut journal[HEADER..HEADER + len];
        for record in records.chunks_exact_mut(format.record_len()) {
            format.invert_protection(record);
        }
        blocks.write_atomically(lba, records)
    }
}
