//! Tracks the open sessions, and gives each initiator the number by which the drives know it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::connection::IscsiConnection;
use super::identity::{KnownIsids, SessionId};
use crate::scsi::Nexus;
use crate::shelf::{Shelf, TargetChange, TargetListener};

const MAX_SESSIONS: usize = 512;

struct SessionEntry {
    id: SessionId,
    /// The name under which the drive sees this session. It can differ from the iSCSI name in `id`: see
    /// `identity.rs`.
    initiator_name: String,
    nexus: Nexus,
    connection: Arc<IscsiConnection>,
}

/// An initiator that has a number. The entry outlives the initiator's sessions, until the number is needed again.
struct InitiatorEntry {
    number: u8,
    name: String,
    /// The ISID of the initiator's last session, by target number and relative port identifier.
    last_isids: HashMap<(u8, u8), u64>,
}

/// The initiators and the normal sessions of a server.
#[derive(Default)]
pub struct InitiatorTable {
    /// Treat each ISID as a separate initiator.
    strict_isid: bool,
    /// Ordered by last login, oldest first. The lock order is `initiators`, then a drive's lock, then `sessions`.
    initiators: Mutex<Vec<InitiatorEntry>>,
    sessions: Mutex<Vec<SessionEntry>>,
    session_ended: Condvar,
}

/// A session's entry in the [`InitiatorTable`]. Dropping the slot removes the entry.
pub struct SessionSlot {
    table: Arc<InitiatorTable>,
    pub target: u8,
    pub nexus: Nexus,
    /// The previous session on this nexus had a different ISID, or there was no previous session.
    pub has_new_isid: bool,
}

impl Drop for SessionSlot {
    fn drop(&mut self) {
        self.table
            .sessions
            .lock()
            .retain(|session| (session.id.target, session.nexus) != (self.target, self.nexus));
        self.table.session_ended.notify_all();
    }
}

impl TargetListener for InitiatorTable {
    fn on_change(&self, target: u8, change: TargetChange) {
        match change {
            TargetChange::LinkLost(lost) => {
                self.close_sessions(target, |nexus| lost.is_none_or(|lost| lost == nexus))
            }
            TargetChange::Removed => self.close_sessions(target, |_| true),
            TargetChange::Added | TargetChange::Capacity => {}
        }
    }
}

impl InitiatorTable {
    pub fn new(strict_isid: bool) -> Self {
        Self { strict_isid, ..Self::default() }
    }

    /// Closes each session with `target` whose nexus `is_selected` accepts.
    pub fn close_sessions(&self, target: u8, is_selected: impl Fn(Nexus) -> bool) {
        let sessions = self.sessions.lock();
        let selected = sessions
            .iter()
            .filter(|session| session.id.target == target && is_selected(session.nexus));
        selected.for_each(|session| session.connection.shut_down());
    }

    /// Closes the old session that `id` reinstates (RFC 7143 6.3.5), and waits until it has ended. Also waits for
    /// the initiator's other sessions to the same target port that are already closing.
    fn close_old_sessions(&self, id: &SessionId, deadline: Instant) -> Result<(), &'static str> {
        let mut sessions = self.sessions.lock();
        let must_close = |old: &&SessionEntry| {
            old.id == *id || (old.id.shares_path_with(id) && old.connection.is_closing())
        };
        while let Some(old) = sessions.iter().find(must_close) {
            old.connection.shut_down();
            if self.session_ended.wait_until(&mut sessions, deadline).timed_out() {
                return Err("commands from the initiator's previous session are still running");
            }
        }
        Ok(())
    }

    /// Registers a new session and assigns its nexus. An error is the reason why the login fails.
    pub fn add_session(
        self: &Arc<Self>,
        id: SessionId,
        connection: Arc<IscsiConnection>,
        shelf: &Shelf,
        deadline: Instant,
    ) -> Result<SessionSlot, &'static str> {
        let mut initiators = loop {
            self.close_old_sessions(&id, deadline)?;
            let initiators = self.initiators.lock();
            if self.sessions.lock().iter().all(|session| session.id != id) {
                break initiators;
            }
        };
        let in_use: Vec<(u8, Nexus)> =
            self.sessions.lock().iter().map(|session| (session.id.target, session.nexus)).collect();
        if in_use.len() == MAX_SESSIONS {
            return Err("the server has reached the limit of 512 sessions");
        }
        let (name, bindings) = if self.strict_isid {
            (id.port_name(), Vec::new())
        } else {
            let known = self.known_isids(&id, shelf);
            let name = known.initiator_name_for(&id);
            let bindings = known.bindings_to_save(&id, &name);
            (name, bindings)
        };
        let mut initiator = match initiators.iter().position(|initiator| initiator.name == name) {
            Some(index) => initiators.remove(index),
            None => {
                let number = allocate_number(&mut initiators, &in_use).ok_or(
                    "the server has reached the limit of 32 iSCSI initiators with sessions",
                )?;
                shelf.set_initiator_name(number, &name);
                InitiatorEntry { number, name: name.clone(), last_isids: HashMap::new() }
            }
        };
        let last_isid = initiator.last_isids.insert((id.target, id.port.relative_id()), id.isid);
        let nexus = Nexus::iscsi(initiator.number, id.port).unwrap_or_default();
        let has_new_isid = last_isid != Some(id.isid);
        let slot = SessionSlot { table: self.clone(), target: id.target, nexus, has_new_isid };
        initiators.push(initiator);
        self.sessions.lock().push(SessionEntry { id, initiator_name: name, nexus, connection });
        // Saving the bindings waits for the disk, which must not block other logins.
        drop(initiators);
        if let Some(target) = shelf.target(slot.target).filter(|_| !bindings.is_empty()) {
            target.save_isid_bindings(bindings);
        }
        Ok(slot)
    }

    /// Collects the ISID bindings of the initiator of `id`, from all targets and from its open sessions.
    fn known_isids(&self, id: &SessionId, shelf: &Shelf) -> KnownIsids {
        let mut known = KnownIsids::default();
        for (number, target) in (0..=u8::MAX).zip(shelf.target_table().iter()) {
            let saved = target.iter().flat_map(|target| target.isid_bindings());
            for binding in saved.filter(|binding| binding.iscsi_name() == id.initiator) {
                match (number, binding.port) == (id.target, id.port) {
                    true => known.saved.push(binding),
                    false => known.elsewhere.push(binding),
                }
            }
        }
        let sessions = self.sessions.lock();
        let live = sessions.iter().filter(|session| session.id.shares_path_with(id));
        known.live.extend(live.map(|session| session.id.bind(&session.initiator_name)));
        known
    }
}

/// Returns an unused initiator number. If there is none, evicts the initiator that logged in longest ago and has no
/// session, and returns its number.
fn allocate_number(initiators: &mut Vec<InitiatorEntry>, in_use: &[(u8, Nexus)]) -> Option<u8> {
    let unused = Nexus::ISCSI_HOSTS
        .into_iter()
        .find(|&number| initiators.iter().all(|initiator| initiator.number != number));
    unused.or_else(|| {
        let idle = initiators.iter().position(|initiator| {
            in_use.iter().all(|(_, nexus)| nexus.host() != initiator.number)
        })?;
        Some(initiators.remove(idle).number)
    })
}
