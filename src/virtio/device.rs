//! The virtio-scsi device of one connection, which all of the connection's threads share.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use vhost_user_backend::VringT;
use virtio_bindings::virtio_scsi::VIRTIO_SCSI_F_T10_PI;
use virtio_queue::{Queue, QueueT};

use super::connection_state::ConnectionState;
use super::inflight::InflightLog;
use super::nexus_owner::{ClaimResult, NexusOwner, RingPosition, RingStates};
use super::queue::QueueHandle;
use super::ring::{CONTROL, EVENTS, FIRST_REQUEST_QUEUE, Ring};
use crate::flash::stable_hash;
use crate::guest_memory::MemoryTable;
use crate::scsi::Nexus;
use crate::shelf::Shelf;

pub struct VirtioDevice {
    pub nexus: Nexus,
    pub shelf: Arc<Shelf>,
    pub connection: Arc<ConnectionState>,
    pub nexus_owner: Arc<NexusOwner>,
    /// The negotiated virtio feature bits.
    pub features: AtomicU64,
    /// The current version of the VM's memory table.
    pub memory: Mutex<Arc<MemoryTable>>,
    /// Set when the worker handles its first event, because vhost-user-backend passes the rings only then.
    pub rings: OnceLock<Vec<Ring>>,
}

impl VirtioDevice {
    pub fn new(nexus_owner: Arc<NexusOwner>) -> io::Result<Self> {
        let (nexus, shelf) = (nexus_owner.nexus, nexus_owner.shelf.clone());
        let (connection, (features, memory, rings)) =
            (Arc::new(ConnectionState::new(nexus)?), Default::default());
        Ok(Self { nexus, shelf, connection, nexus_owner, features, memory, rings })
    }

    /// Describes the rings that the guest has set up and that pass `filter`.
    pub fn ring_states(&self, filter: fn(&Queue) -> bool) -> RingStates {
        let (memory, mut states) = (self.memory.lock().clone(), RingStates::default());
        let mut has_any_request = false;
        for (index, ring) in self.rings().iter().enumerate() {
            let state = ring.get_ref();
            let (queue, next) = (state.get_queue(), state.get_queue().next_avail());
            if queue.avail_ring() == 0 || !filter(queue) {
                continue;
            }
            if index >= FIRST_REQUEST_QUEUE {
                let offered = queue.avail_idx(&*memory, Ordering::Relaxed).unwrap_or_default().0;
                states.has_new_requests |=
                    offered != ring.avail_index_at_start.load(Ordering::Relaxed);
                has_any_request |= offered != 0;
            }
            states.memory_id = states.memory_id.or_else(|| {
                memory.file_at(queue.used_ring()).map(|(device, inode)| stable_hash(device, inode))
            });
            states.positions.push(RingPosition {
                index,
                addresses: [queue.desc_table(), queue.avail_ring(), queue.used_ring()],
                next,
                has_been_used: next != 0
                    || InflightLog::new(&memory, queue).has_element_before(next),
            });
        }
        // A guest that has just booted may have sent its first request before the ring was started.
        states.has_new_requests |=
            has_any_request && states.positions.iter().all(|ring| !ring.has_been_used);
        states
    }

    /// Asks for the socket's nexus.
    pub fn claim(&self) -> ClaimResult {
        self.nexus_owner.claim(&self.connection, || self.ring_states(Queue::ready))
    }

    /// Whether request headers include the lengths of the protection information (DIX).
    pub fn has_protection(&self) -> bool {
        self.features.load(Ordering::Relaxed) >> VIRTIO_SCSI_F_T10_PI & 1 != 0
    }

    pub fn rings(&self) -> &[Ring] {
        self.rings.get().map_or(&[], |rings| rings)
    }

    /// A handle for the ring with this index, in this version of the memory table.
    pub fn queue(&self, index: usize, memory: Arc<MemoryTable>) -> Option<Arc<QueueHandle>> {
        let (ring, connection) = (self.rings().get(index)?.clone(), self.connection.clone());
        Some(Arc::new(QueueHandle {
            ring,
            index,
            memory,
            connection,
            spare_requests: Mutex::default(),
        }))
    }

    /// Completes the requests that a killed server left in a ring. Call this when the ring has started.
    pub fn recover_requests(&self, queue: &Arc<QueueHandle>) {
        self.detect_reset(&queue.ring);
        for chain in queue.recover() {
            match queue.index {
                CONTROL => super::control::serve(chain, queue.clone(), self.nexus, &self.shelf),
                EVENTS => super::events::complete_with_no_event(&chain, queue),
                _ => queue.complete_with_reset(&chain, self.has_protection()),
            }
        }
    }

    /// Detects a reboot of the guest, for which QEMU 8.2 and 9.0 send no RESET_DEVICE. After a pause, a ring starts
    /// exactly where it stopped. After a reboot it does not.
    fn detect_reset(&self, ring: &Ring) {
        if !self.connection.is_admitted() || !ring.is_started.load(Ordering::Relaxed) {
            return;
        }
        let stopped_at = ring.stopped_at.lock().take();
        // A ring that the guest does not use has no addresses.
        if stopped_at.is_some_and(|old| old.0 != [0; 3] && old != ring.position()) {
            self.rings().iter().for_each(|ring| *ring.stopped_at.lock() = None);
            self.reset_nexus();
        }
    }

    /// Reports an I_T nexus loss to all targets, because the guest has reset the device.
    pub fn reset_nexus(&self) {
        self.shelf.targets().iter().for_each(|target| target.reset_initiator(self.nexus));
        self.nexus_owner.events.clear();
    }

    /// Makes the targets complete this nexus's queued commands with RESET. With `include_started`, this also applies
    /// to the commands that have started.
    pub fn return_commands(&self, include_started: bool) {
        self.shelf
            .targets()
            .iter()
            .for_each(|target| target.return_commands(self.nexus, include_started));
    }

    /// Stops taking requests, and completes those in flight with RESET, so that the guest sends them again.
    pub fn stop_serving(&self) {
        self.connection.set_admitted(false);
        self.rings().iter().for_each(|ring| ring.drain(|_| self.return_commands(true)));
    }
}
