//! The sessions, and the host that each one's initiator is.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::identity::{Claim, KnownIsids};
use super::wire::Wire;
use crate::scsi::Nexus;
use crate::shelf::{Change, Listener, Shelf};

const MAX_SESSIONS: usize = 512;

struct Session {
    claim: Claim,
    host_name: String,
    nexus: Nexus,
    wire: Arc<Wire>,
}

struct Host {
    number: u8,
    name: String,
    /// The ISID of its last session with each target and relative port.
    last_isids: HashMap<(u8, u8), u64>,
}

#[derive(Default)]
pub struct Roster {
    /// Each ISID is a host of its own.
    is_strict: bool,
    /// From the one that logged in longest ago. This lock comes before a drive's, and `sessions` after.
    hosts: Mutex<Vec<Host>>,
    sessions: Mutex<Vec<Session>>,
    has_left: Condvar,
}

/// A session's place, which it has until this is dropped.
pub struct Seat {
    roster: Arc<Roster>,
    pub target: u8,
    pub nexus: Nexus,
    /// The last session of this nexus had another ISID, or there was none.
    pub has_new_isid: bool,
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.roster
            .sessions
            .lock()
            .retain(|session| (session.claim.target, session.nexus) != (self.target, self.nexus));
        self.roster.has_left.notify_all();
    }
}

impl Listener for Roster {
    fn changed(&self, target: u8, change: Change) {
        match change {
            Change::LinkLost(lost) => {
                self.cut(target, |nexus| lost.is_none_or(|lost| lost == nexus))
            }
            Change::Removed => self.cut(target, |_| true),
            Change::Added | Change::Capacity => {}
        }
    }
}

impl Roster {
    pub fn new(is_strict: bool) -> Self {
        Self { is_strict, ..Self::default() }
    }

    pub fn cut(&self, target: u8, picked: impl Fn(Nexus) -> bool) {
        let sessions = self.sessions.lock();
        let doomed = sessions
            .iter()
            .filter(|session| session.claim.target == target && picked(session.nexus));
        doomed.for_each(|session| session.wire.cut());
    }

    /// Ends the session that `claim` reinstates (RFC 7143 6.3.5), and waits for it and for any of the same
    /// initiator that is ending anyway.
    fn make_way(&self, claim: &Claim, deadline: Instant) -> Result<(), &'static str> {
        let mut sessions = self.sessions.lock();
        let is_in_the_way = |old: &&Session| {
            old.claim == *claim || (old.claim.shares_path_with(claim) && old.wire.is_ending())
        };
        while let Some(old) = sessions.iter().find(is_in_the_way) {
            old.wire.cut();
            if self.has_left.wait_until(&mut sessions, deadline).timed_out() {
                return Err("commands from the initiator's previous session are still running");
            }
        }
        Ok(())
    }

    pub fn seat(
        self: &Arc<Self>,
        claim: Claim,
        wire: Arc<Wire>,
        shelf: &Shelf,
        deadline: Instant,
    ) -> Result<Seat, &'static str> {
        let mut hosts = loop {
            self.make_way(&claim, deadline)?;
            let hosts = self.hosts.lock();
            if self.sessions.lock().iter().all(|session| session.claim != claim) {
                break hosts;
            }
        };
        let taken: Vec<(u8, Nexus)> = self
            .sessions
            .lock()
            .iter()
            .map(|session| (session.claim.target, session.nexus))
            .collect();
        if taken.len() == MAX_SESSIONS {
            return Err("the server has reached the limit of 512 sessions");
        }
        let (name, bindings) = if self.is_strict {
            (claim.port_name(), Vec::new())
        } else {
            let known = self.known_isids(&claim, shelf);
            let name = known.host_for(&claim);
            let bindings = known.bindings_to_save(&claim, &name);
            (name, bindings)
        };
        let mut host = match hosts.iter().position(|host| host.name == name) {
            Some(index) => hosts.remove(index),
            None => {
                let number = vacant_number(&mut hosts, &taken).ok_or(
                    "the server has reached the limit of 32 iSCSI initiators with sessions",
                )?;
                shelf.introduce(number, &name);
                Host { number, name: name.clone(), last_isids: HashMap::new() }
            }
        };
        let last_isid =
            host.last_isids.insert((claim.target, claim.port.relative_id()), claim.isid);
        let nexus = Nexus::of(host.number, claim.port).unwrap_or_default();
        let has_new_isid = last_isid != Some(claim.isid);
        let seat = Seat { roster: self.clone(), target: claim.target, nexus, has_new_isid };
        hosts.push(host);
        self.sessions.lock().push(Session { claim, host_name: name, nexus, wire });
        // Other logins need not wait for the disk.
        drop(hosts);
        if let Some(target) = shelf.target(seat.target).filter(|_| !bindings.is_empty()) {
            target.bind_isids(bindings);
        }
        Ok(seat)
    }

    fn known_isids(&self, claim: &Claim, shelf: &Shelf) -> KnownIsids {
        let mut known = KnownIsids::default();
        for (number, target) in (0..=u8::MAX).zip(shelf.slots().iter()) {
            let saved = target.iter().flat_map(|target| target.isid_bindings());
            for binding in saved.filter(|binding| binding.initiator() == claim.initiator) {
                match (number, binding.port) == (claim.target, claim.port) {
                    true => known.saved.push(binding),
                    false => known.elsewhere.push(binding),
                }
            }
        }
        let sessions = self.sessions.lock();
        let live = sessions.iter().filter(|session| session.claim.shares_path_with(claim));
        known.live.extend(live.map(|session| session.claim.bind(&session.host_name)));
        known
    }
}

/// A number that no initiator has had, or else that of the one which has been away longest.
fn vacant_number(hosts: &mut Vec<Host>, taken: &[(u8, Nexus)]) -> Option<u8> {
    let unused = (Nexus::HOSTS..Nexus::ALL_HOSTS)
        .find(|&number| hosts.iter().all(|host| host.number != number));
    unused.or_else(|| {
        let away = hosts
            .iter()
            .position(|host| taken.iter().all(|(_, nexus)| nexus.host() != host.number))?;
        Some(hosts.remove(away).number)
    })
}
