//! The callbacks that the vhost-user-backend crate calls for vhost-user messages and ring kicks.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use vhost::vhost_user::message::{VhostUserProtocolFeatures as Protocol, VhostUserVirtioFeatures};
use vhost_user_backend::{VhostUserBackend, VringT};
use virtio_bindings::virtio_config::{VIRTIO_F_ANY_LAYOUT, VIRTIO_F_VERSION_1};
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};
use virtio_bindings::virtio_scsi::{
    VIRTIO_SCSI_F_CHANGE, VIRTIO_SCSI_F_HOTPLUG, VIRTIO_SCSI_F_T10_PI,
};
use virtio_queue::{Queue, QueueT};
use vm_memory::{GuestAddressSpace, GuestMemoryAtomic};
use vmm_sys_util::epoll::EventSet;
use vmm_sys_util::event::{
    EventConsumer, EventFlag, EventNotifier, new_event_consumer_and_notifier,
};

use super::device::VirtioDevice;
use super::nexus_owner::{ClaimResult, NexusOwner};
use super::ring::{MAX_QUEUE_SIZE, RINGS, Ring};
use super::worker::{SharedWorker, WorkerGuard};
use crate::guest_memory::{DirtyLogHook, RegionMap};

/// The epoll event that wakes the worker when no ring was kicked. vhost-user-backend reserves the numbers up to and
/// including `RINGS`.
pub const WAKE_EVENT: u16 = RINGS + 1;

/// When a ring stops, its queued commands have the first of these times to start, and all its commands have the
/// second to complete. The remaining commands complete with RESET, so that the guest sends them again.
const STOP_TIMEOUTS: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(4)];

/// The feature bit with which the front end switches dirty page logging on for a live migration.
const LOG_ALL: u64 = VhostUserVirtioFeatures::LOG_ALL.bits();

pub struct Backend {
    pub device: VirtioDevice,
    pub worker: SharedWorker,
    /// The guest's driver has negotiated features since the last reset.
    has_driver: AtomicBool,
    /// The event that stops the worker thread. vhost-user-backend takes it once.
    exit: Mutex<Option<(EventConsumer, EventNotifier)>>,
}

impl Backend {
    pub fn new(nexus_owner: Arc<NexusOwner>) -> io::Result<Self> {
        let exit = new_event_consumer_and_notifier(EventFlag::NONBLOCK | EventFlag::CLOEXEC)?;
        let (device, has_driver) = (VirtioDevice::new(nexus_owner)?, AtomicBool::new(false));
        Ok(Self { device, worker: SharedWorker::new(), has_driver, exit: Mutex::new(Some(exit)) })
    }

    pub fn wake_fd(&self) -> RawFd {
        self.device.connection.wake_event.as_raw_fd()
    }

    /// Completes all of this front end's commands, and then releases the nexus.
    pub fn leave(&self) {
        self.device.stop_serving();
        self.device.nexus_owner.leave(&self.device.connection);
    }

    /// Claims the socket's nexus if necessary. Returns true if the rings may be served.
    fn try_admit(&self) -> bool {
        if self.device.connection.is_admitted() {
            return true;
        }
        match self.has_driver.load(Ordering::SeqCst).then(|| self.device.claim()) {
            Some(ClaimResult::Granted) => {
                self.worker.state.lock().has_missed_kicks = true;
                self.device.connection.wake();
                return true;
            }
            Some(ClaimResult::Deferred) => {
                std::thread::sleep(Duration::from_millis(20));
                self.device.connection.wake();
            }
            Some(ClaimResult::Refused) | None => {}
        }
        false
    }
}

impl VhostUserBackend for Backend {
    type Bitmap = DirtyLogHook;
    type Vring = Ring;

    fn num_queues(&self) -> usize {
        RINGS.into()
    }

    fn max_queue_size(&self) -> usize {
        MAX_QUEUE_SIZE
    }

    /// One bit mask of rings for each worker thread. A single worker serves all rings.
    fn queues_per_thread(&self) -> Vec<u64> {
        vec![u64::MAX]
    }

    /// QEMU acknowledges CHANGE and T10_PI even if the back end does not offer them.
    fn features(&self) -> u64 {
        let device = [VIRTIO_SCSI_F_HOTPLUG, VIRTIO_SCSI_F_CHANGE, VIRTIO_SCSI_F_T10_PI];
        let transport = [
            VIRTIO_F_ANY_LAYOUT,
            VIRTIO_F_VERSION_1,
            VIRTIO_RING_F_INDIRECT_DESC,
            VIRTIO_RING_F_EVENT_IDX,
        ];
        device
            .iter()
            .chain(&transport)
            .fold(VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits() | LOG_ALL, |all, bit| {
                all | 1 << bit
            })
    }

    fn protocol_features(&self) -> Protocol {
        Protocol::MQ
            | Protocol::REPLY_ACK
            | Protocol::LOG_SHMFD
            | Protocol::RESET_DEVICE
            | Protocol::CONFIGURE_MEM_SLOTS
    }

    /// The nexus is claimed here and not on connection, because a client may only be probing the socket.
    fn acked_features(&self, features: u64) {
        self.device.memory.lock().dirty_log.set_on(features & LOG_ALL != 0);
        // Wait for the completions in progress. Each later completion then sees the new logging state.
        self.device.rings().iter().for_each(|ring| drop(ring.get_ref()));
        let features = features & !LOG_ALL;
        let has_changed = self.device.features.swap(features, Ordering::SeqCst) != features;
        if has_changed && self.device.nexus_owner.is_owned_by(&self.device.connection) {
            self.device.nexus_owner.events.clear();
        }
        self.has_driver.store(true, Ordering::SeqCst);
        self.try_admit();
    }

    /// QEMU also sends this before any driver has run, and then there is nothing to reset.
    fn reset_device(&self) {
        let (device, had_driver) = (&self.device, self.has_driver.swap(false, Ordering::SeqCst));
        device.rings().iter().for_each(Ring::begin_reset);
        if device.nexus_owner.on_device_reset(&device.connection) && had_driver {
            device.reset_nexus();
            device.stop_serving();
        }
        device.rings().iter().for_each(Ring::end_reset);
    }

    /// vhost-user-backend also sets this on each ring, which is where it is used.
    fn set_event_idx(&self, _: bool) {}

    fn update_memory(&self, space: GuestMemoryAtomic<RegionMap>) -> io::Result<()> {
        let mut memory = self.device.memory.lock();
        *memory = Arc::new(memory.next_version(space.memory().into_inner())?);
        self.device.connection.wake();
        Ok(())
    }

    fn exit_event(&self, _: usize) -> Option<(EventConsumer, EventNotifier)> {
        self.exit.lock().take()
    }

    /// The VM is either pausing or resetting the device. In both cases, guest memory must not be written after this
    /// returns.
    fn stop_vring(&self, index: u32) -> io::Result<()> {
        let (device, memory) = (&self.device, self.device.memory.lock().clone());
        let Some(queue) = device.queue(index as usize, memory) else { return Ok(()) };
        // The base index that is about to be reported must not skip requests that an earlier server took.
        device.recover_requests(&queue);
        queue.ring.drain(|waited| {
            if waited > STOP_TIMEOUTS[0] || device.connection.is_closed() {
                device.return_commands(waited > STOP_TIMEOUTS[1] || device.connection.is_closed());
            }
        });
        if queue.ring.is_started.swap(false, Ordering::Relaxed) {
            *queue.ring.stopped_at.lock() = Some(queue.ring.position());
        }
        if device.ring_states(Queue::ready).positions.is_empty() {
            device.nexus_owner.on_rings_stopped(&device.connection, device.ring_states(|_| true));
        }
        Ok(())
    }

    /// Never returns an error, because that would stop the worker thread and leave the guest waiting. A failure
    /// closes the connection instead.
    fn handle_event(&self, event: u16, _: EventSet, rings: &[Ring], _: usize) -> io::Result<()> {
        self.device.rings.get_or_init(|| rings.to_vec());
        if event == WAKE_EVENT {
            let _ = self.device.connection.wake_event.read();
        }
        if self.try_admit() {
            WorkerGuard::serve_event(&self.device, &self.worker, event);
        }
        Ok(())
    }
}
