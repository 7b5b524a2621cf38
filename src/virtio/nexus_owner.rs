//! Decides which of the front ends that are connected to a socket owns the socket's I_T nexus.
//!
//! Only one VM can be the initiator of a nexus, so a second VM waits. But during a live migration, the source and
//! the destination are both connected, and QEMU does not tell the back end that they are the same VM. The
//! destination is recognized because it starts the same rings at the positions where the source stopped them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::connection_state::ConnectionState;
use super::events::EventQueue;
use super::history::HistoryFile;
use crate::scsi::Nexus;
use crate::shelf::Shelf;

/// If several VMs were connected when the server stopped, the owner has this long to reconnect to the new server.
const RECONNECT_GRACE: Duration = Duration::from_secs(5);

/// The addresses of a ring, and its next available index.
#[derive(PartialEq, Eq)]
pub struct RingPosition {
    pub index: usize,
    /// The guest addresses of the descriptor table, the available ring and the used ring.
    pub addresses: [u64; 3],
    pub next: u16,
    /// A request has completed on the ring since the guest set it up.
    pub has_been_used: bool,
}

/// The state of a front end's rings.
#[derive(Default)]
pub struct RingStates {
    pub positions: Vec<RingPosition>,
    /// Identifies the VM's memory file. It stays the same when the server restarts.
    pub memory_id: Option<u64>,
    /// The guest has sent a request since the rings were started, so it is running.
    pub has_new_requests: bool,
}

pub enum ClaimResult {
    Granted,
    /// The front end's worker is woken when the answer may have changed.
    Refused,
    /// The answer may change without any event, so the front end should claim again soon.
    Deferred,
}

struct FrontEnd {
    connection: Arc<ConnectionState>,
    /// The front end has started at least one ring.
    has_started: bool,
    /// The front end has owned the nexus at some time during this connection.
    has_had_nexus: bool,
    memory_id: Option<u64>,
}

#[derive(Default)]
struct OwnerState {
    /// The connected front ends, oldest first.
    front_ends: Vec<FrontEnd>,
    owner: Option<Arc<ConnectionState>>,
    /// The owner's rings, once they have all stopped. If the owner then disconnects, this reserves the nexus for the
    /// destination of a migration.
    stopped_rings: Option<RingStates>,
    history: HistoryFile,
    /// The targets know that the nexus exists.
    is_attached: bool,
    /// The end of [`RECONNECT_GRACE`].
    reserved_until: Option<Instant>,
    /// The server is stopping.
    is_closed: bool,
}

impl OwnerState {
    fn is_owned_by(&self, connection: &Arc<ConnectionState>) -> bool {
        self.owner.as_ref().is_some_and(|owner| Arc::ptr_eq(owner, connection))
    }

    fn front_end(&mut self, connection: &Arc<ConnectionState>) -> Option<&mut FrontEnd> {
        self.front_ends.iter_mut().find(|front_end| Arc::ptr_eq(&front_end.connection, connection))
    }

    /// Whether each of these rings is at the position where the owner stopped it.
    fn matches_stopped_rings(&self, rings: &[RingPosition]) -> bool {
        self.stopped_rings.as_ref().is_some_and(|stopped_rings| {
            rings.iter().all(|ring| stopped_rings.positions.contains(ring))
        })
    }

    /// Whether these rings belong to the destination of the owner's migration. Unused rings look the same in every
    /// VM, so they cannot take the nexus from an owner that is still connected.
    fn is_continued_by(&self, rings: &[RingPosition]) -> bool {
        let owner_left_and_all_started = self.owner.is_none()
            && self
                .stopped_rings
                .as_ref()
                .is_some_and(|stopped_rings| stopped_rings.positions.len() == rings.len());
        self.matches_stopped_rings(rings)
            && (owner_left_and_all_started || rings.iter().any(|ring| ring.has_been_used))
    }

    /// Whether this may be the paused source of a migration that an earlier server saw. QEMU starts
    /// such a VM's rings when it reconnects, and they may hold requests that are long done.
    fn may_have_migrated_away(
        &self,
        connection: &Arc<ConnectionState>,
        states: &RingStates,
    ) -> bool {
        let sources = &self.history.get().migrated_away;
        !states.has_new_requests
            && states.memory_id.map_or(!sources.is_empty(), |id| sources.contains(&id))
            && !self.front_ends.iter().any(|front_end| {
                Arc::ptr_eq(&front_end.connection, connection) && front_end.has_had_nexus
            })
    }

    /// Decides the claim of a VM that is neither the owner nor the destination of the owner's migration.
    fn decide_new_claim(
        &self,
        connection: &Arc<ConnectionState>,
        states: &RingStates,
    ) -> ClaimResult {
        let grant_if = |may_have_nexus| {
            if may_have_nexus { ClaimResult::Granted } else { ClaimResult::Refused }
        };
        let rings = &states.positions;
        if self.owner.is_some() {
            ClaimResult::Refused
        } else if self.may_have_migrated_away(connection, states) {
            ClaimResult::Deferred
        } else if self.stopped_rings.is_some() {
            // This VM, or another, may still be a migration's destination that has started only some of its rings.
            grant_if(
                !self.matches_stopped_rings(rings)
                    && self.front_ends.iter().all(|front_end| front_end.has_started),
            )
        } else if rings.iter().any(|ring| ring.has_been_used) {
            // This VM was using the nexus when the last server stopped, so it goes before the VMs that were waiting.
            ClaimResult::Granted
        } else if self.reserved_until.is_some_and(|end| Instant::now() < end) {
            ClaimResult::Deferred
        } else {
            grant_if(
                self.front_ends
                    .first()
                    .is_some_and(|front_end| Arc::ptr_eq(&front_end.connection, connection)),
            )
        }
    }
}

/// Tracks the front ends of one socket, and which of them owns the nexus.
pub struct NexusOwner {
    pub nexus: Nexus,
    pub shelf: Arc<Shelf>,
    pub events: Arc<EventQueue>,
    state: Mutex<OwnerState>,
}

impl NexusOwner {
    pub fn new(nexus: Nexus, shelf: Arc<Shelf>, history: HistoryFile) -> Arc<Self> {
        let reserved_until = history.get().is_contested.then(|| Instant::now() + RECONNECT_GRACE);
        let state = Mutex::new(OwnerState { reserved_until, history, ..OwnerState::default() });
        Arc::new(Self { nexus, shelf, events: Arc::default(), state })
    }

    /// Registers a front end that has just connected.
    pub fn join(&self, connection: &Arc<ConnectionState>) {
        let (mut state, connection) = (self.state.lock(), connection.clone());
        state.front_ends.push(FrontEnd {
            connection,
            has_started: false,
            has_had_nexus: false,
            memory_id: None,
        });
        if state.owner.is_some() {
            log::info!(
                "{}: another VM has connected to this socket, and waits until the socket is free",
                self.nexus
            );
            state.history.update(|history| history.is_contested = true);
        }
    }

    pub fn is_owned_by(&self, connection: &Arc<ConnectionState>) -> bool {
        self.state.lock().is_owned_by(connection)
    }

    /// Whether the front end owns the nexus, or is the oldest one while the nexus has no owner.
    pub fn is_owner_or_next(&self, connection: &Arc<ConnectionState>) -> bool {
        let state = self.state.lock();
        state
            .owner
            .as_ref()
            .or(state.front_ends.first().map(|front_end| &front_end.connection))
            .is_some_and(|first| Arc::ptr_eq(first, connection))
    }

    /// Gives the nexus to a front end if it may have it. `started` describes the rings that the front end has
    /// started.
    pub fn claim(
        &self,
        connection: &Arc<ConnectionState>,
        started: impl FnOnce() -> RingStates,
    ) -> ClaimResult {
        let mut state = self.state.lock();
        let states = started();
        let (rings, memory_id) = (&states.positions, states.memory_id);
        if let Some(front_end) = state.front_end(connection) {
            front_end.has_started |= !rings.is_empty();
            front_end.memory_id = memory_id.or(front_end.memory_id);
        }
        if state.is_closed
            || connection.is_closed()
            || (state.stopped_rings.is_some() && rings.is_empty())
        {
            return ClaimResult::Refused;
        } else if !state.is_owned_by(connection) {
            let mut migrated_memory_id = None;
            if state.is_continued_by(rings) {
                log::info!("{}: migrated", self.nexus);
                migrated_memory_id = state
                    .owner
                    .as_ref()
                    .and(state.stopped_rings.as_ref())
                    .and_then(|rings| rings.memory_id);
            } else if let not_yet @ (ClaimResult::Refused | ClaimResult::Deferred) =
                state.decide_new_claim(connection, &states)
            {
                return not_yet;
            } else {
                self.detach(&mut state);
                self.attach(&mut state);
            }
            (state.owner, state.reserved_until) = (Some(connection.clone()), None);
            state
                .front_end(connection)
                .into_iter()
                .for_each(|front_end| front_end.has_had_nexus = true);
            self.events.set_connection(Some(connection.clone()));
            let is_contested = state.front_ends.len() > 1;
            state.history.update(|history| {
                history.is_contested = is_contested;
                history.migrated_away.extend(migrated_memory_id);
                history.migrated_away.retain(|&id| Some(id) != memory_id);
            });
        }
        state.stopped_rings = None;
        connection.set_admitted(true);
        ClaimResult::Granted
    }

    /// Records that a front end has stopped all its rings, with no request in flight.
    pub fn on_rings_stopped(&self, connection: &Arc<ConnectionState>, rings: RingStates) {
        let mut state = self.state.lock();
        if state.is_owned_by(connection) {
            connection.set_admitted(false);
            state
                .front_end(connection)
                .into_iter()
                .for_each(|front_end| front_end.memory_id = rings.memory_id);
            state.stopped_rings = Some(rings);
        }
    }

    /// Records that a front end's stopped rings will not continue. Returns true if the front end owns the nexus.
    pub fn on_device_reset(&self, connection: &Arc<ConnectionState>) -> bool {
        let mut state = self.state.lock();
        let is_owner = state.is_owned_by(connection);
        state.stopped_rings.take_if(|_| is_owner);
        is_owner
    }

    /// Removes a front end that has disconnected. All its commands must have completed.
    pub fn leave(&self, connection: &Arc<ConnectionState>) {
        let mut state = self.state.lock();
        let memory_id = state.front_end(connection).and_then(|front_end| front_end.memory_id);
        state.front_ends.retain(|front_end| !Arc::ptr_eq(&front_end.connection, connection));
        let was_owner = state.is_owned_by(connection);
        if was_owner {
            state.owner = None;
            self.events.set_connection(None);
        }
        // Any other front end may be the destination of a migration, until it has started its rings.
        if state.owner.is_none() && (state.stopped_rings.is_none() || state.front_ends.is_empty()) {
            self.detach(&mut state);
        }
        // When the server is stopping, the history stays, because the VMs will reconnect to the next server.
        if !state.is_closed {
            let (has_owner, front_ends) = (state.owner.is_some(), state.front_ends.len());
            state.history.update(|history| {
                if was_owner || has_owner {
                    history.is_contested = has_owner && front_ends > 1;
                }
                history.migrated_away.retain(|&id| Some(id) != memory_id);
                if was_owner && front_ends == 0 {
                    history.migrated_away.clear();
                }
            });
        }
        state.front_ends.iter().for_each(|front_end| front_end.connection.wake());
    }

    /// Refuses all further claims.
    pub fn close(&self) {
        self.state.lock().is_closed = true;
    }

    fn attach(&self, state: &mut OwnerState) {
        state.is_attached = true;
        self.events.clear();
        self.shelf.attach(self.nexus, self.events.clone());
        log::info!("{}: attached", self.nexus);
    }

    fn detach(&self, state: &mut OwnerState) {
        state.stopped_rings = None;
        if std::mem::take(&mut state.is_attached) {
            self.shelf.detach(self.nexus);
            log::info!("{}: detached", self.nexus);
        }
    }
}
