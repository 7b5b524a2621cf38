//! The enclosure as a [`Target`] for the transports.
//!
//! Switching a slot off waits for a disk, and a transport must not wait. So the enclosure has a thread of its own,
//! which handles the transports' calls one at a time, in the order in which they were made. When that thread executes
//! a task management function, every earlier command has therefore either completed or been held.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::Duration;

use super::device::Enclosure;
use super::task_manager::EnclosureTaskManager;
use crate::scsi::target::{FunctionCallback, Target};
use crate::scsi::{CommandResult, Nexus, Task, TaskManagementFunction};

type QueuedCall = Box<dyn FnOnce(&mut EnclosureTaskManager) + Send>;

pub struct EnclosureTarget {
    pub enclosure: Arc<Enclosure>,
    calls: Sender<QueuedCall>,
}

impl EnclosureTarget {
    /// Starts the enclosure's thread, which exits when the target is dropped.
    pub fn start(enclosure: Enclosure) -> io::Result<Self> {
        let (enclosure, (calls, receiver)) = (Arc::new(enclosure), channel());
        let shared = enclosure.clone();
        std::thread::Builder::new()
            .name("sassd-enclosure".into())
            .spawn(move || serve_calls(&shared, &receiver))?;
        Ok(Self { enclosure, calls })
    }

    fn queue(&self, call: impl FnOnce(&mut EnclosureTaskManager) + Send + 'static) {
        let _ = self.calls.send(Box::new(call));
    }
}

fn serve_calls(enclosure: &Enclosure, calls: &Receiver<QueuedCall>) {
    let mut timeout = Duration::MAX;
    loop {
        let received = calls.recv_timeout(timeout);
        let mut manager = enclosure.manager.lock();
        manager.run_timers();
        match received {
            Ok(call) => call(&mut manager),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        timeout = manager.time_to_next_timer();
    }
}

impl Target for EnclosureTarget {
    fn wwn(&self) -> u64 {
        self.enclosure.hardware.unit.lock().wwn
    }

    fn is_reachable(&self, _: Nexus) -> bool {
        true
    }

    fn summarize_attentions(&self, nexus: Nexus) {
        let hardware = self.enclosure.hardware.clone();
        self.queue(move |_| hardware.unit.lock().summarize_attentions(nexus));
    }

    fn detach(&self, nexus: Nexus) {
        self.queue(move |manager| manager.lose_nexus(nexus, CommandResult::UNREACHABLE));
    }

    fn reset_initiator(&self, nexus: Nexus) {
        self.queue(move |manager| manager.lose_nexus(nexus, CommandResult::RESET));
    }

    fn submit_task(&self, task: Task) {
        self.queue(|manager| manager.submit_task(task));
    }

    fn add_placeholder(&self, placeholder: Task) {
        self.queue(|manager| manager.add_placeholder(placeholder));
    }

    fn withdraw_placeholder(&self, nexus: Nexus, tag: u64) {
        self.queue(move |manager| _ = manager.remove_placeholder(nexus, tag));
    }

    fn submit_function(
        &self,
        nexus: Nexus,
        function: TaskManagementFunction,
        respond: FunctionCallback,
    ) {
        self.queue(move |manager| manager.submit_function(nexus, function, respond));
    }

    /// `include_started` makes no difference, because a command that has started completes before this call is handled.
    fn return_commands(&self, nexus: Nexus, _include_started: bool) {
        self.queue(move |manager| manager.return_commands(nexus));
    }

    /// The enclosure's thread runs its own timers.
    fn run_timers(&self) -> Duration {
        Duration::MAX
    }
}
