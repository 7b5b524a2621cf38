//! The task manager's state. It includes the logical unit, and is everything that the drive's lock protects.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::activity::Activity;
use super::fault::Fault;
use super::fault_rules::{FaultRule, FaultRules, HeldFunction, HoldUntil};
use super::set::TaskSet;
use super::timing::TimingModel;
use crate::commands::job::Job;
use crate::commands::row::CommandTable;
use crate::commands::table::{internal_table, table_for_profile};
use crate::error::Result;
use crate::image::ErrorSequence;
use crate::scsi::{Nexus, Task, TaskId};
use crate::unit::Unit;
use crate::unit::action::BackgroundJob;
use crate::unit::loaded::LoadedState;
use crate::unit::tracked::Tracked;

/// Options for opening a drive.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct OpenOptions {
    /// Do not change the image. Everything that is written is discarded when the drive closes.
    pub ephemeral: bool,
    /// Never wait for the host machine's disk, like QEMU's `cache=unsafe`. The image still survives
    /// a killed process, but not a crash or a power failure of the host machine.
    pub no_sync: bool,
    /// Make every command and operation take as long as on the real drive.
    pub drive_timing: bool,
    /// The seed for every random choice, so that a run can be repeated.
    pub seed: u64,
    /// Time passes only through [`Drive::advance_clock`](crate::Drive::advance_clock), and while the caller waits
    /// for a command.
    pub simulated_clock: bool,
}

/// Receives a drive's events on behalf of the server. It is called under the drive's lock, so it must not call the
/// drive.
pub trait DriveEvents: Send + Sync {
    /// The drive's next timer is due sooner than the drive last reported.
    fn wake(&self);
    fn capacity_changed(&self);
    /// The link of this nexus has gone down or been reset. `None` means all links, because the drive has lost power.
    fn link_lost(&self, nexus: Option<Nexus>);
}

/// A task whose handler has returned a job, which must now run without the drive's lock.
pub struct StartedJob {
    pub id: TaskId,
    pub task: Task,
    pub job: Job,
    /// Set when the task is aborted. Plain reads and writes have no such flag.
    pub cancel: Option<Arc<AtomicBool>>,
    /// The writeback errors of the host machine that had already been reported when the job started.
    pub reported_errors: ErrorSequence,
}

/// Takes a drive's commands from arrival to completion.
pub struct TaskManager {
    pub unit: Unit,
    pub observer: Option<Arc<dyn DriveEvents>>,
    /// While this is set, only priority commands start, and no background job does.
    pub paused: bool,
    pub activity: Activity,
    pub(super) commands: CommandTable,
    /// The commands that a copy manager may send.
    pub(super) internal_commands: CommandTable,
    pub(super) tasks: TaskSet,
    pub(super) faults: FaultRules,
    pub(super) held_functions: Tracked<Vec<HeldFunction>>,
    pub(super) timing: Option<TimingModel>,
    /// How many commands each nexus has sent.
    pub(super) commands_by_nexus: [u64; Nexus::COUNT],
    /// No timer expires before this time, unless the unit reports that its deadlines are stale.
    pub(super) due: Duration,
    pub(super) background_jobs: Tracked<VecDeque<BackgroundJob>>,
    /// The number of running jobs, including background jobs.
    pub(super) running_jobs: usize,
    background_jobs_running: usize,
}

impl TaskManager {
    /// Makes the task manager of a drive that has no power yet.
    pub fn new(loaded: LoadedState, options: &OpenOptions) -> Self {
        let unit = Unit::new(loaded, options.drive_timing, options.seed);
        Self {
            observer: None,
            paused: false,
            activity: Activity::default(),
            commands: table_for_profile(unit.profile()),
            internal_commands: internal_table(unit.profile()),
            tasks: TaskSet::default(),
            faults: FaultRules::new("drive", options.seed),
            held_functions: unit.track_changes(Vec::new()),
            timing: options.drive_timing.then(|| TimingModel::new(options.simulated_clock)),
            commands_by_nexus: [0; _],
            due: Duration::ZERO,
            background_jobs: unit.track_changes(VecDeque::new()),
            running_jobs: 0,
            background_jobs_running: 0,
            unit,
        }
    }

    pub fn announce_link_loss(&self, nexus: Option<Nexus>) {
        self.observer.iter().for_each(|observer| observer.link_lost(nexus));
    }

    /// Whether the time must be exact to some microseconds. The trace, `sassd top`, the timing model and fault rules
    /// need that.
    #[inline]
    pub fn needs_exact_time(&self) -> bool {
        self.unit.is_traced()
            || self.timing.is_some()
            || !self.faults.rules.is_empty()
            || self.activity.is_watched(self.unit.now())
    }

    /// The earliest time at which a timer may expire.
    pub fn due(&self) -> Duration {
        self.due
    }

    pub(super) fn has_tasks(&self) -> bool {
        !self.tasks.entries.is_empty()
    }

    /// Whether a job or a background job is running.
    pub fn is_busy(&self) -> bool {
        self.running_jobs > 0
    }

    /// Stops or resumes counting a job as running. A job does not count while it waits for commands that it has
    /// sent, as EXTENDED COPY does. `is_delegating` is true when that wait starts, and false when it ends.
    pub fn set_job_waiting(&mut self, is_delegating: bool) {
        self.running_jobs =
            if is_delegating { self.running_jobs - 1 } else { self.running_jobs + 1 };
    }

    /// Returns how many commands a nexus has sent, and how many of its commands are in the task set.
    pub fn command_counts(&self, nexus: Nexus) -> (u64, usize) {
        (self.commands_by_nexus[nexus.index()], self.tasks.of_nexus(nexus).count())
    }

    /// Takes the next background job, which counts as running until [`Self::end_background_job`].
    #[inline]
    pub fn start_background_job(&mut self) -> Option<BackgroundJob> {
        if self.paused || self.background_jobs.is_empty() {
            return None;
        }
        (self.running_jobs, self.background_jobs_running) =
            (self.running_jobs + 1, self.background_jobs_running + 1);
        self.background_jobs.pop_front()
    }

    pub fn end_background_job(&mut self) {
        (self.running_jobs, self.background_jobs_running) =
            (self.running_jobs - 1, self.background_jobs_running - 1);
    }

    /// Whether a background job is running or is ready to start.
    pub fn has_background_jobs(&self) -> bool {
        self.background_jobs_running > 0 || !(self.background_jobs.is_empty() || self.paused)
    }

    pub fn fault_rules(&self) -> &[FaultRule] {
        &self.faults.rules
    }

    pub fn add_fault(&mut self, fault: Fault) -> Result<u64> {
        self.unit.check_host(fault.host)?;
        let id = self.faults.add(fault, self.unit.medium().blocks(), &self.commands)?;
        self.unit.log_event(format_args!("fault {id} added"));
        Ok(id)
    }

    pub fn remove_fault(&mut self, id: u64) -> Result<()> {
        self.faults.remove(id)?;
        self.release_holds(|hold| hold == HoldUntil::RuleRemoved(id));
        self.unit.log_event(format_args!("fault {id} removed"));
        Ok(())
    }
}
