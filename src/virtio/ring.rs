//! A virtqueue, and the requests that have been taken from it and not yet given back.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, MutexGuard};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{OFlags, fcntl_getfl};
use vhost_user_backend::{VringMutex, VringState, VringStateGuard, VringStateMutGuard, VringT};
use virtio_queue::{Error as QueueError, QueueOwnedT, QueueT};
use vm_memory::{GuestMemoryAtomic, GuestMemoryMmap};

use super::framing::Chain;
use super::line::{Line, Problem};
use super::memory::Memory;
use crate::scsi::{Completion, Origin, Request};

type Space = GuestMemoryAtomic<GuestMemoryMmap>;
type State<'a> = MutexGuard<'a, VringState<Space>>;

/// The crate's ring, with the few changes that a front end which misbehaves calls for.
#[derive(Clone)]
pub struct Ring(Arc<Shared>);

struct Shared {
    vring: VringMutex<Space>,
    in_flight: AtomicUsize,
    /// The worker is in a batch, and will interrupt the guest for all of it.
    batching: AtomicBool,
    /// A write to the call descriptor can block, and changing that would change it for the front end too.
    call_blocks: AtomicBool,
    #[expect(clippy::vec_box, reason = "tasks take the boxes as they are")]
    spare_requests: Mutex<Vec<Box<Request>>>,
}

fn is_live(state: &State) -> bool {
    state.is_enabled() && state.get_queue().ready()
}

impl Ring {
    pub fn in_flight(&self) -> usize {
        self.0.in_flight.load(Ordering::Acquire)
    }

    /// Waits until every request has been given back, calling `remind` now and then.
    pub fn drain(&self, mut remind: impl FnMut(Duration)) {
        let start = std::time::Instant::now();
        while self.in_flight() > 0 {
            std::thread::sleep(Duration::from_millis(1));
            remind(start.elapsed());
        }
        // The worker may not get to its interrupt before the descriptor for that is gone.
        self.interrupt(&self.get_ref());
    }

    /// A front end that never reads its descriptor must not stall the drive.
    fn interrupt(&self, state: &State) {
        let Some(call) = state.get_call() else { return };
        // SAFETY: `state` keeps the descriptor open.
        let fd = unsafe { BorrowedFd::borrow_raw(call.as_raw_fd()) };
        let has_room =
            || poll(&mut [PollFd::new(&fd, PollFlags::OUT)], Some(&Timespec::default())) == Ok(1);
        if !self.0.call_blocks.load(Ordering::Relaxed) || has_room() {
            let _ = state.signal_used_queue();
        }
    }
}

/// A ring together with the memory that it lies in.
pub struct Lane {
    pub ring: Ring,
    pub memory: Arc<Memory>,
    pub line: Arc<Line>,
}

impl Lane {
    /// Takes the next request into `chain`, which is valid as long as this lane.
    pub fn take(&self, chain: &mut Chain) -> Result<bool, QueueError> {
        Ok(self.take_batch(std::slice::from_mut(chain))? == 1)
    }

    /// Takes requests into the first of `chains`, and counts them. It leaves a quarter of what is
    /// there, to be served while the guest wakes to the interrupt for these.
    pub fn take_batch(&self, chains: &mut [Chain]) -> Result<usize, QueueError> {
        let mut state = self.ring.get_mut();
        // The guest enables rings that it never sets up.
        if !is_live(&state) || state.get_queue().avail_ring() == 0 {
            return Ok(0);
        }
        let (queue, map) = (state.get_queue_mut(), &*self.memory.map);
        let there = queue.avail_idx(map, Ordering::Acquire)?.0.wrapping_sub(queue.next_avail());
        let (size, wanted) = (queue.size(), usize::from(there - there / 4).min(chains.len()));
        if wanted == 0 {
            return Ok(0);
        } else if self.ring.in_flight() + wanted > size.into() {
            return Err(QueueError::InvalidAvailRingIndex);
        }
        let mut taken = 0;
        for (chain, descriptors) in chains[..wanted].iter_mut().zip(queue.iter(map)?) {
            if descriptors.head_index() >= size {
                return Err(QueueError::InvalidDescriptorIndex);
            }
            // SAFETY: whoever uses the chain's buffers holds this lane, and so its memory.
            unsafe { chain.gather(descriptors.head_index(), descriptors, &self.memory) };
            // The guest's core has the headers in its cache, and fetching them all at once is quicker.
            chain.readable.prefetch();
            chain.writable.prefetch();
            taken += 1;
        }
        if taken < wanted {
            return Err(QueueError::InvalidAvailRingIndex);
        }
        self.ring.0.in_flight.fetch_add(taken, Ordering::Relaxed);
        Ok(taken)
    }

    /// Gives a request back, with `written` bytes in it.
    pub fn give_back(&self, head: u16, written: usize) {
        let mut state = self.ring.get_mut();
        // A used ring outside the memory can hear of nothing, and harms nobody else.
        let _ = state.get_queue_mut().add_used(
            &*self.memory.map,
            head,
            written.try_into().unwrap_or(u32::MAX),
        );
        if !self.ring.0.batching.load(Ordering::Relaxed) {
            self.interrupt_if_wanted(&mut state);
        }
        self.ring.0.in_flight.fetch_sub(1, Ordering::Release);
    }

    /// Forgets a request that cannot be answered.
    pub fn abandon(&self) {
        self.ring.0.in_flight.fetch_sub(1, Ordering::Release);
    }

    pub fn begin_batch(&self) {
        self.ring.0.batching.store(true, Ordering::Relaxed);
    }

    pub fn end_batch(&self) {
        let mut state = self.ring.get_mut();
        self.ring.0.batching.store(false, Ordering::Relaxed);
        self.interrupt_if_wanted(&mut state);
    }

    fn interrupt_if_wanted(&self, state: &mut State) {
        if state.get_queue_mut().needs_notification(&*self.memory.map).unwrap_or(true) {
            self.ring.interrupt(state);
        }
    }

    /// Asks the guest to kick, or not to, and says whether requests have come meanwhile.
    pub fn want_kicks(&self, wanted: bool) -> bool {
        let mut state = self.ring.get_mut();
        if !is_live(&state) || state.get_queue().avail_ring() == 0 {
            return false;
        }
        let (queue, map) = (state.get_queue_mut(), &*self.memory.map);
        if wanted {
            queue.enable_notification(map).unwrap_or(false)
        } else {
            queue.disable_notification(map).is_ok()
        }
    }

    pub fn spare_request(&self) -> Box<Request> {
        self.ring.0.spare_requests.lock().pop().unwrap_or_default()
    }
}

impl Origin for Lane {
    fn complete(&self, request: Box<Request>, completion: &Completion) {
        let (head, written) = (request.token, super::framing::respond(&request, completion));
        self.ring.0.spare_requests.lock().push(request);
        if self.memory.is_intact() {
            return self.give_back(head, written);
        }
        self.line.fail(Problem::MemoryLost);
        self.abandon();
    }

    fn is_intact(&self) -> bool {
        self.memory.is_intact()
    }
}

impl<'a> VringStateGuard<'a, Space> for Ring {
    type G = State<'a>;
}

impl<'a> VringStateMutGuard<'a, Space> for Ring {
    type G = State<'a>;
}

macro_rules! delegate {
    ($($name:ident($($argument:ident: $kind:ty),*) -> $result:ty;)*) => {
        $(fn $name(&self, $($argument: $kind),*) -> $result {
            self.0.vring.$name($($argument),*)
        })*
    };
}

impl VringT<Space> for Ring {
    fn new(memory: Space, max_queue_size: u16) -> Result<Self, QueueError> {
        let (in_flight, batching, call_blocks, spare_requests) = Default::default();
        Ok(Self(Arc::new(Shared {
            vring: VringMutex::new(memory, max_queue_size)?,
            in_flight,
            batching,
            call_blocks,
            spare_requests,
        })))
    }

    /// A read that blocked would stall all the rings.
    fn set_kick(&self, file: Option<File>) {
        self.0.vring.set_kick(file.filter(|file| rustix::io::ioctl_fionbio(file, true).is_ok()));
    }

    /// An error here would silently end the thread that serves all the rings.
    fn read_kick(&self) -> io::Result<bool> {
        Ok(self.0.vring.read_kick().unwrap_or(true))
    }

    /// QEMU sends the descriptor after it has enabled the ring, so an interrupt may be owed.
    fn set_call(&self, file: Option<File>) {
        let flags = file.as_ref().and_then(|file| fcntl_getfl(file).ok());
        self.0
            .call_blocks
            .store(flags.is_none_or(|flags| !flags.contains(OFlags::NONBLOCK)), Ordering::Relaxed);
        self.0.vring.set_call(file);
        self.interrupt(&self.get_ref());
    }

    delegate! {
        get_ref() -> State<'_>;
        get_mut() -> State<'_>;
        add_used(head: u16, len: u32) -> Result<(), QueueError>;
        signal_used_queue() -> io::Result<()>;
        enable_notification() -> Result<bool, QueueError>;
        disable_notification() -> Result<(), QueueError>;
        needs_notification() -> Result<bool, QueueError>;
        set_enabled(enabled: bool) -> ();
        set_queue_info(descriptors: u64, available: u64, used: u64) -> Result<(), QueueError>;
        queue_next_avail() -> u16;
        set_queue_next_avail(base: u16) -> ();
        set_queue_next_used(index: u16) -> ();
        queue_used_idx() -> Result<u16, QueueError>;
        set_queue_size(size: u16) -> ();
        set_queue_event_idx(enabled: bool) -> ();
        set_queue_ready(ready: bool) -> ();
        set_err(file: Option<File>) -> ();
    }
}
