//! Who has yet to hear of the writes that the host's disk has lost.
//!
//! Any sync may be the one that learns of a loss: another host's flush, or a periodic save. Each host
//! that had unflushed writes at the time must still see a flush of its own fail.

use crate::image::Losses;
use crate::scsi::Nexus;

#[derive(Clone, Copy, Default)]
struct InitiatorWrites {
    /// The losses that were known before its oldest unflushed write.
    since: Option<Losses>,
    /// The same, for the writes that have ended since its latest flush began.
    since_flush_began: Option<Losses>,
}

pub struct UnflushedWrites {
    hosts: [InitiatorWrites; Nexus::ALL_HOSTS as usize],
    /// The losses that someone has been told of.
    reported: Losses,
}

impl Default for UnflushedWrites {
    fn default() -> Self {
        Self { hosts: [InitiatorWrites::default(); _], reported: Losses::default() }
    }
}

impl UnflushedWrites {
    /// Hears that a write which began after `since` has ended, and is not on disk yet.
    #[inline]
    pub fn on_write(&mut self, nexus: Nexus, since: Losses) {
        let host = &mut self.hosts[usize::from(nexus.host())];
        for oldest in [&mut host.since, &mut host.since_flush_began] {
            *oldest = Some(oldest.map_or(since, |oldest| oldest.min(since)));
        }
    }

    /// The losses that a flush may overlook.
    pub fn start_flush(&mut self, nexus: Nexus) -> Losses {
        let host = &mut self.hosts[usize::from(nexus.host())];
        host.since_flush_began = None;
        host.since.unwrap_or(self.reported)
    }

    /// Hears that the flush has answered. That says nothing of the writes that ended meanwhile.
    pub fn end_flush(&mut self, nexus: Nexus) {
        let host = &mut self.hosts[usize::from(nexus.host())];
        host.since = host.since_flush_began;
    }

    /// What a write that begins now may overlook, and whoever has no writes of their own.
    pub fn reported_errors(&self) -> Losses {
        self.reported
    }

    pub fn on_errors_reported(&mut self, errors: Losses) {
        self.reported = self.reported.max(errors);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_flush_does_not_cover_a_write_that_ended_after_the_flush_began() {
        let (mut unflushed, nexus) = (UnflushedWrites::default(), Nexus::default());
        let [before, after] = [0, 1].map(Losses::counted);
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
