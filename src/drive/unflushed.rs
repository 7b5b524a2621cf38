//! Who has yet to hear of the writes that the host's disk has lost.
//!
//! Any sync may be the one that learns of a loss: another host's flush, or a periodic save. Each host
//! that had unflushed writes at the time must still see a flush of its own fail.

use super::Nexus;
use crate::image::Losses;

#[derive(Clone, Copy, Default)]
struct Host {
    /// The losses that were known before its oldest unflushed write.
    since: Option<Losses>,
    /// It has a write that no flush so far covers.
    has_written: bool,
}

#[derive(Default)]
pub struct Unflushed {
    hosts: [Host; Nexus::HOSTS as usize],
    /// The losses that someone has been told of.
    told: Losses,
}

impl Unflushed {
    /// Hears of a write that will answer before it is on disk.
    #[inline]
    pub fn on_write(&mut self, nexus: Nexus) {
        let host = &mut self.hosts[usize::from(nexus.host())];
        *host = Host { since: host.since.or(Some(self.told)), has_written: true };
    }

    /// The losses that a flush may overlook. It does not cover a write that `is_writing` still.
    pub fn start_flush(&mut self, nexus: Nexus, is_writing: bool) -> Losses {
        let host = &mut self.hosts[usize::from(nexus.host())];
        host.has_written = is_writing;
        host.since.unwrap_or(self.told)
    }

    /// Hears that the flush has answered, and so reported any of `losses`.
    pub fn end_flush(&mut self, nexus: Nexus, losses: Losses) {
        self.tell(losses);
        let host = &mut self.hosts[usize::from(nexus.host())];
        host.since = host.has_written.then(|| host.since.unwrap_or(losses).max(losses));
    }

    /// What whoever has no writes of their own may overlook.
    pub fn told(&self) -> Losses {
        self.told
    }

    pub fn tell(&mut self, losses: Losses) {
        self.told = self.told.max(losses);
    }
}
