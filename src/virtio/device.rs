//! What all the threads of one connection share.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::events::Events;
use super::line::Line;
use super::memory::Memory;
use super::ring::Ring;
use crate::scsi::Nexus;
use crate::shelf::Shelf;

/// The control queue, the event queue and 62 request queues.
pub const RINGS: u16 = 64;
pub const MAX_QUEUE_SIZE: usize = 1024;

pub struct Device {
    pub nexus: Nexus,
    pub shelf: Arc<Shelf>,
    pub line: Arc<Line>,
    pub events: Arc<Events>,
    pub features: AtomicU64,
    pub memory: Mutex<Arc<Memory>>,
    pub rings: OnceLock<Vec<Ring>>,
}

impl Device {
    pub fn new(nexus: Nexus, shelf: Arc<Shelf>) -> io::Result<Self> {
        let line = Arc::new(Line::new(nexus)?);
        let events = Arc::new(Events::new(line.again.try_clone()?));
        let (features, memory, rings) = Default::default();
        Ok(Self { nexus, shelf, line, events, features, memory, rings })
    }

    pub fn rings(&self) -> &[Ring] {
        self.rings.get().map_or(&[], |rings| rings)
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
