//! A format or a sanitize operation, from its start to its end (SSD400S.B §16.4, SBC-3).
//!
//! The medium is marked unusable on disk first, then erased, and marked sound once the operation's
//! time is up. Whatever stops it on the way leaves the mark.

use std::io;
use std::time::Duration;

use super::clock::progress;
use super::commands::Next;
use super::constants::{BRIEF, FORMAT_TIME};
use super::job::{Chore, Failure, Worker};
use super::personality::Quirks;
use super::readiness::Readiness;
use super::saved::{Condition, FormatStatus, Hex};
use super::self_test::Abort;
use super::task::Ending;
use super::task_set::TaskId;
use super::unit::Unit;
use super::{Core, Model, Nexus};
use crate::image::Format;
use crate::scsi::{Sense, sense};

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
    /// One that resumes after a power failure has none.
    starter: Option<Starter>,
    started: Duration,
    length: Duration,
    phase: Phase,
}

impl Erasure {
    pub fn in_progress(&self, now: Duration) -> Sense {
        let sense = if self.plan.is_some() {
            sense::FORMAT_IN_PROGRESS
        } else {
            sense::SANITIZE_IN_PROGRESS
        };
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
    /// Starts an operation that leaves the medium in `condition` until it ends.
    pub fn erase(
        &mut self,
        plan: Option<FormatPlan>,
        condition: Condition,
        starter: Starter,
    ) -> Next {
        self.abort_self_test(Abort::Reset);
        self.kept.medium.condition = condition;
        self.enter_erasure(plan, Some(starter));
        Next::work(move |worker: &Worker| {
            let saved = worker.core.save(false);
            let mut unit = worker.core.lock();
            if unit.erasure(Some(starter.task)).is_some() {
                match &saved {
                    Ok(()) => unit.chores.push(step(Some(starter.task), wipe)),
                    Err(_) => drop(unit.fail_erasure()),
                }
            }
            saved.map_err(Failure::Host)?;
            Ok(if starter.immediate { Next::Done } else { Next::Await })
        })
    }

    /// A sanitize operation goes on after a power failure.
    pub fn resume_sanitize(&mut self) {
        self.enter_erasure(None, None);
        self.chores.push(step(None, wipe));
    }

    fn enter_erasure(&mut self, plan: Option<FormatPlan>, starter: Option<Starter>) {
        let length = match self.timing {
            Some(_) => FORMAT_TIME
                .mul_f64(self.capacity as f64 / Model::Gb400.capacity() as f64)
                .max(BRIEF),
            None => BRIEF,
        };
        let erasure = Erasure { plan, starter, started: self.now, length, phase: Phase::Erasing };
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
        if matches!(&self.readiness, Readiness::Erasing(erasure) if erasure.plan.is_some()) {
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
                self.nexus(nexus).deferred_error = Some(sense.deferred());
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

fn wipe(core: &Core, task: Option<TaskId>) -> io::Result<()> {
    let mut unit = core.lock();
    let Some(plan) = unit.erasure(task).map(|erasure| erasure.plan.clone()) else { return Ok(()) };
    let pattern = if plan.is_some() { Vec::new() } else { unit.kept.medium.pattern.0.clone() };
    let (format, clip) =
        plan.map_or((unit.format, unit.kept.medium.clip), |plan| (plan.format, plan.clip));
    let old_clip = std::mem::replace(&mut unit.kept.medium.clip, clip);
    unit.erase_flaws();
    unit.flash_mut().erase_all();
    unit.cache.destage(u64::MAX);
    drop(unit);

    let erased = core.commit(false, |contents| {
        core.image.erase(format, &pattern, contents.state.unwrap_or_default())
    });
    core.image.collect();
    let mut unit = core.lock();
    erased.inspect_err(|_| unit.kept.medium.clip = old_clip)?;
    unit.format = format;
    if let Some(erasure) = unit.erasure(task) {
        erasure.phase = Phase::Waiting;
    }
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
