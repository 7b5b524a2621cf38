//! Tracks which initiators must still be told that the host machine's disk has lost writes.
//!
//! Linux reports a writeback error to only one sync, which may be another initiator's flush or a periodic save. Each
//! initiator that had unflushed writes at that time must still see its own next flush fail.

use crate::image::ErrorSequence;
use crate::scsi::Nexus;

#[derive(Clone, Copy, Default)]
struct InitiatorWrites {
    /// The error sequence before the initiator's oldest unflushed write.
    since: Option<ErrorSequence>,
    /// The same, but only for the writes that have completed since the initiator's latest flush began.
    since_flush_began: Option<ErrorSequence>,
}

pub struct UnflushedWrites {
    hosts: [InitiatorWrites; Nexus::ALL_HOSTS as usize],
    /// The writeback errors up to this point have been reported to an initiator or to the user.
    reported: ErrorSequence,
}

impl Default for UnflushedWrites {
    fn default() -> Self {
        Self { hosts: [InitiatorWrites::default(); _], reported: ErrorSequence::default() }
    }
}

impl UnflushedWrites {
    /// Records a completed write that is not on disk yet. `since` is the error sequence from before the write began.
    #[inline]
    pub fn on_write(&mut self, nexus: Nexus, since: ErrorSequence) {
        let host = &mut self.hosts[usize::from(nexus.host())];
        for oldest in [&mut host.since, &mut host.since_flush_began] {
            *oldest = Some(oldest.map_or(since, |oldest| oldest.min(since)));
        }
    }

    /// Returns the point in the error sequence after which any error must make this flush fail.
    pub fn start_flush(&mut self, nexus: Nexus) -> ErrorSequence {
        let host = &mut self.hosts[usize::from(nexus.host())];
        host.since_flush_began = None;
        host.since.unwrap_or(self.reported)
    }

    /// Records that the initiator has received the flush's result. That result does not cover the writes that
    /// completed during the flush.
    pub fn end_flush(&mut self, nexus: Nexus) {
        let host = &mut self.hosts[usize::from(nexus.host())];
        host.since = host.since_flush_began;
    }

    /// The errors that have already been reported. A new write ignores them, and so does a flush by an initiator
    /// that has no unflushed writes.
    pub fn reported_errors(&self) -> ErrorSequence {
        self.reported
    }

    pub fn on_errors_reported(&mut self, errors: ErrorSequence) {
        self.reported = self.reported.max(errors);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_flush_does_not_cover_a_write_that_ended_after_the_flush_began() {
        let (mut unflushed, nexus) = (UnflushedWrites::default(), Nexus::default());
        let [before, after] = [0, 1].map(ErrorSequence::from_count);
        unflushed.start_flush(nexus);
        unflushed.on_write(nexus, before);
        unflushed.on_errors_reported(after);
        unflushed.end_flush(nexus);
        assert_eq!(unflushed.start_flush(nexus), before);
        unflushed.on_write(nexus, after);
        unflushed.end_flush(nexus);
        assert_eq!(unflushed.start_flush(nexus), after);
    }
}
