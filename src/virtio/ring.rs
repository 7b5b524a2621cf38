//! A virtqueue as the front end configures it, with a count of its requests in flight.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering};
use std::sync::{Arc, MutexGuard};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{OFlags, fcntl_getfl};
use vhost_user_backend::{VringMutex, VringState, VringStateGuard, VringStateMutGuard, VringT};
use virtio_queue::{Error as QueueError, QueueT};
use vm_memory::{GuestAddressSpace, GuestMemoryAtomic};

use crate::guest_memory::RegionMap;

/// vhost-user-backend keeps the rings in a 64-bit mask, and two of them are the control and event queues.
pub const REQUEST_QUEUES: u16 = 62;
pub const RINGS: u16 = REQUEST_QUEUES + 2;
pub const MAX_QUEUE_SIZE: usize = 1024;

/// The index of the control queue's ring. The next two constants are ring indexes too.
pub const CONTROL: usize = 0;
pub const EVENTS: usize = 1;
pub const FIRST_REQUEST_QUEUE: usize = 2;

type AddressSpace = GuestMemoryAtomic<RegionMap>;
pub type VringGuard<'a> = MutexGuard<'a, VringState<AddressSpace>>;

/// Wraps the ring of vhost-user-backend, and protects it against a front end that misbehaves.
#[derive(Clone)]
pub struct Ring(Arc<RingState>);

/// The state that the clones of a [`Ring`] share.
pub struct RingState {
    vring: VringMutex<AddressSpace>,
    space: AddressSpace,
    /// The number of requests that have been taken and not yet completed.
    pub(super) in_flight: AtomicUsize,
    /// The ring has a new base index, and its in-flight log has not been read yet.
    pub(super) needs_recovery: AtomicBool,
    /// The ring has been started, and has not finished stopping.
    pub(super) is_started: AtomicBool,
    /// The ring's [position](Ring::position) when it was stopped. Cleared when it starts again.
    pub(super) stopped_at: Mutex<Option<([u64; 3], u16)>>,
    /// The guest's available index when the ring was last started or stopped. A different index shows that the guest
    /// has sent requests since then.
    pub(super) avail_index_at_start: AtomicU16,
    /// The device is being reset. The guest may be reusing its buffers, so no response may be written.
    pub(super) is_resetting: AtomicBool,
    /// The worker is serving a batch, and will send one interrupt at its end.
    pub(super) is_in_batch: AtomicBool,
    /// A request has completed during that batch.
    pub(super) has_pending_interrupt: AtomicBool,
    /// A write to the call eventfd can block. Setting O_NONBLOCK would change the front end's descriptor too.
    call_blocks: AtomicBool,
}

impl std::ops::Deref for Ring {
    type Target = RingState;

    fn deref(&self) -> &RingState {
        &self.0
    }
}

impl Ring {
    pub fn in_flight(&self) -> usize {
        self.0.in_flight.load(Ordering::Acquire)
    }

    /// The addresses of the descriptor table, the available ring and the used ring, and the next available index.
    pub fn position(&self) -> ([u64; 3], u16) {
        let state = self.get_ref();
        let queue = state.get_queue();
        ([queue.desc_table(), queue.avail_ring(), queue.used_ring()], queue.next_avail())
    }

    /// Stops the ring for a device reset. Until `end_reset`, requests that complete get no response.
    pub fn begin_reset(&self) {
        self.set_queue_ready(false);
        self.set_kick(None);
        self.is_started.store(false, Ordering::Relaxed);
        *self.stopped_at.lock() = None;
        self.is_resetting.store(true, Ordering::Relaxed);
    }

    pub fn end_reset(&self) {
        self.is_resetting.store(false, Ordering::Relaxed);
    }

    /// Waits until every request in flight has completed. Calls `on_wait` each millisecond with the time so far.
    pub fn drain(&self, mut on_wait: impl FnMut(Duration)) {
        let start = std::time::Instant::now();
        // The worker holds this lock while it takes requests, and counts them before it unlocks.
        drop(self.get_ref());
        while self.in_flight() > 0 {
            on_wait(start.elapsed());
            std::thread::sleep(Duration::from_millis(1));
        }
        // The front end may close the call eventfd before the worker has sent its interrupt.
        self.interrupt(&self.get_ref());
    }

    /// Interrupts the guest without blocking, so that a front end that never reads the eventfd cannot stall the
    /// drive.
    #[expect(unsafe_code)]
    pub(super) fn interrupt(&self, state: &VringGuard) {
        // A stopped ring must send no notification.
        let is_started = self.is_started.load(Ordering::Relaxed);
        let Some(call) = state.get_call().as_ref().filter(|_| is_started) else { return };
        // SAFETY: `state` keeps the descriptor open.
        let fd = unsafe { BorrowedFd::borrow_raw(call.as_raw_fd()) };
        let has_room =
            || poll(&mut [PollFd::new(&fd, PollFlags::OUT)], Some(&Timespec::default())) == Ok(1);
        if !self.0.call_blocks.load(Ordering::Relaxed) || has_room() {
            let _ = state.signal_used_queue();
        }
    }
}

impl<'a> VringStateGuard<'a, AddressSpace> for Ring {
    type G = VringGuard<'a>;
}

impl<'a> VringStateMutGuard<'a, AddressSpace> for Ring {
    type G = VringGuard<'a>;
}

macro_rules! delegate {
    ($($name:ident($($argument:ident: $kind:ty),*) -> $result:ty;)*) => {
        $(fn $name(&self, $($argument: $kind),*) -> $result {
            self.0.vring.$name($($argument),*)
        })*
    };
}

impl VringT<AddressSpace> for Ring {
    fn new(memory: AddressSpace, max_queue_size: u16) -> Result<Self, QueueError> {
        Ok(Self(Arc::new(RingState {
            vring: VringMutex::new(memory.clone(), max_queue_size)?,
            space: memory,
            in_flight: 0.into(),
            needs_recovery: true.into(),
            is_started: false.into(),
            stopped_at: None.into(),
            avail_index_at_start: 0.into(),
            is_resetting: false.into(),
            is_in_batch: false.into(),
            has_pending_interrupt: false.into(),
            call_blocks: false.into(),
        })))
    }

    fn set_queue_next_avail(&self, base: u16) {
        let mut state = self.get_mut();
        state.get_queue_mut().set_next_avail(base);
        self.needs_recovery.store(true, Ordering::Relaxed);
    }

    fn set_queue_ready(&self, ready: bool) {
        let mut state = self.get_mut();
        let queue = state.get_queue_mut();
        queue.set_ready(ready);
        let offered = queue.avail_idx(&*self.space.memory(), Ordering::Relaxed);
        self.avail_index_at_start.store(offered.unwrap_or_default().0, Ordering::Relaxed);
        self.is_started.fetch_or(ready, Ordering::Relaxed);
    }

    /// When dirty logging starts, QEMU sends the addresses of a running ring again. vhost-user-backend then reads
    /// the used index without the ring's lock, so `index` may be out of date.
    fn set_queue_next_used(&self, index: u16) {
        let mut state = self.get_mut();
        let queue = state.get_queue_mut();
        queue.set_next_used(
            queue.used_idx(&*self.space.memory(), Ordering::Relaxed).map_or(index, |now| now.0),
        );
    }

    /// Makes the eventfd non-blocking, because a blocked read would stall all the rings.
    fn set_kick(&self, file: Option<File>) {
        self.0.vring.set_kick(file.filter(|file| rustix::io::ioctl_fionbio(file, true).is_ok()));
    }

    /// Ignores errors, because an error would silently stop the thread that serves all the rings.
    fn read_kick(&self) -> io::Result<bool> {
        Ok(self.0.vring.read_kick().unwrap_or(true))
    }

    /// QEMU sends the call eventfd after it has enabled the ring, so a request may have completed already.
    fn set_call(&self, file: Option<File>) {
        let flags = file.as_ref().and_then(|file| fcntl_getfl(file).ok());
        self.0
            .call_blocks
            .store(flags.is_none_or(|flags| !flags.contains(OFlags::NONBLOCK)), Ordering::Relaxed);
        self.0.vring.set_call(file);
        self.interrupt(&self.get_ref());
    }

    delegate! {
        get_ref() -> VringGuard<'_>;
        get_mut() -> VringGuard<'_>;
        add_used(head: u16, len: u32) -> Result<(), QueueError>;
        signal_used_queue() -> io::Result<()>;
        enable_notification() -> Result<bool, QueueError>;
        disable_notification() -> Result<(), QueueError>;
        needs_notification() -> Result<bool, QueueError>;
        set_enabled(enabled: bool) -> ();
        set_queue_info(descriptors: u64, available: u64, used: u64) -> Result<(), QueueError>;
        queue_next_avail() -> u16;


        queue_used_idx() -> Result<u16, QueueError>;
        set_queue_size(size: u16) -> ();
        set_queue_event_idx(enabled: bool) -> ();

        set_err(file: Option<File>) -> ();
    }
}
