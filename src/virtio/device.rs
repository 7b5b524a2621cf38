//! What all the threads of one connection share.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use vhost_user_backend::VringT;
use virtio_queue::{Queue, QueueT};

use super::lane::Lane;
use super::line::Line;
use super::memory::Memory;
use super::orphans::last_used;
use super::ring::{CONTROL, EVENTS, Ring};
use super::tenancy::{Admission, Position, Tenancy};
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

    /// Where the rings that `picked` picks stand.
    pub fn positions(&self, picked: fn(&Queue) -> bool) -> Vec<Position> {
        let memory = self.memory.lock().clone();
        let position = |(index, ring): (usize, &Ring)| {
            let state = ring.get_ref();
            let (queue, next) = (state.get_queue(), state.get_queue().next_avail());
            (queue.avail_ring() != 0 && picked(queue)).then(|| Position {
                index,
                addresses: [queue.desc_table(), queue.avail_ring(), queue.used_ring()],
                next,
                is_worn: next != 0 || last_used(queue, &memory).is_some_and(|last| last.len != 0),
            })
        };
        self.rings().iter().enumerate().filter_map(position).collect()
    }

    pub fn claim(&self) -> Admission {
        self.tenancy.claim(&self.line, || self.positions(Queue::ready))
    }

    pub fn rings(&self) -> &[Ring] {
        self.rings.get().map_or(&[], |rings| rings)
    }

    /// A ring as it lies in `memory`.
    pub fn lane(&self, index: usize, memory: Arc<Memory>) -> Option<Arc<Lane>> {
        let (ring, line, record) =
            (self.rings().get(index)?.clone(), self.line.clone(), self.tenancy.record.clone());
        Some(Arc::new(Lane { ring, index, memory, line, record }))
    }

    /// Answers what an earlier connection has left in a ring that has just been started.
    pub fn adopt_orphans(&self, lane: &Arc<Lane>) {
        for chain in lane.begin() {
            match lane.index {
                CONTROL => super::control::serve(chain, lane.clone(), self.nexus, &self.shelf),
                EVENTS => super::events::send_none(&chain, lane),
                _ => lane.hand_back(&chain),
            }
        }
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
