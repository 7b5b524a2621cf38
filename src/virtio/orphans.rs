//! Finding the requests that an earlier connection took from a ring and never gave back.

use std::sync::atomic::Ordering;

use virtio_queue::{Queue, QueueT};
use vm_memory::{Address, Bytes, GuestAddress};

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
    let mut chains =
        Vec::from_iter(heads.iter().map(|&(head, _)| Chain { head, ..Chain::default() }));
    // SAFETY: the caller keeps `memory` alive.
    chains.iter_mut().for_each(|chain| unsafe { chain.gather(queue, memory) });
    let is_same =
        |(chain, &(_, mark)): (&Chain, &(u16, u32))| mark == TAKEN || mark == chain.fingerprint();
    chains.iter().zip(&heads).all(is_same).then_some(chains)
}
