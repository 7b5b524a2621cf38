//! Keeps atomic writes, and records that are longer than a page, whole when the process is killed: they
//! are written to the journal first, and opening finishes a write that the journal still holds.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use crate::image::file::backing::Wait;
use crate::image::format::journal_entry::{EMPTY_HEADER, JournalEntry};
use crate::image::format::layout::{CLUSTER, JOURNAL_AT};
use crate::image::handle::Image;
use crate::scsi::field::size;

impl Image {
    /// What the journal holds while the records `stored` are written from `lba` on.
    pub(in crate::image) fn journal_entry(&self, lba: u64, stored: &[u8]) -> Option<Vec<u8>> {
        if self.is_ephemeral() {
            return None;
        }
        Some(
            JournalEntry { medium_number: self.medium_number.load(Relaxed), lba, records: stored }
                .to_bytes(),
        )
    }

    pub(in crate::image) fn with_journal(
        &self,
        entry: Option<Vec<u8>>,
        write: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let Some(entry) = entry else { return write() };
        let _guard = self.journal_lock.lock();
        self.backing.write(JOURNAL_AT, &entry)?;
        let written = write();
        written.and(self.backing.write(JOURNAL_AT, &EMPTY_HEADER))
    }

    pub(in crate::image) fn clear_journal(&self) -> io::Result<()> {
        if self.is_ephemeral() { Ok(()) } else { self.backing.punch(JOURNAL_AT, CLUSTER) }
    }

    pub(in crate::image) fn replay_journal(&self) -> io::Result<()> {
        let blocks = self.writer(Wait::Allowed)?;
        let format = blocks.format();

        let mut journal = vec![0; size(CLUSTER)];
        self.backing.read_around_bad_sectors(JOURNAL_AT, &mut journal)?;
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
