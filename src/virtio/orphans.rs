//! Finding the requests that an earlier connection took from a ring and never gave back.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use virtio_queue::{Queue, QueueOwnedT, QueueT};
use vm_memory::{Address, Bytes, GuestAddress, GuestMemoryBackend, GuestRegionMmap};

use super::framing::Chain;
use super::memory::Memory;
use super::record::{Entry, LastUsed, TAKEN};
use crate::flash::mix;

/// What tells a ring from those of other VMs, and from others of its own VM.
pub fn identity(queue: &Queue, memory: &Memory) -> u64 {
    let place = [queue.desc_table(), queue.avail_ring(), queue.used_ring(), queue.size().into()];
    memory.file_at(queue.used_ring()).into_iter().flatten().chain(place).fold(0, mix) | 1
}

pub fn last_used(queue: &Queue, memory: &Memory) -> Option<LastUsed> {
    let index = queue.used_idx(&*memory.map, Ordering::Acquire).ok()?.0;
    let at = GuestAddress(queue.used_ring())
        .checked_add(4 + 8 * u64::from(index.wrapping_sub(1) % queue.size()))?;
    let [head, len] = memory.map.read_obj::<[u32; 2]>(at).ok()?.map(u32::from_le);
    Some(LastUsed { index, head, len })
}

/// The chains that `entry` has in flight, if all that it says fits the ring. They are valid as long as
/// `memory`.
pub fn find(entry: &Entry, queue: &Queue, memory: &Memory) -> Option<Vec<Chain>> {
    let last = last_used(queue, memory)?;
    let heads = entry.in_flight(identity(queue, memory), last)?;
    let offered = queue.avail_idx(&*memory.map, Ordering::Acquire).ok()?.0.wrapping_sub(last.index);
    if heads.len() > offered.min(queue.size()).into()
        || heads.iter().any(|&(head, _)| head >= queue.size())
    {
        return None;
    }
    let chains = walk(queue, memory, heads.iter().map(|&(head, _)| head).collect())?;
    let is_same =
        |(chain, &(_, mark)): (&Chain, &(u16, u32))| mark == TAKEN || mark == chain.fingerprint();
    chains.iter().zip(&heads).all(is_same).then_some(chains)
}

/// The crate walks only chains that an available ring has, so this makes one up beyond the guest's memory.
fn walk(queue: &Queue, memory: &Memory, heads: Vec<u16>) -> Option<Vec<Chain>> {
    let words = [0, u16::try_from(heads.len()).ok()?].into_iter().chain(heads);
    let ring: Vec<u8> = words.flat_map(u16::to_le_bytes).collect();
    let at =
        GuestAddress(memory.map.last_addr().0.checked_next_multiple_of(4096)?).checked_add(4096)?;
    let region = GuestRegionMmap::from_range(at, ring.len(), None).ok()?;
    let map = memory.map.insert_region(Arc::new(region)).ok()?;
    map.write_slice(&ring, at).ok()?;
    let mut made_up = Queue::new(queue.size()).ok()?;
    made_up.try_set_desc_table_address(GuestAddress(queue.desc_table())).ok()?;
    made_up.try_set_avail_ring_address(at).ok()?;
    made_up.set_ready(true);
    let chains = made_up.iter(&map).ok()?.map(|descriptors| {
        let mut chain = Chain::default();
        // SAFETY: the caller keeps `memory` alive.
        unsafe { chain.gather(descriptors.head_index(), descriptors, memory) };
        chain
    });
    Some(chains.collect())
}
