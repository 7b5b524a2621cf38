//! Fuzzes the virtio-scsi transport with random rings, descriptors and requests in a guest's memory.

use vhost_user_backend::{VhostUserBackend, VringT};
use vm_memory::{Bytes, GuestAddress, GuestMemoryAtomic, GuestMemoryMmap};
use vmm_sys_util::epoll::EventSet;

use super::{FuzzInput, assert_state_round_trips, new_shelf};
use crate::Nexus;
use crate::shelf::{TargetChange, TargetListener};
use crate::virtio::{Backend, HistoryFile, NexusOwner, Ring};

const QUEUE_SIZE: u16 = 8;
/// Each of the three rings has a page. These are the offsets in that page of the descriptor table, the available
/// ring and the used ring.
const RING_PARTS: [u64; 3] = [0, 0x400, 0x800];
/// The guest address of the first data buffer, just after the rings' pages.
const BUFFERS: u64 = 0x3000;

pub fn framing(bytes: &[u8]) {
    let mut input = FuzzInput(bytes);
    // `features` is the low byte of the virtio features. Its bit 4 also turns EVENT_IDX on, and its bit 7 lets
    // buffers overlap the rings.
    let (shelf, features) = (new_shelf(input.byte()), input.byte());
    let regions = [(GuestAddress(0), 0x4000), (GuestAddress(0x4000), 0xc000)];
    let memory = GuestMemoryMmap::from_ranges(&regions).unwrap();
    let put =
        |address: u64, bytes: &[u8]| memory.write_slice(bytes, GuestAddress(address)).unwrap();
    let space = GuestMemoryAtomic::new(memory.clone());
    let rings = [0, 0x1000, 0x2000].map(|page| {
        let [descriptors, available, used] = RING_PARTS.map(|part| page + part);
        for index in 0..u64::from(QUEUE_SIZE) {
            let address =
                BUFFERS + u64::from(input.byte()) * 0x100 - 0x3000 * u64::from(features >> 7);
            let len = input.pick(&[51, 108, 512, 59, 24, 16, 1, 0, 620, 4096, u32::MAX]);
            let (flags, next) = (input.pick(&[1, 2, 3, 0, 4, 7]), input.byte() % 9);
            put(
                descriptors + index * 16,
                &[&address.to_le_bytes()[..], &len.to_le_bytes(), &[flags, 0, next, 0]].concat(),
            );
            put(available + 4 + index * 2, &[input.byte() % 9]);
        }
        put(available + 2, &[input.byte() % 10]);
        let ring = Ring::new(space.clone(), QUEUE_SIZE).unwrap();
        ring.set_queue_info(descriptors, available, used).unwrap();
        ring.set_queue_event_idx(features & 0x10 != 0);
        ring.set_queue_ready(true);
        ring.set_enabled(true);
        ring
    });
    for buffer in (BUFFERS..0x10000).step_by(0x100) {
        // The address of target 0, or the kind of a control request.
        put(buffer, &[input.pick(&[1, 0])]);
        put(buffer + 4, input.bytes(56));
    }

    let nexus_owner = NexusOwner::new(Nexus::default(), shelf.clone(), HistoryFile::default());
    let backend = Backend::new(nexus_owner.clone()).unwrap();
    nexus_owner.join(&backend.device.connection);
    backend.acked_features(features.into());
    backend.update_memory(space).unwrap();
    nexus_owner.events.on_change(0, TargetChange::Capacity);
    // Kick the request queue, the control queue, the event queue, and the request queue again.
    for event in [2, 0, 1, 2] {
        backend.handle_event(event, EventSet::IN, &rings, 0).unwrap();
    }
    backend.leave();
    assert!(rings.iter().all(|ring| ring.in_flight() == 0));
    assert_state_round_trips(&shelf.drive(0).unwrap());
}
