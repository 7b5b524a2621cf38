//! What a transport needs of a SCSI target, whatever kind of device it is.

use std::any::Any;
use std::time::Duration;

use crate::drive::{Cover, Drive};

use crate::scsi::{Function, FunctionResponse, IsidBinding, Nexus, Task};

/// Takes the answer to a task management function, perhaps under the target's lock.
pub type Answer = Box<dyn FnOnce(FunctionResponse) + Send>;

pub trait Target: Any + Send + Sync {
    /// Its worldwide name.
    fn name(&self) -> u64;
    /// A host's number now stands for the initiator of this name.
    fn introduce(&self, host: u8, name: &str);
    /// The bindings that it has saved, oldest first.
    fn isid_bindings(&self) -> Vec<IsidBinding> {
        Vec::new()
    }
    /// Saves bindings beside the reservations that depend on them.
    fn bind_isids(&self, _bindings: Vec<IsidBinding>) {}
    /// Whether it has power, and the nexus a link.
    fn is_reachable(&self, nexus: Nexus) -> bool;
    fn attach(&self, nexus: Nexus);
    /// The nexus is new to its initiator, so 6/29/00 replaces its unit attentions.
    fn summarize_attentions(&self, nexus: Nexus);
    /// The transport has gone, and the nexus with it.
    fn detach(&self, nexus: Nexus);
    /// The initiator has been reset, which loses the nexus although the transport stays.
    fn reset_initiator(&self, nexus: Nexus);
    /// Hears of the tasks that this thread is about to hand in, which may make them quicker.
    fn foresee(&self, _tasks: &mut dyn Iterator<Item = &Task>) {}
    /// Takes a task. The caller then calls `attend` until it has ended, or `rearm`.
    fn accept(&self, task: Task, cover: Option<Cover>);
    /// Takes a placeholder, without buffers, for a command that still waits for its data. Whatever
    /// would abort the command completes the placeholder. It completes with GOOD when the command
    /// replaces it, or when it is withdrawn.
    fn add_placeholder(&self, placeholder: Task);
    /// The transport has failed the command by itself.
    fn withdraw_placeholder(&self, nexus: Nexus, tag: u64);
    /// Carries out a function, and answers once every command that it aborted has ended.
    fn manage_then(&self, nexus: Nexus, function: Function, answer: Answer);
    /// Hands back, to be sent again, the commands that have not started, and with `all` the rest.
    fn recall(&self, nexus: Nexus, all: bool);
    /// Does what is due, for a thread that polls. Says whether there is more within `horizon`.
    fn attend(&self, horizon: Duration, cover: Option<Cover>) -> bool;
    /// That thread has stopped polling.
    fn rearm(&self);
    /// Runs the timers that are due, and says how long it is until the next.
    fn tick(&self) -> Duration;
}

impl Target for Drive {
    fn name(&self) -> u64 {
        Drive::name(self)
    }

    fn introduce(&self, host: u8, name: &str) {
        Drive::introduce(self, host, name);
    }

    fn isid_bindings(&self) -> Vec<IsidBinding> {
        Drive::isid_bindings(self)
    }

    fn bind_isids(&self, bindings: Vec<IsidBinding>) {
        Drive::bind_isids(self, bindings);
    }

    fn is_reachable(&self, nexus: Nexus) -> bool {
        Drive::is_reachable(self, nexus)
    }

    fn attach(&self, nexus: Nexus) {
        Drive::attach(self, nexus);
    }

    fn summarize_attentions(&self, nexus: Nexus) {
        Drive::summarize_attentions(self, nexus);
    }

    fn detach(&self, nexus: Nexus) {
        Drive::detach(self, nexus);
    }

    fn reset_initiator(&self, nexus: Nexus) {
        Drive::reset_initiator(self, nexus);
    }

    fn foresee(&self, tasks: &mut dyn Iterator<Item = &Task>) {
        Drive::foresee(self, tasks);
    }

    fn accept(&self, task: Task, cover: Option<Cover>) {
        Drive::accept(self, task, cover);
    }

    fn add_placeholder(&self, placeholder: Task) {
        Drive::add_placeholder(self, placeholder);
    }

    fn withdraw_placeholder(&self, nexus: Nexus, tag: u64) {
        Drive::withdraw_placeholder(self, nexus, tag);
    }

    fn manage_then(&self, nexus: Nexus, function: Function, answer: Answer) {
        Drive::manage_then(self, nexus, function, answer);
    }

    fn recall(&self, nexus: Nexus, all: bool) {
        Drive::recall(self, nexus, all);
    }

    fn attend(&self, horizon: Duration, cover: Option<Cover>) -> bool {
        Drive::attend(self, horizon, cover)
    }

    fn rearm(&self) {
        Drive::rearm(self);
    }

    fn tick(&self) -> Duration {
        Drive::tick(self)
    }
}
