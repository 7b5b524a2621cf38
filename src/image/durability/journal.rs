//! Writes through the journal, so that killing the process cannot tear an atomic write or a block record that is
//! longer than a page. See "The journal" in [`super`].

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use crate::image::file::image_file::Wait;
use crate::image::format::journal_entry::{EMPTY_HEADER, JournalEntry};
use crate::image::format::layout::{CLUSTER, JOURNAL_OFFSET};
use crate::image::handle::Image;
use crate::scsi::field::to_usize;

impl Image {
    /// Encodes the journal entry for a write of the records `stored` at `lba`. An ephemeral image needs no entry.
    pub(in crate::image) fn journal_entry(&self, lba: u64, stored: &[u8]) -> Option<Vec<u8>> {
        if self.is_ephemeral() {
            return None;
        }
        Some(
            JournalEntry { medium_number: self.medium_number.load(Relaxed), lba, records: stored }
                .to_bytes(),
        )
    }

    /// Calls `write` while the journal holds `entry`.
    pub(in crate::image) fn with_journal(
        &self,
        entry: Option<Vec<u8>>,
        write: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let Some(entry) = entry else { return write() };
        let _guard = self.journal_lock.lock();
        self.file.write(JOURNAL_OFFSET, &entry)?;
        let written = write();
        written.and(self.file.write(JOURNAL_OFFSET, &EMPTY_HEADER))
    }

    pub(in crate::image) fn clear_journal(&self) -> io::Result<()> {
        if self.is_ephemeral() { Ok(()) } else { self.file.punch_hole(JOURNAL_OFFSET, CLUSTER) }
    }

    /// Repeats the write that the journal holds, if its entry is valid and belongs to the current medium.
    pub(in crate::image) fn replay_journal(&self) -> io::Result<()> {
        let blocks = self.writer(Wait::Allowed)?;
        let format = blocks.format();

        let mut journal = vec![0; to_usize(CLUSTER)];
        self.file.read_around_bad_sectors(JOURNAL_OFFSET, &mut journal)?;
        let medium_number = self.medium_number.load(Relaxed);
        let Some(entry) =
            JournalEntry::parse(&journal).filter(|entry| entry.medium_number == medium_number)
        else {
            return Ok(());
        };
        let mut records = entry.records.to_vec();
        for record in records.chunks_exact_mut(format.record_len()) {
            format.invert_protection(record);
        }
        blocks.write_atomically(entry.lba, &records)
    }
}
