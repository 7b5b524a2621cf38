//! The task set, or one for each nexus: who is in it, and who may go next (SAM-5 clause 8).

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::aca::AcaConditions;
use super::fault::CommandInfo;
use super::faults::{HoldUntil, ResponseChanges};
use crate::commands::copy;
use crate::commands::job::Next;
use crate::commands::row::{Command, Traits};
use crate::profile::quirks::Quirks;
use crate::scsi::{Attribute, Ending, Extent, Nexus, Sense, SenseData, Task, TaskId};
use crate::unit::Unit;
use crate::unit::settings::{ModeSettings, Reordering};

/// Priority commands take no slot, yet a fault can hold them; this bounds them too.
const MAX_ENTRIES: usize = 512;

pub enum TaskState {
    Dormant(Task, Option<HoldUntil>),
    /// Its handler or its job has the task.
    Running,
    /// It ends with an operation of the drive's, such as a format.
    AwaitingOperation(Task),
    /// It has done its work, and ends once the tasks that it aborted have and no ACA blocks it.
    Completing(Task, Ending),
}

pub struct TaskEntry {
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
    pub state: TaskState,
    pub transferred: usize,
    pub also_received: usize,
    pub wanted: usize,
    /// Its CDB came inside an XCDB.
    pub is_extended: bool,
    /// A copy manager has sent it, whose own command has had its turn.
    pub is_internal: bool,
    pub response_changes: ResponseChanges,
    /// Sense to report although the work succeeds.
    pub report: Option<Sense>,
    /// The sense data to send if the task ends with this sense.
    pub sense_data: Option<Box<(Sense, SenseData)>>,
    /// How a running task is to end, whatever its job says.
    pub forced_result: Option<Ending>,
    pub aborted: bool,
    /// Tells a long job that it has been aborted.
    pub cancel: Option<Arc<AtomicBool>>,
    /// It has aborted other tasks, and must outlast them.
    pub aborts_others: bool,
    /// The manual's exceptions to the order of attributes apply.
    has_loose_order: bool,
}

impl TaskEntry {
    pub fn is(&self, traits: Traits) -> bool {
        self.command.traits.intersects(traits)
    }

    /// Takes in what a handler or a job has returned, and says how the task ends.
    #[inline]
    pub fn result_after(&mut self, next: Next) -> Ending {
        let result = match next {
            Next::Sent(bytes) => {
                self.transferred = bytes;
                Ending::GOOD
            }
            Next::Committed(result, bytes) => {
                (self.transferred, self.forced_result) = (bytes, None);
                result
            }
            Next::Exchanged { received, sent } => {
                (self.transferred, self.also_received) = (sent, received);
                Ending::GOOD
            }
            Next::End(result) => result,
            Next::EndWithSenseData(sense) => self.sense_data.insert(sense).0.into(),
            Next::Done | Next::Run(_) | Next::Await => Ending::GOOD,
        };
        self.report.map_or(result, Ending::Check)
    }

    /// Describes the command for the fault rules.
    #[inline]
    pub fn info<'a>(&self, task: &'a Task) -> CommandInfo<'a> {
        CommandInfo { request: task, traits: self.command.traits, extent: self.extent }
    }

    pub fn hold(&self) -> Option<HoldUntil> {
        if let TaskState::Dormant(_, hold) = self.state { hold } else { None }
    }

    pub fn is_dormant(&self) -> bool {
        matches!(self.state, TaskState::Dormant(..))
    }

    fn takes_slot(&self) -> bool {
        !self.is(Traits::PRIORITY) && !self.is_internal
    }

    fn is_running(&self) -> bool {
        matches!(self.state, TaskState::Running)
    }

    /// The blocks that the command itself reads or writes. A copy does that through other commands.
    fn accessed_extent(&self) -> Option<Extent> {
        // UNMAP has its addresses in its parameter list, so it counts as touching every block.
        self.extent.or(self.is(Traits::WRITES).then_some(Extent::new(0, u64::MAX)))
    }

    /// Whether it matters which of the two goes first.
    fn conflicts_with(&self, other: &Self) -> bool {
        (self.is(Traits::WRITES) || other.is(Traits::WRITES))
            && self
                .accessed_extent()
                .zip(other.accessed_extent())
                .is_some_and(|(first, second)| first.overlaps(second))
    }

    /// The same, if one of the two is a copy.
    fn copy_conflicts_with(&self, other: &Self) -> bool {
        fn ranges(entry: &TaskEntry) -> impl Iterator<Item = (Extent, bool)> {
            let own = entry.accessed_extent().map(|extent| (extent, entry.is(Traits::WRITES)));
            entry.copy_ranges.iter().copied().chain(own)
        }
        (self.is(Traits::COPIES) || other.is(Traits::COPIES))
            && ranges(self).any(|(first, writes)| {
                ranges(other)
                    .any(|(second, also_writes)| (writes || also_writes) && first.overlaps(second))
            })
    }

    /// Whether it neither waits for other tasks nor holds them up.
    fn is_unordered(&self) -> bool {
        match self.state {
            // A format or a foreground self-test refuses newer commands; it does not queue them.
            TaskState::AwaitingOperation(_) => self.has_loose_order || !self.is(Traits::STARTS),
            _ => self.is_internal || (self.has_loose_order && self.is(Traits::PRIORITY)),
        }
    }

    /// Whether it goes before older tasks.
    fn is_head_of_queue(&self) -> bool {
        self.attribute == Attribute::HeadOfQueue
            && !self.is_unordered()
            && !(self.has_loose_order && self.is(Traits::ERASES))
    }

    /// Whether this task has to wait for `older`.
    fn must_wait_for(&self, older: &Self, settings: &ModeSettings) -> bool {
        let (same_nexus, reordering) = (self.nexus == older.nexus, settings.reordering);
        if older.is_unordered() || !(same_nexus || settings.shares_task_set) {
            false
        } else if self.attribute == Attribute::Ordered || self.is(Traits::ERASES) {
            true
        } else {
            matches!(older.attribute, Attribute::Ordered | Attribute::HeadOfQueue)
                || reordering == Reordering::Disabled
                || (self.conflicts_with(older)
                    && (older.hold().is_none()
                        || same_nexus && reordering == Reordering::Restricted))
                || (same_nexus
                    && reordering == Reordering::Restricted
                    && self.copy_conflicts_with(older))
        }
    }
}

#[expect(clippy::vec_box)]
pub struct TaskSet {
    /// Oldest first. They are too large to move about.
    pub entries: Vec<Box<TaskEntry>>,
    /// Commands that still wait for their data in a transport. They can be aborted and queried, but
    /// take no slot and hold up no task.
    pub placeholders: Vec<(Box<TaskEntry>, Task)>,
    /// Those that have ended, so that a command allocates nothing.
    free_entries: Vec<Box<TaskEntry>>,
    next_id: TaskId,
    queued: [usize; Nexus::COUNT],
    /// The slots in use beyond each nexus's first.
    shared: usize,
    pub aca: AcaConditions,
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
            free_entries: Vec::new(),
            next_id: 0,
            queued: [0; Nexus::COUNT],
            shared: 0,
            aca: AcaConditions::default(),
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
    pub fn new_entry(
        &mut self,
        task: &Task,
        command: &'static Command,
        unit: &Unit,
    ) -> Box<TaskEntry> {
        self.next_id += 1;
        let entry = || TaskEntry {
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
            state: TaskState::Running,
            transferred: 0,
            also_received: 0,
            wanted: 0,
            is_extended: false,
            is_internal: task.is_internal,
            response_changes: ResponseChanges::default(),
            report: None,
            sense_data: None,
            forced_result: None,
            aborted: false,
            cancel: None,
            aborts_others: false,
            has_loose_order: unit.has_quirk(Quirks::LOOSE_ORDER),
        };
        let Some(mut spare) = self.free_entries.pop() else { return Box::new(entry()) };
        *spare = entry();
        spare
    }

    pub fn recycle(&mut self, entry: Box<TaskEntry>) {
        self.free_entries.push(entry);
    }

    pub fn insert(&mut self, entry: Box<TaskEntry>) {
        if entry.takes_slot() {
            let queued = &mut self.queued[entry.nexus.index()];
            self.shared += usize::from(*queued > 0);
            *queued += 1;
        }
        self.entries.push(entry);
    }

    pub fn remove(&mut self, index: usize) -> Box<TaskEntry> {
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
    pub fn of_nexus(&self, nexus: Nexus) -> impl Iterator<Item = &TaskEntry> {
        self.entries
            .iter()
            .map(Box::as_ref)
            .filter(move |entry| entry.nexus == nexus && !entry.aborted)
    }

    /// The tasks that have not been aborted, and the placeholders.
    pub fn abortable(&self) -> impl Iterator<Item = &TaskEntry> {
        let placeholders = self.placeholders.iter().map(|(entry, _)| entry);
        self.entries.iter().chain(placeholders).map(Box::as_ref).filter(|entry| !entry.aborted)
    }

    pub fn has_aborted_running(&self) -> bool {
        self.entries.iter().any(|entry| entry.aborted)
    }

    /// The oldest task that may start now. A pause spares the priority commands, which need no image.
    pub fn next_enabled(&self, settings: &ModeSettings, paused: bool) -> Option<usize> {
        self.entries.iter().enumerate().position(|(index, entry)| {
            if !matches!(entry.state, TaskState::Dormant(_, None))
                || self.is_blocked(entry)
                || (paused && !entry.is(Traits::PRIORITY))
            {
                return false;
            }
            let skips_queue = self.aca.faulted_nexus(entry.nexus).is_some()
                || entry.is_unordered()
                || entry.is_head_of_queue();
            let (older, newer) = self.entries.split_at(index);
            let waits = || {
                older.iter().any(|older| entry.must_wait_for(older, settings))
                    || newer.iter().any(|newer| {
                        newer.is_head_of_queue()
                            && (settings.shares_task_set || newer.nexus == entry.nexus)
                    })
            };
            // Running tasks never overlap, which is what makes COMPARE AND WRITE atomic.
            let overlaps = |other: &TaskEntry| {
                entry.is(Traits::ERASES)
                    || entry.conflicts_with(other)
                    || (entry.is(Traits::SELECTS_MODES) && other.is(Traits::SELECTS_MODES))
            };
            (skips_queue || !waits())
                && !self.entries.iter().any(|other| other.is_running() && overlaps(other))
        })
    }

    /// Whether an auto contingent allegiance keeps the task from starting and from ending.
    pub fn is_blocked(&self, entry: &TaskEntry) -> bool {
        self.aca.faulted_nexus(entry.nexus).is_some() && !entry.passes_aca() && !entry.is_internal
    }
}

impl TaskEntry {
    /// Whether the task may run during an auto contingent allegiance (SAM-5 5.9.3, 5.9.4.1).
    pub fn passes_aca(&self) -> bool {
        self.attribute == Attribute::Aca || self.is(Traits::PASSES_ACA)
    }
}
