//! What all the threads of one connection share.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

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
    /// Has the worker called although no ring was kicked.
    pub again: EventFd,
    pub rings: OnceLock<Vec<Ring>>,
}

impl Device {
    pub fn new(nexus: Nexus, shelf: Arc<Shelf>) -> io::Result<Self> {
        let again = EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?;
        let (line, events) =
            (Arc::new(Line::new(nexus)), Arc::new(Events::new(again.try_clone()?)));
        let (features, memory, rings) = Default::default();
        Ok(Self { nexus, shelf, line, events, features, memory, again, rings })
    }
}
