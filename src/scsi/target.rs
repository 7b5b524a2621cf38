//! The interface between a transport and a SCSI target device, such as a drive or the enclosure.

use std::any::Any;
use std::time::Duration;

use super::function::{TaskManagementFunction, TaskManagementResponse};
use super::nexus::{IsidBinding, Nexus};
use super::task::Task;

/// Receives the response to a task management function. It may run under the target's lock, so it must not call the
/// target.
pub type FunctionCallback = Box<dyn FnOnce(TaskManagementResponse) + Send>;

/// A SCSI target device. No method waits for a command to complete.
pub trait Target: Any + Send + Sync {
    /// The target's World Wide Name.
    fn wwn(&self) -> u64;

    /// Submits a command.
    fn submit_task(&self, task: Task);

    /// Registers a command that the transport has accepted but cannot submit yet, because its data is still arriving.
    /// The placeholder is a task without buffers. Anything that would abort the command aborts the placeholder. The
    /// placeholder completes with GOOD when the command replaces it, or when it is withdrawn.
    fn add_placeholder(&self, placeholder: Task);

    /// Removes the placeholder of a command that the transport has failed by itself.
    fn withdraw_placeholder(&self, nexus: Nexus, tag: u64);

    /// Submits a task management function. `respond` is called when every command that the function aborts has ended.
    fn submit_function(
        &self,
        nexus: Nexus,
        function: TaskManagementFunction,
        respond: FunctionCallback,
    );

    /// Completes the queued commands of a nexus with `Outcome::Reset`, so that the initiator sends them again. With
    /// `include_started`, this applies to the commands that have started too. This is for a transport that must
    /// pause, and it sets no unit attention.
    fn return_commands(&self, nexus: Nexus, include_started: bool);

    /// Whether the target has power, and the nexus has a link.
    fn is_reachable(&self, nexus: Nexus) -> bool;

    /// An initiator has connected.
    fn attach(&self, _nexus: Nexus) {}

    /// The initiator has disconnected, which is an I_T nexus loss.
    fn detach(&self, nexus: Nexus);

    /// The initiator has been reset. That is an I_T nexus loss too, but the initiator stays connected.
    fn reset_initiator(&self, nexus: Nexus);

    /// Replaces the pending unit attentions of a nexus with one POWER ON, RESET, OR BUS DEVICE RESET OCCURRED. This is
    /// for an initiator that has never used the nexus.
    fn summarize_attentions(&self, nexus: Nexus);

    /// From now on, the initiator with this number is the one with this iSCSI name.
    fn set_initiator_name(&self, _initiator: u8, _name: &str) {}

    /// The saved ISID bindings, oldest first.
    fn isid_bindings(&self) -> Vec<IsidBinding> {
        Vec::new()
    }

    /// Saves ISID bindings together with the persistent reservations that depend on them.
    fn save_isid_bindings(&self, _bindings: Vec<IsidBinding>) {}

    /// Runs the timers that are due, and returns the time until the next one.
    fn run_timers(&self) -> Duration;

    /// The faster interface for a transport that polls, if the target has one.
    fn as_polled(&self) -> Option<&dyn PolledTarget> {
        None
    }
}

/// An optional interface that lets a transport's polling thread do the target's work. That saves a switch of threads
/// for each command.
pub trait PolledTarget {
    /// Starts to load into the CPU's cache the data for tasks that this thread is about to submit.
    fn prefetch(&self, tasks: &mut dyn Iterator<Item = &Task>);

    /// Submits a command. The caller must then call [`Self::poll`] until the command has completed, or call
    /// [`Self::stop_polling`]. With a hook, a plain write runs on this thread.
    fn submit_polled(&self, task: Task, hook: Option<BlockingHook>);

    /// Runs the timers that are due, and retries the reads that have missed the page cache. Returns true if more work
    /// is due within `horizon`.
    fn poll(&self, horizon: Duration, hook: Option<BlockingHook>) -> bool;

    /// Makes the target use other threads for the work that [`Self::poll`] would do.
    fn stop_polling(&self);
}

/// Runs a write that may block for a long time. The hook gets the write as a closure and must call it. Around that
/// call, the hook can let another thread take over this thread's other work.
pub type BlockingHook<'a> = &'a mut dyn FnMut(&mut dyn FnMut());

/// The [`BlockingHook`] of a thread that has no other work.
pub fn run_directly(write: &mut dyn FnMut()) {
    write();
}
