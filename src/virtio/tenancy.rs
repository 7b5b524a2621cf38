//! Which of the front ends on a socket has its nexus. A migrating VM is connected twice for a while, and
//! QEMU tells a back end nothing of that. But only the same VM starts the same rings where they stopped.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::events::Events;
use super::history::HistoryFile;
use super::line::Line;
use crate::scsi::Nexus;
use crate::shelf::Shelf;

/// After a restart, the VM that had a contested socket has this long to come back.
const RESERVATION: Duration = Duration::from_secs(5);

/// Where a ring stands.
#[derive(PartialEq, Eq)]
pub struct Position {
    pub index: usize,
    pub addresses: [u64; 3],
    pub next: u16,
    /// A device has answered on it since the guest set it up.
    pub has_been_used: bool,
}

/// Where a front end's rings stand.
#[derive(Default)]
pub struct RingStates {
    pub positions: Vec<Position>,
    /// The same number means the same VM, even after a restart of the server.
    pub memory_id: Option<u64>,
    /// The guest has sent a request since the rings were started, so it is running.
    pub has_new_requests: bool,
}

pub enum Admission {
    Granted,
    /// The front end is woken when that may have changed.
    Refused,
    /// That may change without any event, so the front end should ask again soon.
    Deferred,
}

struct Front {
    line: Arc<Line>,
    has_started: bool,
    has_had_nexus: bool,
    memory_id: Option<u64>,
}

#[derive(Default)]
struct State {
    /// In the order of their coming.
    fronts: Vec<Front>,
    holder: Option<Arc<Line>>,
    /// The holder's rings, once all have stopped. Without a holder, this keeps the nexus for the
    /// destination of a migration.
    parked: Option<RingStates>,
    history: HistoryFile,
    is_attached: bool,
    reserved_until: Option<Instant>,
    is_closed: bool,
}

impl State {
    fn is_held_by(&self, line: &Arc<Line>) -> bool {
        self.holder.as_ref().is_some_and(|holder| Arc::ptr_eq(holder, line))
    }

    fn front(&mut self, line: &Arc<Line>) -> Option<&mut Front> {
        self.fronts.iter_mut().find(|front| Arc::ptr_eq(&front.line, line))
    }

    /// Whether these rings are parked ones.
    fn resembles(&self, rings: &[Position]) -> bool {
        self.parked
            .as_ref()
            .is_some_and(|parked| rings.iter().all(|ring| parked.positions.contains(ring)))
    }

    /// Rings that have never been used could be any VM's, so they do not take the nexus from a holder.
    fn is_continued_by(&self, rings: &[Position]) -> bool {
        let is_all = self.holder.is_none()
            && self.parked.as_ref().is_some_and(|parked| parked.positions.len() == rings.len());
        self.resembles(rings) && (is_all || rings.iter().any(|ring| ring.has_been_used))
    }

    /// Whether this may be the paused source of a migration that an earlier server saw. QEMU starts
    /// such a VM's rings when it reconnects, and they may hold requests that are long done.
    fn may_have_migrated_away(&self, line: &Arc<Line>, states: &RingStates) -> bool {
        let sources = &self.history.get().migrated_away;
        !states.has_new_requests
            && states.memory_id.map_or(!sources.is_empty(), |id| sources.contains(&id))
            && !self
                .fronts
                .iter()
                .any(|front| Arc::ptr_eq(&front.line, line) && front.has_had_nexus)
    }

    /// For a VM that is not the one that had the nexus.
    fn admission(&self, line: &Arc<Line>, states: &RingStates) -> Admission {
        let grant_if = |is_due| if is_due { Admission::Granted } else { Admission::Refused };
        let rings = &states.positions;
        if self.holder.is_some() {
            Admission::Refused
        } else if self.may_have_migrated_away(line, states) {
            Admission::Deferred
        } else if self.parked.is_some() {
            grant_if(!self.resembles(rings) && self.fronts.iter().all(|front| front.has_started))
        } else if rings.iter().any(|ring| ring.has_been_used) {
            // It was running when the server went, and passes those that were waiting then.
            Admission::Granted
        } else if self.reserved_until.is_some_and(|end| Instant::now() < end) {
            Admission::Deferred
        } else {
            grant_if(self.fronts.first().is_some_and(|front| Arc::ptr_eq(&front.line, line)))
        }
    }
}

pub struct Tenancy {
    pub nexus: Nexus,
    pub shelf: Arc<Shelf>,
    pub events: Arc<Events>,
    state: Mutex<State>,
}

impl Tenancy {
    pub fn new(nexus: Nexus, shelf: Arc<Shelf>, history: HistoryFile) -> Arc<Self> {
        let reserved_until = history.get().is_contested.then(|| Instant::now() + RESERVATION);
        let state = Mutex::new(State { reserved_until, history, ..State::default() });
        Arc::new(Self { nexus, shelf, events: Arc::default(), state })
    }

    pub fn join(&self, line: &Arc<Line>) {
        let (mut state, line) = (self.state.lock(), line.clone());
        state.fronts.push(Front {
            line,
            has_started: false,
            has_had_nexus: false,
            memory_id: None,
        });
        if state.holder.is_some() {
            log::info!(
                "{}: another VM has connected to this socket, and waits until the socket is free",
                self.nexus
            );
            state.history.update(|history| history.is_contested = true);
        }
    }

    pub fn is_held_by(&self, line: &Arc<Line>) -> bool {
        self.state.lock().is_held_by(line)
    }

    /// Whether it has the nexus, or is next in line for one that nobody has.
    pub fn is_first(&self, line: &Arc<Line>) -> bool {
        let state = self.state.lock();
        state
            .holder
            .as_ref()
            .or(state.fronts.first().map(|front| &front.line))
            .is_some_and(|first| Arc::ptr_eq(first, line))
    }

    /// Admits a front end if it may have the nexus. `started` gives the rings that it has started.
    pub fn claim(&self, line: &Arc<Line>, started: impl FnOnce() -> RingStates) -> Admission {
        let mut state = self.state.lock();
        let states = started();
        let (rings, memory_id) = (&states.positions, states.memory_id);
        if let Some(front) = state.front(line) {
            front.has_started |= !rings.is_empty();
            front.memory_id = memory_id.or(front.memory_id);
        }
        if state.is_closed || line.is_closed() || (state.parked.is_some() && rings.is_empty()) {
            return Admission::Refused;
        } else if !state.is_held_by(line) {
            let mut source = None;
            if state.is_continued_by(rings) {
                log::info!("{}: migrated", self.nexus);
                source =
                    state.holder.as_ref().and(state.parked.as_ref()).and_then(|it| it.memory_id);
            } else if let not_yet @ (Admission::Refused | Admission::Deferred) =
                state.admission(line, &states)
            {
                return not_yet;
            } else {
                self.detach(&mut state);
                self.attach(&mut state);
            }
            (state.holder, state.reserved_until) = (Some(line.clone()), None);
            state.front(line).into_iter().for_each(|front| front.has_had_nexus = true);
            self.events.send_to(Some(line.clone()));
            let is_contested = state.fronts.len() > 1;
            state.history.update(|history| {
                history.is_contested = is_contested;
                history.migrated_away.extend(source);
                history.migrated_away.retain(|&id| Some(id) != memory_id);
            });
        }
        state.parked = None;
        line.set_admitted(true);
        Admission::Granted
    }

    /// Hears that a front end has stopped all its rings, with nothing left in them.
    pub fn park(&self, line: &Arc<Line>, rings: RingStates) {
        let mut state = self.state.lock();
        if state.is_held_by(line) {
            line.set_admitted(false);
            state.front(line).into_iter().for_each(|front| front.memory_id = rings.memory_id);
            state.parked = Some(rings);
        }
    }

    /// Hears that nothing will go on from where its rings stood, and says whether it has the nexus.
    pub fn unpark(&self, line: &Arc<Line>) -> bool {
        let mut state = self.state.lock();
        let is_holder = state.is_held_by(line);
        state.parked.take_if(|_| is_holder);
        is_holder
    }

    /// Hears that a front end has gone, and that none of its commands is left.
    pub fn leave(&self, line: &Arc<Line>) {
        let mut state = self.state.lock();
        let memory_id = state.front(line).and_then(|front| front.memory_id);
        state.fronts.retain(|front| !Arc::ptr_eq(&front.line, line));
        let was_holder = state.is_held_by(line);
        if was_holder {
            state.holder = None;
            self.events.send_to(None);
        }
        // Any other front end may be the destination of a migration, until it has started its rings.
        if state.holder.is_none() && (state.parked.is_none() || state.fronts.is_empty()) {
            self.detach(&mut state);
        }
        // The VMs of a server that is stopping will come back to the next one.
        if !state.is_closed {
            let (has_holder, fronts) = (state.holder.is_some(), state.fronts.len());
            state.history.update(|history| {
                if was_holder || has_holder {
                    history.is_contested = has_holder && fronts > 1;
                }
                history
                    .migrated_away
                    .retain(|&id| Some(id) != memory_id && (fronts > 0 || !was_holder));
            });
        }
        state.fronts.iter().for_each(|front| front.line.wake());
    }

    /// Admits nobody any more.
    pub fn close(&self) {
        self.state.lock().is_closed = true;
    }

    fn attach(&self, state: &mut State) {
        state.is_attached = true;
        self.events.forget();
        self.shelf.attach(self.nexus, self.events.clone());
        log::info!("{}: attached", self.nexus);
    }

    fn detach(&self, state: &mut State) {
        state.parked = None;
        if std::mem::take(&mut state.is_attached) {
            self.shelf.detach(self.nexus);
            log::info!("{}: detached", self.nexus);
        }
    }
}
