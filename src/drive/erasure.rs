//! A format or a sanitize operation, from its start to its end (SSD400S.B §16.4, SBC-3).
//!
//! The medium is erased and marked unusable in one step on disk, and marked sound once the
//! operation's time is up. If the host refuses that step, the drive stays as it was. Whatever stops
//! the operation later leaves the mark.

use std::io;
use std::time::Duration;

use super::clock::progress;
use super::commands::Next;
use super::constants::{BRIEF, FORMAT_TIME};
use super::job::{Chore, Failure, Worker};
use super::personality::Quirks;
use super::readiness::Readiness;
use super::saved::{Condition, FormatStatus, Hex, SavedState};
use super::self_test::Abort;
use super::unit::Unit;
use super::{Core, Model};
use crate::image::{Contents, Format};
use crate::scsi::{Ending, Nexus, Sense, TaskId, sense};

/// What FORMAT UNIT asks for.
#[derive(Clone)]
pub struct FormatPlan {
    pub format: Format,
    pub clip: Option<u64>,
    pub error_injection: bool,
    pub save_pages: bool,
    pub parameters: Vec<u8>,
}

/// The command that started an operation.
#[derive(Clone, Copy)]
pub struct Starter {
    pub nexus: Nexus,
    pub task: TaskId,
    pub immediate: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Erasing,
    Waiting,
    Finishing,
}

pub struct Erasure {
    /// A sanitize operation has none.
    plan: Option<FormatPlan>,
    /// The medium's, from when it is erased until the operation ends.
    condition: Condition,
    /// The block that a sanitize operation overwrites the medium with, if any.
    pattern: Vec<u8>,
    /// One that resumes after a power failure has none.
    starter: Option<Starter>,
    started: Duration,
    length: Duration,
    phase: Phase,
}

impl Erasure {
    pub fn is_format(&self) -> bool {
        self.plan.is_some()
    }

    pub fn in_progress(&self, now: Duration) -> Sense {
        let sense =
            if self.is_format() { sense::FORMAT_IN_PROGRESS } else { sense::SANITIZE_IN_PROGRESS };
        sense.progress(progress(self.started, self.length, now))
    }

    pub fn deadline(&self) -> Option<Duration> {
        (self.phase == Phase::Waiting).then_some(self.started + self.length)
    }

    fn task(&self) -> Option<TaskId> {
        self.starter.map(|starter| starter.task)
    }
}

impl Unit {
    pub fn start_format(&mut self, plan: FormatPlan, starter: Starter) -> Next {
        self.enter_erasure(Some(plan), Condition::FormatIncomplete, Vec::new(), Some(starter));
        self.erase(starter)
    }

    pub fn start_sanitize(
        &mut self,
        unrestricted: bool,
        pattern: Vec<u8>,
        starter: Starter,
    ) -> Next {
        self.enter_erasure(None, Condition::Sanitizing { unrestricted }, pattern, Some(starter));
        self.erase(starter)
    }

    fn erase(&mut self, starter: Starter) -> Next {
        self.abort_self_test(Abort::Reset);
        Next::work(move |worker: &Worker| {
            let _turn = worker.core.saving.lock();
            wipe(worker.core, Some(starter.task)).map_err(|error| {
                let mut unit = worker.core.lock();
                if unit.erasure(Some(starter.task)).is_some() {
                    unit.set_readiness(Readiness::Ready);
                }
                Failure::Host(error)
            })?;
            Ok(if starter.immediate { Next::Done } else { Next::Await })
        })
    }

    /// A sanitize operation goes on after a power failure.
    pub fn resume_sanitize(&mut self) {
        let medium = self.kept.medium.clone();
        self.enter_erasure(None, medium.condition, medium.pattern.0, None);
        self.chores.push(step(None, wipe));
    }

    fn enter_erasure(
        &mut self,
        plan: Option<FormatPlan>,
        condition: Condition,
        pattern: Vec<u8>,
        starter: Option<Starter>,
    ) {
        let length = match self.timing {
            Some(_) => FORMAT_TIME
                .mul_f64(self.capacity as f64 / Model::Gb400.capacity() as f64)
                .max(BRIEF),
            None => BRIEF,
        };
        let erasure = Erasure {
            plan,
            condition,
            pattern,
            starter,
            started: self.now,
            length,
            phase: Phase::Erasing,
        };
        self.set_readiness(Readiness::Erasing(erasure));
    }

    /// The operation that `task` started, unless it has been interrupted.
    fn erasure(&mut self, task: Option<TaskId>) -> Option<&mut Erasure> {
        match &mut self.readiness {
            Readiness::Erasing(erasure) if erasure.task() == task => Some(erasure),
            _ => None,
        }
    }

    pub fn complete_erasure(&mut self) {
        if let Readiness::Erasing(erasure) = &mut self.readiness {
            erasure.phase = Phase::Finishing;
            self.chores.push(step(erasure.task(), mark_sound));
        }
    }

    /// A reset leaves a format unfinished (SSD400S.B §18.1.8.5), and a sanitize operation running.
    pub fn interrupt_format(&mut self) {
        if matches!(&self.readiness, Readiness::Erasing(erasure) if erasure.is_format()) {
            self.fail_erasure();
        }
    }

    /// Leaves the medium unusable, and returns the sense for that.
    fn fail_erasure(&mut self) -> Sense {
        let (condition, sense) = match self.kept.medium.condition {
            Condition::Sanitizing { unrestricted } => {
                (Condition::SanitizeFailed { unrestricted }, sense::SANITIZE_COMMAND_FAILED)
            }
            _ => (Condition::FormatIncomplete, sense::FORMAT_COMMAND_FAILED),
        };
        self.kept.medium.condition = condition;
        self.set_readiness(Readiness::Ready);
        self.save_soon();
        sense
    }

    fn report_failed_erasure(&mut self, task: Option<TaskId>) {
        let Some(starter) = self.erasure(task).map(|erasure| erasure.starter) else { return };
        let sense = self.fail_erasure();
        match starter {
            Some(Starter { immediate: true, nexus, .. }) => {
                self.attentions.defer(nexus, sense.deferred());
            }
            _ => self.conclude(task, sense.into()),
        }
    }

    fn adopt(&mut self, plan: &FormatPlan) {
        let medium = &mut self.kept.medium;
        (medium.block_length, medium.error_injection) =
            (plan.format.block_length, plan.error_injection);
        self.mode.pending_format = None;
        if plan.save_pages {
            self.mode.save_all();
        }
        self.kept.logs.last_format = Some(FormatStatus {
            parameters: Hex(plan.parameters.clone()),
            minutes: self.power_on_seconds() / 60,
            grown_defects: self.flash.grown_defects().len() as u64,
        });
    }
}

/// A chore that takes one step of the operation that `task` started, or fails it.
fn step(task: Option<TaskId>, take: fn(&Core, Option<TaskId>) -> io::Result<()>) -> Chore {
    Box::new(move |core| {
        let _turn = core.saving.lock();
        if let Err(error) = take(core, task) {
            let mut unit = core.lock();
            unit.host_failed(&error);
            unit.report_failed_erasure(task);
        }
    })
}

/// Erases the image, and only then the drive in memory.
fn wipe(core: &Core, task: Option<TaskId>) -> io::Result<()> {
    let mut unit = core.lock();
    let Some(Erasure { plan, condition, pattern, .. }) = unit.erasure(task) else { return Ok(()) };
    let (plan, condition, pattern) = (plan.clone(), *condition, pattern.clone());
    let mut state = SavedState { flaws: Vec::new(), ..unit.saved_state() };
    let (format, clip) =
        plan.map_or((unit.format, state.medium.clip), |plan| (plan.format, plan.clip));
    (state.medium.condition, state.medium.clip, state.medium.pattern) =
        (condition, clip, Hex(pattern));
    drop(unit);
    core.image.erase(format, &state.medium.pattern.0, state.to_bytes())?;

    let mut unit = core.lock();
    unit.erase_flaws();
    unit.flash_mut().erase_all();
    unit.cache.destage(u64::MAX);
    (unit.kept.medium, unit.format) = (state.medium, format);
    // On a full drive this takes seconds, for which no command need wait.
    unit.chores.push(Box::new(move |core| {
        core.image.collect();
        core.lock().erasure(task).into_iter().for_each(|erasure| erasure.phase = Phase::Waiting);
    }));
    Ok(())
}

fn mark_sound(core: &Core, task: Option<TaskId>) -> io::Result<()> {
    let mut unit = core.lock();
    let Some((plan, starter)) = unit.erasure(task).map(|one| (one.plan.clone(), one.starter))
    else {
        return Ok(());
    };
    if unit.flash.is_out_of_spares() {
        unit.report_failed_erasure(task);
        return Ok(());
    }
    if let Some(plan) = &plan {
        unit.adopt(plan);
    }
    // The disk hears of it before any initiator does.
    let unsound = std::mem::take(&mut unit.kept.medium.condition);
    let contents = unit.contents(false);
    unit.kept.medium.condition = unsound;
    drop(unit);
    core.image.save(contents)?;
    // The image has kept room for the state alone. The flash model can wait if there is no more.
    let _ = core.commit(true, |contents| core.image.save(Contents { state: None, ..contents }));
    core.image.shrink();

    let mut unit = core.lock();
    if unit.erasure(task).is_some() {
        unit.kept.medium.condition = Condition::Sound;
        unit.set_readiness(Readiness::Ready);
        if let Some((_, Starter { nexus, .. })) = plan.zip(starter) {
            unit.tell_others(sense::NOT_READY_TO_READY_CHANGE, nexus);
            if !unit.has(Quirks::MODE_SELECT_ATTENTIONS) {
                unit.tell_others(sense::CAPACITY_DATA_HAS_CHANGED, nexus);
            }
            unit.announce_capacity();
        }
        unit.conclude(task, Ending::GOOD);
    }
    Ok(())
}
