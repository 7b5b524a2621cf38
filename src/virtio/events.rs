//! The event queue, which notifies the guest when a drive is added or removed, or changes its capacity.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use virtio_bindings::virtio_scsi as virtio;
use virtio_queue::Error as QueueError;
use zerocopy::IntoBytes;

use super::connection_state::ConnectionState;
use super::framing::Chain;
use super::queue::QueueHandle;
use super::wire::{EventRecord, LunField};
use crate::shelf::{TargetChange, TargetListener};

const EVENT_LEN: usize = size_of::<EventRecord>();
/// The most events that can wait for the guest to provide buffers.
const MAX_PENDING: usize = 256;

#[derive(Default)]
struct PendingEvents {
    /// Each change with its target's number, oldest first.
    events: VecDeque<(u8, TargetChange)>,
    /// An event has been dropped because too many were waiting.
    missed: bool,
}

impl PendingEvents {
    /// Removes the oldest event. The report of missed events counts as the last event.
    fn pop(&mut self) {
        if self.events.pop_front().is_none() {
            self.missed = false;
        }
    }
}

/// Returns the feature bit that an event requires, the event's type and its reason. `None` means that events were
/// missed.
fn describe(change: Option<TargetChange>) -> (u32, u32, u32) {
    use virtio::{VIRTIO_SCSI_F_HOTPLUG as HOTPLUG, VIRTIO_SCSI_T_TRANSPORT_RESET as RESET};
    match change {
        None => (HOTPLUG, virtio::VIRTIO_SCSI_T_EVENTS_MISSED, 0),
        Some(TargetChange::Added) => (HOTPLUG, RESET, virtio::VIRTIO_SCSI_EVT_RESET_RESCAN),
        Some(TargetChange::Removed) => (HOTPLUG, RESET, virtio::VIRTIO_SCSI_EVT_RESET_REMOVED),
        // The sense code CAPACITY DATA HAS CHANGED, with the ASC in the low byte and the ASCQ in the high byte.
        Some(_) => (virtio::VIRTIO_SCSI_F_CHANGE, virtio::VIRTIO_SCSI_T_PARAM_CHANGE, 0x092a),
    }
}

/// The events for one socket that have not been delivered yet.
#[derive(Default)]
pub struct EventQueue {
    pending: Mutex<PendingEvents>,
    /// The connection whose worker delivers the events.
    connection: Mutex<Option<Arc<ConnectionState>>>,
}

impl TargetListener for EventQueue {
    fn on_change(&self, target: u8, change: TargetChange) {
        if matches!(change, TargetChange::LinkLost(_)) {
            return;
        }
        let mut pending = self.pending.lock();
        if pending.events.len() < MAX_PENDING {
            pending.events.push_back((target, change));
        } else {
            pending.missed = true;
        }
        self.connection.lock().iter().for_each(|connection| connection.wake());
    }
}

impl EventQueue {
    pub fn set_connection(&self, connection: Option<Arc<ConnectionState>>) {
        *self.connection.lock() = connection;
    }

    /// Drops the pending events. A driver that is starting scans for drives anyway.
    pub fn clear(&self) {
        *self.pending.lock() = PendingEvents::default();
    }

    /// Writes the pending events to the guest's buffers. Drops the events that need a feature that is not in
    /// `features`.
    pub fn deliver(&self, queue: &QueueHandle, features: u64) -> Result<(), QueueError> {
        let (mut pending, mut chain) = (self.pending.lock(), Chain::default());
        loop {
            let (target, change) = match pending.events.front() {
                Some(&(target, change)) => (target, Some(change)),
                // This event makes the driver rescan, so it must come after the older events.
                None if pending.missed => (0, None),
                None => break,
            };
            let (feature, kind, reason) = describe(change);
            if features >> feature & 1 == 0 {
                pending.pop();
            } else if !queue.take(&mut chain)? {
                if !queue.enable_kicks() {
                    break;
                }
            } else if chain.defect.is_some() || chain.writable.len() < EVENT_LEN {
                queue.complete_chain(&chain, 0);
            } else {
                let lun = LunField::of_target(target);
                let event = EventRecord { kind: kind.into(), lun, reason: reason.into() };
                chain.writable.write(0, event.as_bytes());
                queue.complete_chain(&chain, EVENT_LEN);
                pending.pop();
            }
        }
        Ok(())
    }
}

/// Completes an event buffer with VIRTIO_SCSI_T_NO_EVENT.
pub fn complete_with_no_event(chain: &Chain, queue: &QueueHandle) {
    chain.writable.zero(0..EVENT_LEN);
    queue.complete_chain(chain, chain.writable.len().min(EVENT_LEN));
}
