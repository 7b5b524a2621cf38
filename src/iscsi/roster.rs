//! The sessions, and the host that each one's initiator is.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::wire::Wire;
use crate::scsi::{Nexus, Port};
use crate::shelf::{Change, Listener, Shelf};

const MAX_SESSIONS: usize = 512;

/// Who logs in to what.
#[derive(Clone, PartialEq, Eq)]
pub struct Claim {
    pub initiator: String,
    pub isid: u64,
    pub target: u8,
    pub port: Port,
}

impl Claim {
    fn shares_path_with(&self, other: &Self) -> bool {
        (&self.initiator, self.target, self.port) == (&other.initiator, other.target, other.port)
    }
}

struct Session {
    claim: Claim,
    nexus: Nexus,
    wire: Arc<Wire>,
}

/// An initiator is known by its name alone, since most change their ISIDs at each login. Sessions that
/// it has on one path at once are other hosts: `name#2` and so on.
struct Host {
    number: u8,
    name: String,
    /// The ISID that each port last saw.
    isids: [Option<u64>; 2],
}

#[derive(Default)]
pub struct Roster {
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
                return Err("the commands of its last session have not ended");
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
            return Err("the server has 512 sessions, the limit");
        }
        let is_free = |host: &Host| {
            taken.iter().all(|&(target, nexus)| {
                (target, nexus.host(), nexus.port()) != (claim.target, host.number, claim.port)
            })
        };
        let names = || {
            (1..).map(|count| {
                if count == 1 {
                    claim.initiator.clone()
                } else {
                    format!("{}#{count}", claim.initiator)
                }
            })
        };
        let was_its = |host: &&Host| {
            host.name.split('#').next() == Some(&claim.initiator)
                && host.isids[claim.port as usize] == Some(claim.isid)
                && is_free(host)
        };
        let name = hosts.iter().rfind(was_its).map(|host| host.name.clone());
        let name = name
            .or_else(|| {
                names().find(|name| hosts.iter().all(|host| host.name != *name || is_free(host)))
            })
            .unwrap_or_default();
        let mut host = match hosts.iter().position(|host| host.name == name) {
            Some(index) => hosts.remove(index),
            None => {
                let number = vacant_number(&mut hosts, &taken)
                    .ok_or("32 other initiators have sessions, the limit")?;
                shelf.introduce(number, &name);
                Host { number, name, isids: [None; 2] }
            }
        };
        host.isids[claim.port as usize] = Some(claim.isid);
        let (target, nexus) =
            (claim.target, Nexus::of(host.number, claim.port).unwrap_or_default());
        hosts.push(host);
        self.sessions.lock().push(Session { claim, nexus, wire });
        Ok(Seat { roster: self.clone(), target, nexus })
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
