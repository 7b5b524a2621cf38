//! What all the threads of one connection share.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use vhost_user_backend::VringT;
use virtio_bindings::virtio_scsi::VIRTIO_SCSI_F_T10_PI;
use virtio_queue::{Queue, QueueT};

use super::inflight::InflightLog;
use super::lane::Lane;
use super::line::Line;
use super::memory::Memory;
use super::ring::{CONTROL, EVENTS, FIRST_REQUEST_QUEUE, Ring};
use super::tenancy::{Admission, Position, RingStates, Tenancy};
use crate::scsi::Nexus;
use crate::shelf::Shelf;

pub struct Device {
    pub nexus: Nexus,
    pub shelf: Arc<Shelf>,
    pub line: Arc<Line>,
    pub tenancy: Arc<Tenancy>,
    pub features: AtomicU64,
    pub memory: Mutex<Arc<Memory>>,
    pub rings: OnceLock<Vec<Ring>>,
}

impl Device {
    pub fn new(tenancy: Arc<Tenancy>) -> io::Result<Self> {
        let (nexus, shelf) = (tenancy.nexus, tenancy.shelf.clone());
        let (line, (features, memory, rings)) = (Arc::new(Line::new(nexus)?), Default::default());
        Ok(Self { nexus, shelf, line, tenancy, features, memory, rings })
    }

    /// The rings that the guest has set up and `picked` picks.
    pub fn rings_where(&self, picked: fn(&Queue) -> bool) -> RingStates {
        let (memory, mut states) = (self.memory.lock().clone(), RingStates::default());
        let mut has_any_request = false;
        for (index, ring) in self.rings().iter().enumerate() {
            let state = ring.get_ref();
            let (queue, next) = (state.get_queue(), state.get_queue().next_avail());
            if queue.avail_ring() == 0 || !picked(queue) {
                continue;
            }
            if index >= FIRST_REQUEST_QUEUE {
                let offered =
                    queue.avail_idx(&*memory.map, Ordering::Relaxed).unwrap_or_default().0;
                states.has_new_requests |= offered != ring.offered_at_start.load(Ordering::Relaxed);
                has_any_request |= offered != 0;
            }
            states.memory_id = states.memory_id.or_else(|| memory.file_id_at(queue.used_ring()));
            states.positions.push(Position {
                index,
                addresses: [queue.desc_table(), queue.avail_ring(), queue.used_ring()],
                next,
                has_been_used: next != 0
                    || InflightLog::new(&memory, queue).has_element_before(next),
            });
        }
        // A guest that has just booted may have sent its first request before the ring was started.
        states.has_new_requests |=
            has_any_request && states.positions.iter().all(|it| !it.has_been_used);
        states
    }

    pub fn claim(&self) -> Admission {
        self.tenancy.claim(&self.line, || self.rings_where(Queue::ready))
    }

    /// Whether request headers have the lengths of protection information.
    pub fn has_protection(&self) -> bool {
        self.features.load(Ordering::Relaxed) >> VIRTIO_SCSI_F_T10_PI & 1 != 0
    }

    pub fn rings(&self) -> &[Ring] {
        self.rings.get().map_or(&[], |rings| rings)
    }

    /// A ring as it lies in `memory`.
    pub fn lane(&self, index: usize, memory: Arc<Memory>) -> Option<Arc<Lane>> {
        let (ring, line) = (self.rings().get(index)?.clone(), self.line.clone());
        Some(Arc::new(Lane { ring, index, memory, line }))
    }

    /// Answers what an earlier connection has left in a ring that has just been started.
    pub fn adopt_orphans(&self, lane: &Arc<Lane>) {
        self.notice_reset(&lane.ring);
        for chain in lane.begin() {
            match lane.index {
                CONTROL => super::control::serve(chain, lane.clone(), self.nexus, &self.shelf),
                EVENTS => super::events::send_none(&chain, lane),
                _ => lane.hand_back(&chain, self.has_protection()),
            }
        }
    }

    /// QEMU 8.2 and 9.0 send no RESET_DEVICE when the guest reboots. But after a mere pause, a ring
    /// starts exactly where it stopped.
    fn notice_reset(&self, ring: &Ring) {
        if !self.line.is_admitted() || !ring.is_set_up.load(Ordering::Relaxed) {
            return;
        }
        let stopped_at = ring.stopped_at.lock().take();
        // A ring that the guest does not use has no addresses.
        if stopped_at.is_some_and(|old| old.0 != [0; 3] && old != ring.place()) {
            self.rings().iter().for_each(|ring| *ring.stopped_at.lock() = None);
            self.lose_nexus();
        }
    }

    /// The guest has reset the device.
    pub fn lose_nexus(&self) {
        self.shelf.targets().iter().for_each(|target| target.reset_initiator(self.nexus));
        self.tenancy.events.forget();
    }

    /// Has the drives give back the commands that have not started, and with `all` the rest.
    pub fn recall(&self, all: bool) {
        self.shelf.targets().iter().for_each(|target| target.recall(self.nexus, all));
    }

    /// Takes no more requests, and gives those that it has back to the guest, to be sent again.
    pub fn withdraw(&self) {
        self.line.set_admitted(false);
        self.rings().iter().for_each(|ring| ring.drain(|_| self.recall(true)));
    }
}
