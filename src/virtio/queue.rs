//! Takes requests from a virtqueue and completes them.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::Mutex;
use vhost_user_backend::VringT;
use virtio_bindings::virtio_ring::VRING_AVAIL_F_NO_INTERRUPT;
use virtio_bindings::virtio_scsi::VIRTIO_SCSI_S_RESET;
use virtio_queue::{Error as QueueError, Queue, QueueOwnedT, QueueState, QueueT};
use vm_memory::{Bytes, GuestAddress};

use super::connection_state::{ConnectionState, VirtioError};
use super::framing::{self, Chain};
use super::inflight::InflightLog;
use super::ring::{Ring, VringGuard};
use crate::guest_memory::MemoryTable;
use crate::scsi::field::low16;
use crate::scsi::{Buffer, Completion, CompletionHandler, Outcome, Request};

/// A ring, together with the version of the guest's memory table through which it is accessed.
pub struct QueueHandle {
    pub ring: Ring,
    /// The ring's index in the device, which counts the control queue and the event queue too.
    pub index: usize,
    pub memory: Arc<MemoryTable>,
    pub connection: Arc<ConnectionState>,
    /// Completed requests, for reuse. They are kept here and not in the ring, because they keep `memory` mapped.
    #[expect(clippy::vec_box, reason = "tasks take the boxes as they are")]
    pub spare_requests: Mutex<Vec<Box<Request>>>,
}

impl QueueHandle {
    /// Whether the ring may be served: the front end owns the nexus, and the ring is set up, started and enabled.
    fn is_open(&self, state: &VringGuard) -> bool {
        let queue = state.get_queue();
        // The guest enables rings that it never sets up.
        self.connection.is_admitted()
            && state.is_enabled()
            && queue.ready()
            && queue.avail_ring() != 0
    }

    /// Whether [`Self::recover`] must be called before any request can be taken.
    #[inline]
    pub fn needs_recovery(&self) -> bool {
        self.ring.needs_recovery.load(Ordering::Relaxed)
    }

    /// Takes the requests that a killed server left in flight.
    pub fn recover(&self) -> Vec<Chain> {
        let mut state = self.ring.get_mut();
        let queue = state.get_queue_mut();
        if !self.connection.is_admitted()
            || !self.ring.is_started.load(Ordering::Relaxed)
            || !self.needs_recovery()
        {
            return Vec::new();
        }
        // The ring yields no request until its in-flight log has been read.
        let used = queue.used_idx(&*self.memory, Ordering::Acquire);
        let Some(used) =
            used.ok().filter(|_| queue.avail_ring() != 0 && !self.memory.is_superseded())
        else {
            return Vec::new();
        };
        self.ring.needs_recovery.store(false, Ordering::Relaxed);
        // The previous connection may have completed requests while this ring was being set up.
        queue.set_next_used(used.0);
        if self.ring.in_flight() > 0 {
            return Vec::new();
        }
        let heads = InflightLog::new(&self.memory, queue).recover(queue);
        let mut chains =
            Vec::from_iter(heads.into_iter().map(|head| Chain { head, ..Chain::default() }));
        // If this fails, the chains stay empty, and the connection is closed when they cannot be completed.
        let _ = self.read_recovered_chains(queue, &mut chains);
        if !chains.is_empty() {
            queue.set_next_avail(used.0.wrapping_add(low16(chains.len() as u64)));
        }
        self.ring.in_flight.fetch_add(chains.len(), Ordering::Relaxed);
        chains
    }

    /// Reads the chains whose heads are already set. virtio-queue reads a chain only through an available ring, and
    /// the guest's ring may list other heads. So this builds a private ring, just above the guest's memory.
    fn read_recovered_chains(&self, queue: &Queue, chains: &mut [Chain]) -> Option<()> {
        let (flags, index) = (0, low16(chains.len() as u64));
        let words = [flags, index].into_iter().chain(chains.iter().map(|chain| chain.head));
        let (memory, avail_ring) =
            self.memory.with_private_region(&Vec::from_iter(words.flat_map(u16::to_le_bytes)))?;
        let state = QueueState { avail_ring, next_avail: 0, ready: true, ..queue.state() };
        let mut private_queue = Queue::try_from(state).ok()?;
        for (chain, descriptors) in chains.iter_mut().zip(private_queue.iter(&memory).ok()?) {
            chain.read_from(descriptors, &self.memory);
        }
        Some(())
    }

    /// Completes a command with VIRTIO_SCSI_S_RESET, so that the guest sends it again.
    pub fn complete_with_reset(&self, chain: &Chain, has_protection: bool) {
        let mut request = Request::default();
        let written = match framing::parse(chain, has_protection, &mut request) {
            Ok(_) => Some(framing::respond(&request, &Outcome::Reset.into())),
            Err(_) => chain.write_error_response(VIRTIO_SCSI_S_RESET),
        };
        match written {
            Some(written) => self.complete_chain(chain, written),
            None => {
                self.abandon();
                self.connection.fail(VirtioError::Unanswerable);
            }
        }
    }

    /// Takes the next request into `chain`. Returns false if there is none.
    pub fn take(&self, chain: &mut Chain) -> Result<bool, QueueError> {
        Ok(self.take_batch(std::slice::from_mut(chain), 0)? == 1)
    }

    /// Takes requests into `chains`, and returns their number. The batch has already served `served` requests. A
    /// quarter of all the requests stay in the ring, so that the worker has work while the guest handles the batch's
    /// interrupt.
    pub fn take_batch(&self, chains: &mut [Chain], served: usize) -> Result<usize, QueueError> {
        let mut state = self.ring.get_mut();
        if !self.is_open(&state) || self.needs_recovery() {
            return Ok(0);
        }
        let (queue, memory) = (state.get_queue_mut(), &*self.memory);
        let available =
            queue.avail_idx(memory, Ordering::Acquire)?.0.wrapping_sub(queue.next_avail());
        let (size, all) = (queue.size(), served + usize::from(available));
        let wanted = (all - all / 4).saturating_sub(served).min(chains.len());
        if wanted == 0 {
            return Ok(0);
        } else if available > size || self.ring.in_flight() + wanted > size.into() {
            return Err(QueueError::InvalidAvailRingIndex);
        } else if self.memory.is_superseded() {
            return Err(QueueError::QueueNotReady);
        }
        let (first, chains) = (queue.next_avail(), &mut chains[..wanted]);
        // After an error the requests stay in the ring, because the worker may try again with a newer memory table.
        self.read_chains(queue, chains).inspect_err(|_| queue.set_next_avail(first))?;
        let log = InflightLog::new(&self.memory, queue);
        for (chain, count) in chains.iter().zip(0..) {
            log.add(first.wrapping_add(count), chain.head);
        }
        self.log_used_ring_dirty(queue);
        self.ring.in_flight.fetch_add(wanted, Ordering::Relaxed);
        Ok(wanted)
    }

    /// Fills all of `chains` from the available ring.
    fn read_chains(&self, queue: &mut Queue, chains: &mut [Chain]) -> Result<(), QueueError> {
        let size = queue.size();
        let mut available = queue.iter(&*self.memory)?;
        for chain in chains {
            let descriptors = available.next().ok_or(QueueError::InvalidAvailRingIndex)?;
            if descriptors.head_index() >= size {
                return Err(QueueError::InvalidDescriptorIndex);
            }
            chain.read_from(descriptors, &self.memory);
            if chain.defect.is_some() && self.memory.may_be_remapping() {
                return Err(QueueError::InvalidChain);
            }
        }
        Ok(())
    }

    /// Completes a chain, of which `written` bytes have been written.
    pub fn complete_chain(&self, chain: &Chain, written: usize) {
        if self.ring.is_resetting.load(Ordering::Relaxed) {
            return self.abandon();
        }
        self.publish(chain.head, written, &[&chain.writable]);
    }

    /// Adds a chain to the used ring. `buffers` are the parts of the chain that may have been written.
    #[inline]
    fn publish(&self, head: u16, written: usize, buffers: &[&Buffer]) {
        let mut state = self.ring.get_mut();
        buffers.iter().for_each(|buffer| buffer.mark_dirty());
        let (queue, written) = (state.get_queue_mut(), written.try_into().unwrap_or(u32::MAX));
        InflightLog::new(&self.memory, queue).complete(queue, head, written);
        self.log_used_ring_dirty(queue);
        if self.ring.is_in_batch.load(Ordering::Relaxed) {
            self.ring.has_pending_interrupt.store(true, Ordering::Relaxed);
        } else {
            self.interrupt_if_wanted(&mut state);
        }
        self.ring.in_flight.fetch_sub(1, Ordering::Release);
    }

    #[inline]
    fn log_used_ring_dirty(&self, queue: &Queue) {
        if self.memory.dirty_log.is_on() {
            // The flags, the index and `avail_event` have 2 bytes each, and a used element has 8.
            let len = 6 + 8 * u64::from(queue.size());
            self.memory.dirty_log.mark(queue.used_ring()..queue.used_ring().saturating_add(len));
        }
    }

    /// Stops counting a request that cannot be completed.
    pub fn abandon(&self) {
        self.ring.in_flight.fetch_sub(1, Ordering::Release);
    }

    /// Delays this ring's interrupts until `end_batch`.
    pub fn begin_batch(&self) {
        self.ring.is_in_batch.store(true, Ordering::Relaxed);
    }

    pub fn end_batch(&self) {
        let mut state = self.ring.get_mut();
        self.ring.is_in_batch.store(false, Ordering::Relaxed);
        if self.ring.has_pending_interrupt.swap(false, Ordering::Relaxed) {
            self.interrupt_if_wanted(&mut state);
        }
    }

    fn interrupt_if_wanted(&self, state: &mut VringGuard) {
        let queue = state.get_queue_mut();
        // Without EVENT_IDX the crate does not look at the driver's flag (virtio 1.2, 2.7.7.2).
        let is_suppressed = |queue: &Queue| {
            let flags = || {
                self.memory
                    .load(GuestAddress(queue.avail_ring()), Ordering::Relaxed)
                    .map_or(0, u16::from_le)
            };
            !queue.event_idx_enabled() && u32::from(flags()) & VRING_AVAIL_F_NO_INTERRUPT != 0
        };
        if queue.needs_notification(&*self.memory).unwrap_or(true) && !is_suppressed(queue) {
            self.ring.interrupt(state);
        }
    }

    /// Asks the guest to send kicks again. Returns true if requests have arrived for which no kick may come.
    pub fn enable_kicks(&self) -> bool {
        let mut state = self.ring.get_mut();
        if !self.is_open(&state) || self.needs_recovery() {
            return false;
        }
        let has_requests = state.get_queue_mut().enable_notification(&*self.memory);
        self.log_used_ring_dirty(state.get_queue());
        has_requests.unwrap_or(false)
    }

    /// Asks the guest to stop sending kicks. Returns true if the ring can be polled.
    pub fn disable_kicks(&self) -> bool {
        let mut state = self.ring.get_mut();
        if !self.is_open(&state) {
            return false;
        }
        let result = state.get_queue_mut().disable_notification(&*self.memory);
        self.log_used_ring_dirty(state.get_queue());
        result.is_ok()
    }
}

impl CompletionHandler for QueueHandle {
    fn complete(&self, request: Box<Request>, completion: &Completion) {
        if self.ring.is_resetting.load(Ordering::Relaxed) {
            return self.abandon();
        }
        let written = framing::respond(&request, completion);
        if self.memory.is_intact() {
            let Request { transport_id, response_buffer, protection_in, data_in, .. } = &*request;
            self.publish(low16(*transport_id), written, &[response_buffer, protection_in, data_in]);
        } else {
            self.connection.fail(VirtioError::MemoryLost);
            self.abandon();
        }
        self.spare_requests.lock().push(request);
    }
}
