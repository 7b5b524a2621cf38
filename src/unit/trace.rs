//! Sends trace events to the readers of the trace. The readers format the events, so that the drive does not have
//! to.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::time::Duration;

use crate::scsi::{
    Cdb, CommandResult, Extent, Nexus, TaskManagementFunction, TaskManagementResponse,
};

/// The capacity of a reader's queue. While the queue is full, new events are dropped and counted.
pub const TRACE_QUEUE_LEN: usize = 8192;

#[derive(Clone)]
pub enum TraceEvent {
    /// A command has completed. `latency` is the time since its arrival, on the drive's clock.
    Command {
        nexus: Nexus,
        name: &'static str,
        cdb: Cdb,
        extent: Option<Extent>,
        ending: CommandResult,
        latency: Duration,
    },
    Function {
        nexus: Nexus,
        function: TaskManagementFunction,
        response: TaskManagementResponse,
    },
    /// A change of the drive's state, as text.
    State(String),
}

/// An event, with its time on the drive's clock.
pub type TimedEvent = (Duration, TraceEvent);

/// Each reader's queue, and the number of events that were dropped because the queue was full.
#[derive(Default)]
pub struct TraceReaders(Vec<(SyncSender<TimedEvent>, Arc<AtomicU64>)>);

impl TraceReaders {
    pub fn has_readers(&self) -> bool {
        !self.0.is_empty()
    }

    /// Sends an event to every reader, and removes the readers that have disconnected.
    #[inline]
    pub fn send(&mut self, now: Duration, event: impl FnOnce() -> TraceEvent) {
        if self.has_readers() {
            let event = event();
            self.0.retain(|(sender, lost)| match sender.try_send((now, event.clone())) {
                Err(TrySendError::Full(_)) => lost.fetch_add(1, Ordering::Relaxed) < u64::MAX,
                sent => sent.is_ok(),
            });
        }
    }

    /// Adds a reader, and returns its queue and its count of dropped events.
    pub fn add(&mut self) -> (Receiver<TimedEvent>, Arc<AtomicU64>) {
        let ((sender, events), lost) = (sync_channel(TRACE_QUEUE_LEN), Arc::<AtomicU64>::default());
        // An idle drive sends no events, so `send` would never remove the readers that have disconnected.
        self.0.retain(|(_, lost)| Arc::strong_count(lost) > 1);
        self.0.push((sender, lost.clone()));
        (events, lost)
    }

    pub fn close(&mut self) {
        self.0.clear();
    }
}
