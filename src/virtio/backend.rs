//! The device that vhost-user-backend drives.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use vhost::vhost_user::message::{VhostUserProtocolFeatures, VhostUserVirtioFeatures};
use vhost_user_backend::{ShutdownHandle, VhostUserBackend};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};
use virtio_bindings::virtio_scsi::{
    VIRTIO_SCSI_F_CHANGE, VIRTIO_SCSI_F_HOTPLUG, VIRTIO_SCSI_F_T10_PI,
};
use vm_memory::{GuestAddressSpace, GuestMemoryAtomic, GuestMemoryMmap};
use vmm_sys_util::epoll::EventSet;
use vmm_sys_util::event::{
    EventConsumer, EventFlag, EventNotifier, new_event_consumer_and_notifier,
};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use super::events::Events;
use super::memory::Memory;
use super::ring::Ring;
use super::worker::{Problem, Shift, Worker};
use crate::drive::shelf::Shelf;
use crate::scsi::Nexus;

/// The control queue, the event queue and 62 request queues.
pub const RINGS: u16 = 64;
pub const MAX_QUEUE_SIZE: usize = 1024;
/// The event by which the worker is called although no ring was kicked.
pub const AGAIN: u16 = RINGS + 1;

/// A ring that stops has this long for its commands to start, and then this long for them to end.
/// Whatever is left goes back to the guest, to be sent again.
const PATIENCE: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(4)];

/// The means to end a connection.
pub struct Line {
    nexus: Nexus,
    closed: AtomicBool,
    handle: Mutex<Option<ShutdownHandle>>,
}

impl Line {
    pub fn connect(&self, handle: Option<ShutdownHandle>) {
        *self.handle.lock() = handle;
        if self.is_closed() {
            self.close();
        }
    }

    pub fn fail(&self, problem: Problem) {
        if !self.is_closed() {
            log::warn!("{}: closing the connection: {problem}", self.nexus);
            self.close();
        }
    }

    pub fn close(&self) {
        self.closed.store(true, Ordering::SeqCst);
        self.handle.lock().take().inspect(|handle| handle.shutdown());
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(Ordering::SeqCst)
    }
}

pub struct Backend {
    pub nexus: Nexus,
    pub shelf: Arc<Shelf>,
    pub line: Arc<Line>,
    pub events: Arc<Events>,
    pub features: AtomicU64,
    pub memory: Mutex<Arc<Memory>>,
    pub again: EventFd,
    pub rings: OnceLock<Vec<Ring>>,
    pub worker: Mutex<Worker>,
    /// Wakes the standby.
    pub alarm: Condvar,
    attached: AtomicBool,
    exit: Mutex<Option<(EventConsumer, EventNotifier)>>,
}

impl Backend {
    pub fn new(nexus: Nexus, shelf: Arc<Shelf>) -> io::Result<Self> {
        let again = EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?;
        Ok(Self {
            nexus,
            shelf,
            line: Arc::new(Line { nexus, closed: false.into(), handle: None.into() }),
            events: Arc::new(Events::new(again.try_clone()?)),
            features: AtomicU64::new(0),
            memory: Mutex::default(),
            again,
            attached: AtomicBool::new(false),
            exit: Mutex::new(Some(new_event_consumer_and_notifier(
                EventFlag::NONBLOCK | EventFlag::CLOEXEC,
            )?)),
            rings: OnceLock::new(),
            worker: Mutex::new(Worker::new()),
            alarm: Condvar::new(),
        })
    }

    pub fn again_fd(&self) -> RawFd {
        self.again.as_raw_fd()
    }

    /// Ends the nexus. The next front end finds none of this one's commands in the drives.
    pub fn detach(&self) {
        if self.attached.load(Ordering::SeqCst) {
            self.shelf.detach(self.nexus);
            log::info!("{}: detached", self.nexus);
        }
        self.rings.get().into_iter().flatten().for_each(|ring| ring.drain(|_| ()));
    }
}

impl VhostUserBackend for Backend {
    type Bitmap = ();
    type Vring = Ring;

    fn num_queues(&self) -> usize {
        RINGS.into()
    }

    fn max_queue_size(&self) -> usize {
        MAX_QUEUE_SIZE
    }

    fn queues_per_thread(&self) -> Vec<u64> {
        vec![u64::MAX]
    }

    /// QEMU passes CHANGE and T10_PI on whether they are offered or not.
    fn features(&self) -> u64 {
        let device = [VIRTIO_SCSI_F_HOTPLUG, VIRTIO_SCSI_F_CHANGE, VIRTIO_SCSI_F_T10_PI];
        let transport = [VIRTIO_F_VERSION_1, VIRTIO_RING_F_INDIRECT_DESC, VIRTIO_RING_F_EVENT_IDX];
        device
            .iter()
            .chain(&transport)
            .fold(VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits(), |all, bit| all | 1 << bit)
    }

    fn protocol_features(&self) -> VhostUserProtocolFeatures {
        VhostUserProtocolFeatures::MQ | VhostUserProtocolFeatures::REPLY_ACK
    }

    /// Only now is it plain that an initiator has come, and not someone who tries the socket.
    fn acked_features(&self, features: u64) {
        if self.features.swap(features, Ordering::SeqCst) != features {
            self.events.forget();
        }
        if !self.attached.swap(true, Ordering::SeqCst) {
            self.shelf.attach(self.nexus, self.events.clone());
            log::info!("{}: attached", self.nexus);
        }
    }

    /// The rings learn of this by themselves.
    fn set_event_idx(&self, _: bool) {}

    fn update_memory(&self, memory: GuestMemoryAtomic<GuestMemoryMmap>) -> io::Result<()> {
        *self.memory.lock() = Arc::new(Memory::new(memory.memory().into_inner())?);
        self.again.write(1)
    }

    fn exit_event(&self, _: usize) -> Option<(EventConsumer, EventNotifier)> {
        self.exit.lock().take()
    }

    /// A pause and a reset look alike here, and neither allows a write to the guest afterwards.
    fn stop_vring(&self, index: u32) -> io::Result<()> {
        if let Some(ring) = self.rings.get().and_then(|rings| rings.get(index as usize)) {
            ring.drain(|waited| {
                if waited > PATIENCE[0] || self.line.is_closed() {
                    let all = waited > PATIENCE[1] || self.line.is_closed();
                    self.shelf.drives().iter().for_each(|(_, drive)| drive.recall(self.nexus, all));
                }
            });
        }
        Ok(())
    }

    /// An error would end the thread and leave the guest waiting, so this ends the connection instead.
    fn handle_event(&self, event: u16, _: EventSet, rings: &[Ring], _: usize) -> io::Result<()> {
        self.rings.get_or_init(|| rings.to_vec());
        if event == AGAIN {
            let _ = self.again.read();
        }
        Shift::work(self, event);
        Ok(())
    }
}
