//! The enclosure as a target. It has a thread of its own, since switching a slot off waits for a disk, and
//! that thread does one thing at a time: so a function finds every earlier command ended.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use parking_lot::Mutex;

use super::device::Enclosure;
use crate::scsi::target::{FunctionCallback, Target};
use crate::scsi::{Function, FunctionResponse, Nexus, Outcome, Status, Task, sense};

type Work = Box<dyn FnOnce(&Enclosure) + Send>;

pub struct EnclosureTarget {
    pub enclosure: Arc<Enclosure>,
    work: Sender<Work>,
    /// Locked until the work that follows from a change to them has been queued.
    placeholders: Mutex<Vec<Task>>,
}

impl EnclosureTarget {
    pub fn start(enclosure: Enclosure) -> io::Result<Self> {
        let (enclosure, (work, queue)) = (Arc::new(enclosure), channel::<Work>());
        let own = enclosure.clone();
        std::thread::Builder::new()
            .name("sassd-enclosure".into())
            .spawn(move || queue.iter().for_each(|work| work(&own)))?;
        Ok(Self { enclosure, work, placeholders: Mutex::default() })
    }

    fn in_turn(&self, work: impl FnOnce(&Enclosure) + Send + 'static) {
        let _ = self.work.send(Box::new(work));
    }
}

/// Completes the placeholders that `picked` picks, and says whether there were any.
fn complete(
    placeholders: &mut Vec<Task>,
    outcome: Outcome,
    picked: impl Fn(&Task) -> bool,
) -> bool {
    let completed = placeholders.extract_if(.., |task| picked(task));
    completed.map(|task| task.complete(&outcome.into())).count() > 0
}

fn remove(placeholders: &mut Vec<Task>, nexus: Nexus, tag: u64) -> bool {
    complete(placeholders, Outcome::Status(Status::Good), |it| (it.nexus, it.tag) == (nexus, tag))
}

/// Whether a function from `nexus` concerns a command.
fn concerns(function: Function, nexus: Nexus, task: &Task) -> bool {
    use Function::*;
    match function {
        AbortTask(tag) | QueryTask(tag) => (task.nexus, task.tag) == (nexus, tag),
        AbortTaskSet | NexusReset | QueryTaskSet => task.nexus == nexus,
        ClearTaskSet | LogicalUnitReset | TargetWarmReset | TargetColdReset => true,
        ClearAca | QueryAsynchronousEvent => false,
    }
}

fn manage(enclosure: &Enclosure, nexus: Nexus, function: Function) -> FunctionResponse {
    let mut unit = enclosure.unit.lock();
    match function {
        Function::ClearAca => return FunctionResponse::Rejected,
        Function::QueryAsynchronousEvent if unit.has_attention(nexus) => {
            return FunctionResponse::Succeeded;
        }
        Function::NexusReset => unit.tell(sense::NEXUS_LOSS_OCCURRED, |other| other == nexus),
        Function::LogicalUnitReset => {
            unit.tell(sense::BUS_DEVICE_RESET_FUNCTION_OCCURRED, |_| true)
        }
        Function::TargetWarmReset | Function::TargetColdReset => {
            unit.tell(sense::SCSI_BUS_RESET_OCCURRED, |_| true)
        }
        _ => {}
    }
    FunctionResponse::Complete
}

impl Target for EnclosureTarget {
    fn wwn(&self) -> u64 {
        self.enclosure.unit.lock().name
    }

    fn is_reachable(&self, _: Nexus) -> bool {
        true
    }

    fn summarize_attentions(&self, nexus: Nexus) {
        self.in_turn(move |enclosure| enclosure.unit.lock().summarize_attentions(nexus));
    }

    fn detach(&self, nexus: Nexus) {
        self.reset_initiator(nexus);
    }

    fn reset_initiator(&self, nexus: Nexus) {
        self.submit_function(nexus, Function::NexusReset, Box::new(drop));
    }

    fn submit_task(&self, task: Task) {
        let mut placeholders = self.placeholders.lock();
        if task.has_placeholder && !remove(&mut placeholders, task.nexus, task.tag) {
            return task.complete(&Outcome::Aborted.into());
        }
        self.in_turn(|enclosure| enclosure.serve(task));
    }

    fn add_placeholder(&self, placeholder: Task) {
        self.placeholders.lock().push(placeholder);
    }

    fn withdraw_placeholder(&self, nexus: Nexus, tag: u64) {
        remove(&mut self.placeholders.lock(), nexus, tag);
    }

    fn submit_function(&self, nexus: Nexus, function: Function, answer: FunctionCallback) {
        let mut placeholders = self.placeholders.lock();
        let is_concerned = |task: &Task| concerns(function, nexus, task);
        if !matches!(function, Function::QueryTask(_) | Function::QueryTaskSet) {
            complete(&mut placeholders, Outcome::Aborted, is_concerned);
        } else if placeholders.iter().any(is_concerned) {
            return answer(FunctionResponse::Succeeded);
        }
        self.in_turn(move |enclosure| answer(manage(enclosure, nexus, function)));
    }

    fn return_commands(&self, _: Nexus, _: bool) {}

    fn run_timers(&self) -> Duration {
        Duration::MAX
    }
}
