//! The log of requests in flight, from which a restarted server learns what a killed one had taken.
//!
//! After a kill QEMU restarts each ring at its used index. If requests had completed out of order, the
//! available ring then names some that are long done, with buffers that the guest has reused.
//!
//! The log lies in the used ring itself, so it cannot be deleted or belong to another VM. With n
//! requests in flight, the n elements from the used index on are unpublished, and the driver has read
//! their previous contents. Each holds the head of one of those requests, in a tag in its `len` field.
//!
//! A head is the index of a request's first descriptor.
//!
//! The process can be killed between any two stores, so their order matters.

use std::sync::atomic::Ordering::{Acquire, Release};

use virtio_queue::{Queue, QueueT};
use vm_memory::{Bytes, GuestAddress};

use super::ring::MAX_QUEUE_SIZE;
use crate::guest_memory::MemoryTable;

/// The high bits of a tag, which no real length has. Two descriptor heads follow. The first is the head that the
/// available ring has at the same position, which reveals a tag left from an earlier boot. The second is the head
/// that is in flight.
const MAGIC: u32 = 0xa5d;
const HEAD_BITS: u32 = MAX_QUEUE_SIZE.ilog2();

/// Flag bits that are set in the used ring during an out-of-order completion. Drivers read only bit 0. A set bit
/// means that the `id` at the used index is a head in flight. Even and odd indexes have different bits, so advancing
/// the used index cancels the flag.
const COMPLETING: [u16; 2] = [0x4000, 0x8000];

fn tag(available_head: u16, head: u16) -> u32 {
    (MAGIC << HEAD_BITS | u32::from(available_head)) << HEAD_BITS | u32::from(head)
}

/// Returns the available ring's head and then the head in flight, or `None` if `len` is not a tag.
fn parse_tag(len: u32) -> Option<(u16, u16)> {
    let head = |shift: u32| u16::try_from(len >> shift & ((1 << HEAD_BITS) - 1)).ok();
    head(HEAD_BITS).zip(head(0)).filter(|_| len >> (2 * HEAD_BITS) == MAGIC)
}

/// The in-flight log of one ring. If the ring is outside the guest's memory, loads give 0 and stores do nothing.
pub struct InflightLog<'a> {
    memory: &'a MemoryTable,
    available_ring: u64,
    used_ring: u64,
    size: u16,
}

impl<'a> InflightLog<'a> {
    #[inline]
    pub fn new(memory: &'a MemoryTable, queue: &Queue) -> Self {
        let (available_ring, used_ring) = (queue.avail_ring(), queue.used_ring());
        Self { memory, available_ring, used_ring, size: queue.size() }
    }

    /// The guest address of the `id` field of a used element. A position is a ring index, which wraps at the ring's
    /// size.
    fn id_address(&self, position: u16) -> u64 {
        self.used_ring.wrapping_add(4 + 8 * u64::from(position & (self.size - 1)))
    }

    fn len_address(&self, position: u16) -> u64 {
        self.id_address(position).wrapping_add(4)
    }

    fn load_u16(&self, address: u64) -> u16 {
        self.memory.load(GuestAddress(address), Acquire).map_or(0, u16::from_le)
    }

    fn load_u32(&self, address: u64) -> u32 {
        self.memory.load(GuestAddress(address), Acquire).map_or(0, u32::from_le)
    }

    fn store_u32(&self, address: u64, value: u32) {
        let _ = self.memory.store(value.to_le(), GuestAddress(address), Release);
    }

    /// Replaces the `COMPLETING` bits in the used ring's flags with `bits`.
    fn set_completing(&self, bits: u16) {
        let flags = self.load_u16(self.used_ring) & !(COMPLETING[0] | COMPLETING[1]) | bits;
        let _ = self.memory.store(flags.to_le(), GuestAddress(self.used_ring), Release);
    }

    fn available_head_at(&self, position: u16) -> u16 {
        self.load_u16(
            self.available_ring.wrapping_add(4 + 2 * u64::from(position & (self.size - 1))),
        )
    }

    fn tag_at(&self, position: u16) -> Option<(u16, u16)> {
        parse_tag(self.load_u32(self.len_address(position)))
    }

    /// Whether the element before this used index has ever been written.
    pub fn has_element_before(&self, position: u16) -> bool {
        self.load_u32(self.len_address(position.wrapping_sub(1))) != 0
    }

    /// Logs the head that has been taken from this position of the available ring.
    #[inline]
    pub fn add(&self, position: u16, head: u16) {
        self.store_u32(self.len_address(position), tag(head, head));
    }

    /// Publishes `head` as the next used element, which takes it out of the log.
    #[inline]
    pub fn complete(&self, queue: &mut Queue, head: u16, written: u32) {
        let used = queue.next_used();
        let out_of_order_tag = self.tag_at(used).filter(|&heads| heads != (head, head));
        if let Some((_, displaced)) = out_of_order_tag {
            self.store_u32(self.id_address(used), head.into());
            self.set_completing(COMPLETING[usize::from(used & 1)]);
            // Move the head that this element logged to the element that logged the completing head.
            let in_flight = queue.next_avail().wrapping_sub(used).min(self.size);
            let mut others = (1..in_flight).map(|count| used.wrapping_add(count));
            let found =
                others.find_map(|at| Some(at).zip(self.tag_at(at).filter(|heads| heads.1 == head)));
            if let Some((position, (available_head, _))) = found {
                self.store_u32(self.len_address(position), tag(available_head, displaced));
            }
        }
        let _ = queue.add_used(self.memory, head, written);
        if out_of_order_tag.is_some() {
            self.set_completing(0);
        }
    }

    /// The heads that an earlier server has left in flight on a ring that has just been started.
    pub fn recover(&self, queue: &Queue) -> Vec<u16> {
        let used = queue.next_used();
        let available_index = queue.avail_idx(self.memory, Acquire).map_or(used, |index| index.0);
        let positions =
            (0..available_index.wrapping_sub(used).min(self.size)).map(|n| used.wrapping_add(n));
        let mut tags = Vec::from_iter(positions.clone().map(|position| self.tag_at(position)));
        let completing = (self.load_u16(self.used_ring) & COMPLETING[usize::from(used & 1)] != 0)
            .then(|| u16::try_from(self.load_u32(self.id_address(used))).unwrap_or(u16::MAX));
        // A kill during a completion may have overwritten the first tag, or left its head there twice.
        let first_head = match (completing, &tags[..]) {
            (Some(head), [_, ..]) if tags.iter().flatten().all(|heads| heads.1 != head) => {
                Some(head)
            }
            // An in-order completion has overwritten the tag, but has not advanced the used index.
            (None, [None, Some(_), ..]) => Some(self.available_head_at(used)),
            _ => None,
        };
        if let Some(head) = first_head.filter(|&head| head < self.size) {
            let available_head = self.available_head_at(used) & (self.size - 1);
            self.store_u32(self.len_address(used), tag(available_head, head));
            tags[0] = Some((available_head, head));
        }
        self.set_completing(0);
        let tags = Vec::from_iter(tags.into_iter().map_while(|tag| tag));
        let fits = |(position, &(available_head, head)): (u16, &(u16, u16))| {
            available_head == self.available_head_at(position) && head < self.size
        };
        let is_valid = positions.zip(&tags).all(fits);
        tags.into_iter().filter(|_| is_valid).map(|(_, head)| head).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::guest_memory::RegionMap;

    const AVAILABLE_RING: u64 = 0x400;
    const USED_RING: u64 = 0x800;

    /// A ring in which the driver has offered these heads, and the device has taken them.
    fn ring_with(heads: &[u16]) -> (MemoryTable, Queue) {
        let map = RegionMap::from_ranges(&[(GuestAddress(0), 0x1000)]).unwrap();
        let (memory, mut queue) =
            (MemoryTable::default().next_version(Arc::new(map)).unwrap(), Queue::new(8).unwrap());
        queue.set_avail_ring_address(AVAILABLE_RING.try_into().ok(), Some(0));
        queue.set_used_ring_address(USED_RING.try_into().ok(), Some(0));
        for (position, &head) in (0..).zip(heads) {
            let slot = GuestAddress(AVAILABLE_RING + 4 + 2 * u64::from(position));
            memory.write_obj(head, slot).unwrap();
            memory.write_obj(position + 1, GuestAddress(AVAILABLE_RING + 2)).unwrap();
            InflightLog::new(&memory, &queue).add(position, head);
            queue.set_next_avail(position + 1);
        }
        (memory, queue)
    }

    fn recovered(log: &InflightLog, queue: &Queue) -> Vec<u16> {
        let mut heads = log.recover(queue);
        assert_eq!(log.recover(queue), heads, "after a second kill");
        heads.sort_unstable();
        heads
    }

    #[test]
    fn the_log_has_the_heads_that_have_not_completed_in_whatever_order() {
        for seed in 0..50 {
            let mut left = vec![0, 2, 3, 5, 7];
            let ((memory, mut queue), mut random) =
                (ring_with(&left), fastrand::Rng::with_seed(seed));
            let log = InflightLog::new(&memory, &queue);
            while !left.is_empty() {
                log.complete(&mut queue, left.remove(random.usize(..left.len())), 108);
                assert_eq!(recovered(&log, &queue), left);
            }
        }
    }

    #[test]
    fn a_kill_after_any_store_of_a_completion_leaves_its_head_in_flight() {
        for stores in 0..=4 {
            // Head 5 completes while 3 is the first in the log.
            let (memory, queue) = ring_with(&[3, 5]);
            let log = InflightLog::new(&memory, &queue);
            let steps: [&dyn Fn(); 4] = [
                &|| log.store_u32(log.id_address(0), 5),
                &|| log.set_completing(COMPLETING[0]),
                &|| log.store_u32(log.len_address(1), tag(5, 3)),
                &|| log.store_u32(log.len_address(0), 108),
            ];
            steps[..stores].iter().for_each(|step| step());
            assert_eq!(recovered(&log, &queue), [3, 5], "after {stores} stores");
        }
        // Head 3 completes in order, and only the used index is still to be stored.
        let (memory, queue) = ring_with(&[3, 5]);
        let log = InflightLog::new(&memory, &queue);
        log.store_u32(log.len_address(0), 108);
        assert_eq!(recovered(&log, &queue), [3, 5]);
    }
}
