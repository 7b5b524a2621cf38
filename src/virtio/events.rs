//! The event queue, which tells the guest of drives that come, go or change their capacity.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use virtio_bindings::virtio_scsi as virtio;
use virtio_queue::Error as QueueError;

use super::framing::Chain;
use super::lane::Lane;
use super::line::Line;
use crate::shelf::{Change, Listener};

const EVENT_LEN: usize = 16;
/// Events wait for the guest's buffers, up to this many.
const BACKLOG: usize = 256;

#[derive(Default)]
struct Backlog {
    events: VecDeque<(u8, Change)>,
    missed: bool,
}

impl Backlog {
    fn pop(&mut self) {
        if self.events.pop_front().is_none() {
            self.missed = false;
        }
    }
}

/// The feature that an event needs, its kind and its reason. `None` stands for missed events.
fn describe(change: Option<Change>) -> (u32, u32, u32) {
    use virtio::{VIRTIO_SCSI_F_HOTPLUG as HOTPLUG, VIRTIO_SCSI_T_TRANSPORT_RESET as RESET};
    match change {
        None => (HOTPLUG, virtio::VIRTIO_SCSI_T_EVENTS_MISSED, 0),
        Some(Change::Added) => (HOTPLUG, RESET, virtio::VIRTIO_SCSI_EVT_RESET_RESCAN),
        Some(Change::Removed) => (HOTPLUG, RESET, virtio::VIRTIO_SCSI_EVT_RESET_REMOVED),
        // CAPACITY DATA HAS CHANGED, with the qualifier in the high byte.
        Some(_) => (virtio::VIRTIO_SCSI_F_CHANGE, virtio::VIRTIO_SCSI_T_PARAM_CHANGE, 0x092a),
    }
}

#[derive(Default)]
pub struct Events {
    backlog: Mutex<Backlog>,
    /// The connection whose worker delivers them.
    line: Mutex<Option<Arc<Line>>>,
}

impl Listener for Events {
    fn changed(&self, target: u8, change: Change) {
        if matches!(change, Change::LinkLost(_)) {
            return;
        }
        let mut backlog = self.backlog.lock();
        if backlog.events.len() < BACKLOG {
            backlog.events.push_back((target, change));
        } else {
            backlog.missed = true;
        }
        self.line.lock().iter().for_each(|line| line.wake());
    }
}

impl Events {
    pub fn send_to(&self, line: Option<Arc<Line>>) {
        *self.line.lock() = line;
    }

    /// A driver that is starting will scan for itself.
    pub fn forget(&self) {
        *self.backlog.lock() = Backlog::default();
    }

    /// Puts waiting events in the guest's buffers, leaving out those that `features` lacks.
    pub fn deliver(&self, lane: &Lane, features: u64) -> Result<(), QueueError> {
        let (mut backlog, mut chain) = (self.backlog.lock(), Chain::default());
        loop {
            let (target, change) = match backlog.events.front() {
                Some(&(target, change)) => (target, Some(change)),
                // The driver rescans for this, so it must come after the events that are out of date.
                None if backlog.missed => (0, None),
                None => break,
            };
            let (feature, kind, reason) = describe(change);
            if features >> feature & 1 == 0 {
                backlog.pop();
            } else if !lane.take(&mut chain)? {
                if !lane.want_kicks(true) {
                    break;
                }
            } else if chain.defect.is_some() || chain.writable.len() < EVENT_LEN {
                lane.give_back(&chain, 0);
            } else {
                // Linux reads this LUN without masking the address method, so that stays zero.
                let event = [kind.to_le_bytes(), [1, target, 0, 0], [0; 4], reason.to_le_bytes()];
                chain.writable.write(0, event.as_flattened());
                lane.give_back(&chain, EVENT_LEN);
                backlog.pop();
            }
        }
        Ok(())
    }
}

/// Gives a buffer back with NO_EVENT in it.
pub fn send_none(chain: &Chain, lane: &Lane) {
    chain.writable.zero(0..EVENT_LEN);
    lane.give_back(chain, chain.writable.len().min(EVENT_LEN));
}
