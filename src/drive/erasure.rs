//! The steps of a format or a sanitize operation, and what follows from each.

use std::io;
use std::time::Duration;

use super::Core;
use super::commands::Next;
use super::constants::{BRIEF, FORMAT_TIME};
use super::job::{Chore, Failure, Worker};
use super::saved::{FormatStatus, SavedState};
use super::unit::Unit;
use crate::image::Contents;
use crate::profile::identity::Model;
use crate::profile::quirks::Quirks;
use crate::scsi::field::Hex;
use crate::scsi::{Ending, sense};
use crate::state::medium::{Condition, ErasureId, FormatPlan, Operation, Starter};
use crate::state::self_test::Abort;

impl Unit {
    pub fn erase(&mut self, operation: Operation, starter: Starter) -> Next {
        self.abort_self_test(Abort::Reset);
        let length = self.erasure_time();
        let id = self.medium.begin(operation, Some(starter), self.now, length);
        self.change_readiness(|readiness, _| readiness.set_erasing(true));
        Next::work(move |worker: &Worker| {
            let _turn = worker.core.saving.lock();
            wipe(worker.core, id).map_err(|error| {
                let mut unit = worker.core.lock();
                if unit.medium.abandon(id) {
                    unit.change_readiness(|readiness, _| readiness.set_erasing(false));
                }
                Failure::Host(error)
            })?;
            Ok(if starter.immediate { Next::Done } else { Next::Await })
        })
    }

    pub fn resume_sanitize(&mut self) {
        if let Some(operation) = self.medium.interrupted() {
            let length = self.erasure_time();
            let id = self.medium.begin(operation, None, self.now, length);
            self.chores.push(step(id, wipe));
        }
    }

    fn erasure_time(&self) -> Duration {
        let share = self.medium.capacity() as f64 / Model::Gb400.capacity() as f64;
        if self.timing.is_some() { FORMAT_TIME.mul_f64(share).max(BRIEF) } else { BRIEF }
    }

    pub fn complete_erasure(&mut self) {
        let id = self.medium.expire();
        self.chores.extend(id.map(|id| step(id, mark_sound)));
    }

    /// The operation has ended, and left the medium unusable.
    pub fn on_failed_erasure(&mut self) {
        self.change_readiness(|readiness, _| readiness.set_erasing(false));
        self.save_soon();
    }

    fn fail_erasure(&mut self, id: ErasureId) {
        if self.medium.is_under_way(id) {
            let (sense, starter) = self.medium.fail();
            self.on_failed_erasure();
            match starter {
                Some(Starter { immediate: true, nexus, .. }) => {
                    self.attentions.defer(nexus, sense.deferred())
                }
                starter => self.conclude(starter.map(|it| it.task), sense.into()),
            }
        }
    }

    fn adopt(&mut self, plan: FormatPlan) {
        self.mode.set_pending_format(None);
        if plan.save_pages {
            self.mode.save_all();
        }
        self.kept.logs.last_format = Some(FormatStatus {
            parameters: Hex(plan.parameters),
            minutes: self.power_on_seconds() / 60,
            grown_defects: self.flash.grown_defects().len() as u64,
        });
    }
}

/// A chore that takes one step of an operation, or fails it.
fn step(id: ErasureId, take: fn(&Core, ErasureId) -> io::Result<()>) -> Chore {
    Box::new(move |core| {
        let _turn = core.saving.lock();
        if let Err(error) = take(core, id) {
            let mut unit = core.lock();
            unit.host_failed(&error);
            unit.fail_erasure(id);
        }
    })
}

/// Erases the image, and only then the drive in memory.
fn wipe(core: &Core, id: ErasureId) -> io::Result<()> {
    let mut unit = core.lock();
    let Some((format, medium)) = unit.medium.as_erased(id) else { return Ok(()) };
    let state = SavedState { medium, flaws: Vec::new(), ..unit.saved_state() };
    drop(unit);
    core.image.erase(format, &state.medium.pattern, state.to_bytes())?;

    let mut unit = core.lock();
    unit.erase_flaws();
    unit.flash_mut().erase_all();
    unit.cache.destage(u64::MAX);
    unit.medium.on_erased(format, state.medium);
    // On a full drive this takes seconds, for which no command need wait.
    unit.chores.push(Box::new(move |core| {
        core.image.collect();
        core.lock().medium.wait(id);
    }));
    Ok(())
}

fn mark_sound(core: &Core, id: ErasureId) -> io::Result<()> {
    let mut unit = core.lock();
    if !unit.medium.is_under_way(id) {
        return Ok(());
    } else if unit.flash.is_out_of_spares() {
        unit.fail_erasure(id);
        return Ok(());
    }
    let is_format = unit.medium.adopt_plan().map(|plan| unit.adopt(plan)).is_some();
    // The disk hears of it before any initiator does.
    let mut state = unit.saved_state();
    state.medium.condition = Condition::Sound;
    drop(unit);
    core.image.save(Contents { state: Some(state.to_bytes()), flash: None })?;
    // The image has kept room for the state alone. The flash model can wait if there is no more.
    let _ = core.commit(true, |contents| core.image.save(Contents { state: None, ..contents }));
    core.image.shrink();

    let mut unit = core.lock();
    if unit.medium.is_under_way(id) {
        let starter = unit.medium.complete();
        unit.change_readiness(|readiness, _| readiness.set_erasing(false));
        if let Some(Starter { nexus, .. }) = starter.filter(|_| is_format) {
            unit.tell_others(sense::NOT_READY_TO_READY_CHANGE, nexus);
            if !unit.has(Quirks::MODE_SELECT_ATTENTIONS) {
                unit.tell_others(sense::CAPACITY_DATA_HAS_CHANGED, nexus);
            }
            unit.announce_capacity();
        }
        unit.conclude(starter.map(|it| it.task), Ending::GOOD);
    }
    Ok(())
}
