//! The task set, or one for each nexus: who is in it, and who may go next (SAM-5 clause 8).

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::allegiance::Allegiances;
use super::alteration::Alteration;
use crate::commands::copy;
use crate::commands::job::Next;
use crate::commands::row::{Command, Traits};
use crate::profile::quirks::Quirks;
use crate::scsi::{Attribute, Ending, Extent, Nexus, Sense, SenseData, Task, TaskId};
use crate::unit::Unit;
use crate::unit::settings::{ModeSettings, Reordering};

/// Priority commands take no slot, yet a fault can hold them; this bounds them too.
const MAX_ENTRIES: usize = 512;

/// What keeps a task from starting, apart from the tasks before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    Until(Duration),
    /// Until this fault rule is removed.
    Hung(u64),
}

pub enum State {
    Dormant(Task, Option<Hold>),
    /// Its handler or its job has the task.
    Running,
    /// It ends with an operation of the drive's, such as a format.
    Awaiting(Task),
    /// It has done its work, and ends once the tasks that it aborted have and no ACA blocks it.
    Fenced(Task, Ending),
}

pub struct Entry {
    pub id: TaskId,
    pub nexus: Nexus,
    pub tag: u64,
    pub attribute: Attribute,
    pub command: &'static Command,
    pub extent: Option<Extent>,
    /// The blocks that a copy touches, each range with whether the copy writes it.
    copy_ranges: Vec<(Extent, bool)>,
    pub arrived: Duration,
    /// When the drive's timing has it end.
    pub due: Option<Duration>,
    /// The page and the descriptor of its duration limit.
    pub limit: Option<(u8, u8)>,
    pub awaited_power_condition: Option<(u8, u8)>,
    /// Since when the drive has worked on it, or seemed to.
    pub active_since: Option<Duration>,
    pub state: State,
    pub transferred: usize,
    pub also_received: usize,
    pub wanted: usize,
    /// Its CDB came inside an XCDB.
    pub is_extended: bool,
    /// A copy manager has sent it, whose own command has had its turn.
    pub is_internal: bool,
    pub status_qualifier: u16,
    pub alteration: Option<Box<Alteration>>,
    /// Sense to report although the work succeeds.
    pub report: Option<Sense>,
    /// The sense data to send if the task ends with this sense.
    pub sense_data: Option<Box<(Sense, SenseData)>>,
    /// How a running task is to end, whatever its job says.
    pub verdict: Option<Ending>,
    pub aborted: bool,
    /// Tells a long job that it has been aborted.
    pub cancel: Option<Arc<AtomicBool>>,
    /// It has aborted other tasks, and must outlast them.
    pub fences: bool,
    /// The manual's exceptions to the order of attributes apply.
    is_loose: bool,
}

impl Entry {
    pub fn is(&self, traits: Traits) -> bool {
        self.command.traits.intersects(traits)
    }

    /// Takes in what a handler or a job has returned, and says how the task ends.
    #[inline]
    pub fn ending_after(&mut self, next: Next) -> Ending {
        let ending = match next {
            Next::Sent(bytes) => {
                self.transferred = bytes;
                Ending::GOOD
            }
            Next::Committed(ending, bytes) => {
                (self.transferred, self.verdict) = (bytes, None);
                ending
            }
            Next::Exchanged { received, sent } => {
                (self.transferred, self.also_received) = (sent, received);
                Ending::GOOD
            }
            Next::End(ending) => ending,
            Next::EndWithSenseData(sense) => self.sense_data.insert(sense).0.into(),
            Next::Done | Next::Run(_) | Next::Await => Ending::GOOD,
        };
        self.report.map_or(ending, Ending::Check)
    }

    pub fn hold(&self) -> Option<Hold> {
        if let State::Dormant(_, hold) = self.state { hold } else { None }
    }

    pub fn is_dormant(&self) -> bool {
        matches!(self.state, State::Dormant(..))
    }

    fn takes_slot(&self) -> bool {
        !self.is(Traits::PRIORITY) && !self.is_internal
    }

    fn is_running(&self) -> bool {
        matches!(self.state, State::Running)
    }

    /// The blocks that the command itself reads or writes. A copy does that through other commands.
    fn touched(&self) -> Option<Extent> {
        // UNMAP has its addresses in its parameter list, so it counts as touching every block.
        self.extent.or(self.is(Traits::WRITES).then_some(Extent::new(0, u64::MAX)))
    }

    /// Whether it matters which of the two goes first.
    fn collides(&self, other: &Self) -> bool {
        (self.is(Traits::WRITES) || other.is(Traits::WRITES))
            && self.touched().zip(other.touched()).is_some_and(|(one, other)| one.overlaps(other))
    }

    /// The same, if one of the two is a copy.
    fn collides_in_copy(&self, other: &Self) -> bool {
        fn ranges(entry: &Entry) -> impl Iterator<Item = (Extent, bool)> {
            let own = entry.touched().map(|extent| (extent, entry.is(Traits::WRITES)));
            entry.copy_ranges.iter().copied().chain(own)
        }
        (self.is(Traits::COPIES) || other.is(Traits::COPIES))
            && ranges(self).any(|(one, writes)| {
                ranges(other).any(|(two, also_writes)| (writes || also_writes) && one.overlaps(two))
            })
    }

    /// Whether it neither waits for other tasks nor holds them up.
    fn is_unordered(&self) -> bool {
        match self.state {
            // A format or a foreground self-test refuses newer commands; it does not queue them.
            State::Awaiting(_) => self.is_loose || !self.is(Traits::STARTS),
            _ => self.is_internal || (self.is_loose && self.is(Traits::PRIORITY)),
        }
    }

    /// Whether it goes before older tasks.
    fn heads_queue(&self) -> bool {
        self.attribute == Attribute::HeadOfQueue
            && !self.is_unordered()
            && !(self.is_loose && self.is(Traits::ERASES))
    }

    /// Whether this task has to wait for `older`.
    fn follows(&self, older: &Self, settings: &ModeSettings) -> bool {
        let (same_nexus, reordering) = (self.nexus == older.nexus, settings.reordering);
        if older.is_unordered() || !(same_nexus || settings.shares_task_set) {
            false
        } else if self.attribute == Attribute::Ordered || self.is(Traits::ERASES) {
            true
        } else {
            matches!(older.attribute, Attribute::Ordered | Attribute::HeadOfQueue)
                || reordering == Reordering::Disabled
                || (self.collides(older)
                    && (older.hold().is_none()
                        || same_nexus && reordering == Reordering::Restricted))
                || (same_nexus
                    && reordering == Reordering::Restricted
                    && self.collides_in_copy(older))
        }
    }
}

#[expect(clippy::vec_box)]
pub struct TaskSet {
    /// Oldest first. They are too large to move about.
    pub entries: Vec<Box<Entry>>,
    /// Commands that still wait for their data in a transport. They can be aborted and queried, but
    /// take no slot and hold up no task.
    pub placeholders: Vec<(Box<Entry>, Task)>,
    /// Those that have ended, so that a command allocates nothing.
    spares: Vec<Box<Entry>>,
    next_id: TaskId,
    queued: [usize; Nexus::COUNT],
    /// The slots in use beyond each nexus's first.
    shared: usize,
    pub aca: Allegiances,
    /// Nothing starts before this, as a power loss is expected.
    pub closed_until: Duration,
    /// What to do once no aborted task is still running.
    pub after_aborts: Vec<Box<dyn FnOnce() + Send>>,
}

impl Default for TaskSet {
    fn default() -> Self {
        Self {
            entries: Vec::new(),
            placeholders: Vec::new(),
            spares: Vec::new(),
            next_id: 0,
            queued: [0; Nexus::COUNT],
            shared: 0,
            aca: Allegiances::default(),
            closed_until: Duration::ZERO,
            after_aborts: Vec::new(),
        }
    }
}

impl TaskSet {
    /// One nexus may queue `depth` commands, and each of the others one more (SSD400S.B §18.3.1).
    pub fn has_room(&self, nexus: Nexus, command: &Command, depth: usize) -> bool {
        let has_slot = self.queued[nexus.index()] == 0 || self.shared < depth - 1;
        self.entries.len() < MAX_ENTRIES && (has_slot || command.traits.contains(Traits::PRIORITY))
    }

    /// Makes the entry for a task that has just arrived.
    pub fn entry(&mut self, task: &Task, command: &'static Command, unit: &Unit) -> Box<Entry> {
        self.next_id += 1;
        let entry = || Entry {
            id: self.next_id,
            nexus: task.nexus,
            tag: task.tag,
            attribute: match task.attribute {
                // SBC-4 5.30.1.
                Attribute::Simple | Attribute::Ordered
                    if command.traits.contains(Traits::SANITIZES) =>
                {
                    Attribute::HeadOfQueue
                }
                attribute => attribute,
            },
            command,
            extent: command.extent(&task.cdb, unit.medium().blocks()),
            copy_ranges: match command.traits.contains(Traits::COPIES) {
                true => copy::own_ranges(unit, task),
                false => Vec::new(),
            },
            arrived: unit.now(),
            due: None,
            limit: command
                .limit_page()
                .and_then(|page| Some((page, task.cdb.duration_limit().checked_sub(1)?))),
            awaited_power_condition: command.awaited_power_condition(&task.cdb),
            active_since: None,
            state: State::Running,
            transferred: 0,
            also_received: 0,
            wanted: 0,
            is_extended: false,
            is_internal: task.is_internal,
            status_qualifier: 0,
            alteration: None,
            report: None,
            sense_data: None,
            verdict: None,
            aborted: false,
            cancel: None,
            fences: false,
            is_loose: unit.has_quirk(Quirks::LOOSE_ORDER),
        };
        let Some(mut spare) = self.spares.pop() else { return Box::new(entry()) };
        *spare = entry();
        spare
    }

    pub fn recycle(&mut self, entry: Box<Entry>) {
        self.spares.push(entry);
    }

    pub fn insert(&mut self, entry: Box<Entry>) {
        if entry.takes_slot() {
            let queued = &mut self.queued[entry.nexus.index()];
            self.shared += usize::from(*queued > 0);
            *queued += 1;
        }
        self.entries.push(entry);
    }

    pub fn remove(&mut self, index: usize) -> Box<Entry> {
        let entry = self.entries.remove(index);
        if entry.takes_slot() {
            let queued = &mut self.queued[entry.nexus.index()];
            *queued -= 1;
            self.shared -= usize::from(*queued > 0);
        }
        entry
    }

    pub fn position(&self, id: TaskId) -> Option<usize> {
        self.entries.iter().rposition(|entry| entry.id == id)
    }

    /// The tasks of a nexus that have not been aborted.
    pub fn of(&self, nexus: Nexus) -> impl Iterator<Item = &Entry> {
        self.entries
            .iter()
            .map(Box::as_ref)
            .filter(move |entry| entry.nexus == nexus && !entry.aborted)
    }

    /// The tasks that have not been aborted, and the placeholders.
    pub fn abortable(&self) -> impl Iterator<Item = &Entry> {
        let placeholders = self.placeholders.iter().map(|(entry, _)| entry);
        self.entries.iter().chain(placeholders).map(Box::as_ref).filter(|entry| !entry.aborted)
    }

    pub fn has_aborted_running(&self) -> bool {
        self.entries.iter().any(|entry| entry.aborted)
    }

    /// The oldest task that may start now. A pause spares the priority commands, which need no image.
    pub fn next_enabled(&self, settings: &ModeSettings, paused: bool) -> Option<usize> {
        self.entries.iter().enumerate().position(|(index, entry)| {
            if !matches!(entry.state, State::Dormant(_, None))
                || self.is_blocked(entry)
                || (paused && !entry.is(Traits::PRIORITY))
            {
                return false;
            }
            let jumps =
                self.aca.of(entry.nexus).is_some() || entry.is_unordered() || entry.heads_queue();
            let (older, newer) = self.entries.split_at(index);
            let waits = || {
                older.iter().any(|older| entry.follows(older, settings))
                    || newer.iter().any(|newer| {
                        newer.heads_queue()
                            && (settings.shares_task_set || newer.nexus == entry.nexus)
                    })
            };
            // Running tasks never overlap, which is what makes COMPARE AND WRITE atomic.
            let overlaps = |other: &Entry| {
                entry.is(Traits::ERASES)
                    || entry.collides(other)
                    || (entry.is(Traits::SELECTS_MODES) && other.is(Traits::SELECTS_MODES))
            };
            (jumps || !waits())
                && !self.entries.iter().any(|other| other.is_running() && overlaps(other))
        })
    }

    /// Whether an auto contingent allegiance keeps the task from starting and from ending.
    pub fn is_blocked(&self, entry: &Entry) -> bool {
        self.aca.of(entry.nexus).is_some() && !entry.passes_aca() && !entry.is_internal
    }
}

impl Entry {
    /// Whether the task may run during an auto contingent allegiance (SAM-5 5.9.3, 5.9.4.1).
    pub fn passes_aca(&self) -> bool {
        self.attribute == Attribute::Aca || self.is(Traits::PASSES_ACA)
    }
}
