//! The task set: the commands that the drive has accepted, and the rules for which may start next (SAM-5 clause 8).
//! One list holds all tasks, even if the Control mode page gives each nexus its own task set.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::aca::AcaConditions;
use super::fault::CommandInfo;
use super::fault_rules::{HoldUntil, ResponseChanges};
use crate::commands::copy;
use crate::commands::job::NextStep;
use crate::commands::row::{CommandRow, CommandTraits};
use crate::profile::quirks::Quirks;
use crate::scsi::{CommandResult, Extent, Nexus, Sense, SenseData, Task, TaskAttribute, TaskId};
use crate::unit::Unit;
use crate::unit::settings::{ModeSettings, Reordering};

/// Priority commands do not count towards the queue depth, but a fault rule can hold any number of them. This limit
/// includes them.
const MAX_ENTRIES: usize = 512;

pub enum TaskState {
    /// The task has not started. It waits for its hold, if any, and for the tasks that must go first.
    Dormant(Task, Option<HoldUntil>),
    /// The command's handler or job owns the [`Task`].
    Running,
    /// The task completes when an operation of the drive, such as a format, ends.
    AwaitingOperation(Task),
    /// The task has its result. It completes when the tasks that it aborted have ended, and no ACA blocks it.
    Completing(Task, CommandResult),
}

/// What the task manager knows about one task.
pub struct TaskEntry {
    pub id: TaskId,
    pub nexus: Nexus,
    pub tag: u64,
    pub attribute: TaskAttribute,
    pub command: &'static CommandRow,
    /// The blocks that the CDB addresses.
    pub extent: Option<Extent>,
    /// For EXTENDED COPY: the ranges of this drive that the copy accesses, each with whether the copy writes it.
    copy_ranges: Vec<(Extent, bool)>,
    /// When the task arrived. This and the other times are on the drive's clock.
    pub arrived: Duration,
    /// When the task completes according to the timing model.
    pub modelled_end: Option<Duration>,
    /// The indices of the task's duration limit page, and of the descriptor in that page.
    pub duration_limit: Option<(u8, u8)>,
    /// For a START STOP UNIT without IMMED: its POWER CONDITION and modifier.
    pub awaited_power_condition: Option<(u8, u8)>,
    /// When the task became active, for its duration limit. A held task counts as active from its arrival.
    pub active_since: Option<Duration>,
    pub state: TaskState,
    /// This field and the next two become the fields of the same names in the task's `Completion`.
    pub transferred: usize,
    pub bidirectional_out_len: usize,
    pub required_len: usize,
    /// The CDB arrived inside an extended CDB (XCDB).
    pub is_extended: bool,
    /// A copy manager sent the task. The EXTENDED COPY command has already waited for older tasks, so this task does
    /// not.
    pub is_internal: bool,
    pub response_changes: ResponseChanges,
    /// Sense to report even though the command succeeds.
    pub final_sense: Option<Sense>,
    /// Prepared sense data, which is sent if the task completes with this sense.
    pub sense_data: Option<Box<(Sense, SenseData)>>,
    /// The result that a running task gets when its job returns, in place of the job's own result.
    pub forced_result: Option<CommandResult>,
    pub aborted: bool,
    /// Set to tell a long job that its task has been aborted.
    pub cancel: Option<Arc<AtomicBool>>,
    /// The task has aborted other tasks, and must not complete before they have ended.
    pub waits_for_aborts: bool,
    /// The task is ordered as the SSD400S.B manual says, which differs from SAM for some commands.
    has_loose_order: bool,
}

impl TaskEntry {
    /// Whether the command has any of these traits.
    pub fn is(&self, traits: CommandTraits) -> bool {
        self.command.traits.intersects(traits)
    }

    /// Records what a handler or a job has returned, and returns the task's result.
    #[inline]
    pub fn result_after(&mut self, next: NextStep) -> CommandResult {
        let result = match next {
            NextStep::Sent(bytes) => {
                self.transferred = bytes;
                CommandResult::GOOD
            }
            NextStep::Committed(result, bytes) => {
                (self.transferred, self.forced_result) = (bytes, None);
                result
            }
            NextStep::Exchanged { received, sent } => {
                (self.transferred, self.bidirectional_out_len) = (sent, received);
                CommandResult::GOOD
            }
            NextStep::EndWith(result) => result,
            NextStep::EndWithSenseData(sense) => self.sense_data.insert(sense).0.into(),
            NextStep::Done | NextStep::RunJob(_) | NextStep::AwaitOperation => CommandResult::GOOD,
        };
        self.final_sense.map_or(result, CommandResult::CheckCondition)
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

    /// Whether the task counts towards the queue depth.
    fn takes_slot(&self) -> bool {
        !self.is(CommandTraits::PRIORITY) && !self.is_internal
    }

    fn is_running(&self) -> bool {
        matches!(self.state, TaskState::Running)
    }

    /// The blocks that the command itself reads or writes. A copy has none, because it accesses blocks through
    /// internal commands.
    fn accessed_extent(&self) -> Option<Extent> {
        // UNMAP has its addresses in its parameter list, so it counts as touching every block.
        self.extent.or(self.is(CommandTraits::WRITES).then_some(Extent::new(0, u64::MAX)))
    }

    /// Whether the tasks access a common block and at least one of them writes, so that their order matters.
    fn conflicts_with(&self, other: &Self) -> bool {
        (self.is(CommandTraits::WRITES) || other.is(CommandTraits::WRITES))
            && self
                .accessed_extent()
                .zip(other.accessed_extent())
                .is_some_and(|(first, second)| first.overlaps(second))
    }

    /// Like [`Self::conflicts_with`], for two tasks of which at least one is a copy.
    fn copy_conflicts_with(&self, other: &Self) -> bool {
        fn ranges(entry: &TaskEntry) -> impl Iterator<Item = (Extent, bool)> {
            let own =
                entry.accessed_extent().map(|extent| (extent, entry.is(CommandTraits::WRITES)));
            entry.copy_ranges.iter().copied().chain(own)
        }
        (self.is(CommandTraits::COPIES) || other.is(CommandTraits::COPIES))
            && ranges(self).any(|(first, writes)| {
                ranges(other)
                    .any(|(second, also_writes)| (writes || also_writes) && first.overlaps(second))
            })
    }

    /// Whether the task neither waits for other tasks nor makes them wait.
    fn is_unordered(&self) -> bool {
        match self.state {
            // A format or a foreground self-test refuses newer commands; it does not queue them.
            TaskState::AwaitingOperation(_) => {
                self.has_loose_order || !self.is(CommandTraits::STARTS_OR_STOPS)
            }
            _ => self.is_internal || (self.has_loose_order && self.is(CommandTraits::PRIORITY)),
        }
    }

    /// Whether the task starts before older tasks.
    fn is_head_of_queue(&self) -> bool {
        self.attribute == TaskAttribute::HeadOfQueue
            && !self.is_unordered()
            && !(self.has_loose_order && self.is(CommandTraits::ERASES))
    }

    /// Whether this task has to wait for `older`.
    fn must_wait_for(&self, older: &Self, settings: &ModeSettings) -> bool {
        let (same_nexus, reordering) = (self.nexus == older.nexus, settings.reordering);
        if older.is_unordered() || !(same_nexus || settings.shares_task_set) {
            false
        } else if self.attribute == TaskAttribute::Ordered || self.is(CommandTraits::ERASES) {
            true
        } else {
            // A held task may never start, so it blocks a conflicting task only where the standard requires that.
            matches!(older.attribute, TaskAttribute::Ordered | TaskAttribute::HeadOfQueue)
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
    /// Oldest first. The entries are boxed because they are too large to move cheaply.
    pub entries: Vec<Box<TaskEntry>>,
    /// Commands whose data is still arriving in a transport. They can be aborted and queried, but they do not count
    /// towards the queue depth, and no task waits for them.
    pub placeholders: Vec<(Box<TaskEntry>, Task)>,
    /// The entries of completed tasks. They are reused, so that a command allocates nothing.
    free_entries: Vec<Box<TaskEntry>>,
    next_id: TaskId,
    /// For each nexus, the number of its tasks that count towards the queue depth.
    queued: [usize; Nexus::COUNT],
    /// The number of shared slots in use. Each nexus has one slot of its own, and its other tasks use shared slots.
    shared: usize,
    pub aca: AcaConditions,
    /// No new task starts before this time, because the drive expects a power loss.
    pub closed_until: Duration,
    /// The callbacks to call when no aborted task is running any more.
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
    /// Whether the task set has room for a command. One nexus may queue `depth` commands, and every other nexus can
    /// then still queue one (SSD400S.B §18.3.1).
    pub fn has_room(&self, nexus: Nexus, command: &CommandRow, depth: usize) -> bool {
        let has_slot = self.queued[nexus.index()] == 0 || self.shared < depth - 1;
        self.entries.len() < MAX_ENTRIES
            && (has_slot || command.traits.contains(CommandTraits::PRIORITY))
    }

    /// Makes the entry for a task that has just arrived.
    pub fn new_entry(
        &mut self,
        task: &Task,
        command: &'static CommandRow,
        unit: &Unit,
    ) -> Box<TaskEntry> {
        self.next_id += 1;
        let entry = || TaskEntry {
            id: self.next_id,
            nexus: task.nexus,
            tag: task.tag,
            attribute: match task.attribute {
                // SANITIZE is implicitly HEAD OF QUEUE (SBC-4 5.30.1).
                TaskAttribute::Simple | TaskAttribute::Ordered
                    if command.traits.contains(CommandTraits::SANITIZES) =>
                {
                    TaskAttribute::HeadOfQueue
                }
                attribute => attribute,
            },
            command,
            extent: command.extent(&task.cdb, unit.medium().blocks()),
            copy_ranges: match command.traits.contains(CommandTraits::COPIES) {
                true => copy::local_extents(unit, task),
                false => Vec::new(),
            },
            arrived: unit.now(),
            modelled_end: None,
            duration_limit: command
                .duration_limit_page()
                .and_then(|page| Some((page, task.cdb.duration_limit().checked_sub(1)?))),
            awaited_power_condition: command.awaited_power_condition(&task.cdb),
            active_since: None,
            state: TaskState::Running,
            transferred: 0,
            bidirectional_out_len: 0,
            required_len: 0,
            is_extended: false,
            is_internal: task.is_internal,
            response_changes: ResponseChanges::default(),
            final_sense: None,
            sense_data: None,
            forced_result: None,
            aborted: false,
            cancel: None,
            waits_for_aborts: false,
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

    /// An aborted task stays in the task set only while its job is running.
    pub fn has_aborted_running(&self) -> bool {
        self.entries.iter().any(|entry| entry.aborted)
    }

    /// The index of the oldest task that may start now. Priority commands start even during a pause, because they do
    /// not use the image.
    pub fn next_enabled(&self, settings: &ModeSettings, paused: bool) -> Option<usize> {
        self.entries.iter().enumerate().position(|(index, entry)| {
            if !matches!(entry.state, TaskState::Dormant(_, None))
                || self.is_blocked(entry)
                || (paused && !entry.is(CommandTraits::PRIORITY))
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
                entry.is(CommandTraits::ERASES)
                    || entry.conflicts_with(other)
                    || (entry.is(CommandTraits::SELECTS_MODES)
                        && other.is(CommandTraits::SELECTS_MODES))
            };
            (skips_queue || !waits())
                && !self.entries.iter().any(|other| other.is_running() && overlaps(other))
        })
    }

    /// Whether an ACA prevents the task from starting and from completing.
    pub fn is_blocked(&self, entry: &TaskEntry) -> bool {
        self.aca.faulted_nexus(entry.nexus).is_some() && !entry.passes_aca() && !entry.is_internal
    }
}

impl TaskEntry {
    /// Whether the task may run during an auto contingent allegiance (SAM-5 5.9.3, 5.9.4.1).
    pub fn passes_aca(&self) -> bool {
        self.attribute == TaskAttribute::Aca || self.is(CommandTraits::PASSES_ACA)
    }
}
