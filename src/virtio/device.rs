//! What all the threads of one connection share.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::events::Events;
use super::lane::Lane;
use super::line::Line;
use super::memory::Memory;
use super::record::Record;
use super::ring::{CONTROL, EVENTS, Ring};
use crate::scsi::Nexus;
use crate::shelf::Shelf;

pub struct Device {
    pub nexus: Nexus,
    pub shelf: Arc<Shelf>,
    pub line: Arc<Line>,
    pub events: Arc<Events>,
    pub record: Arc<Record>,
    pub features: AtomicU64,
    pub memory: Mutex<Arc<Memory>>,
    pub rings: OnceLock<Vec<Ring>>,
}

impl Device {
    pub fn new(nexus: Nexus, shelf: Arc<Shelf>, record: Arc<Record>) -> io::Result<Self> {
        let line = Arc::new(Line::new(nexus)?);
        let events = Arc::new(Events::new(line.again.try_clone()?));
        let (features, memory, rings) = Default::default();
        Ok(Self { nexus, shelf, line, events, record, features, memory, rings })
    }

    pub fn rings(&self) -> &[Ring] {
        self.rings.get().map_or(&[], |rings| rings)
    }

    /// A ring as it lies in `memory`.
    pub fn lane(&self, index: usize, memory: Arc<Memory>) -> Option<Arc<Lane>> {
        let (ring, line, record) =
            (self.rings().get(index)?.clone(), self.line.clone(), self.record.clone());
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
