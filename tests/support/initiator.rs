//! A virtio-scsi initiator. It acts as both QEMU (the vhost-user front end) and the guest's driver.

use std::collections::HashMap;
use std::mem::replace;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use vhost::VhostBackend;
use vhost::vhost_user::message::VhostUserProtocolFeatures as Protocol;
use vhost::vhost_user::{Frontend, VhostUserFrontend};

use super::cdb;
use super::request::{RESPONSE_LEN, Reply, Request};
use super::virtqueue::{
    Descriptor, GuestMemory, INDIRECT, QUEUE_SIZE, QUEUE_SPACE, Virtqueue, WRITE,
};

/// A test fails if it has to wait longer than this for anything.
pub const TIMEOUT: Duration = Duration::from_secs(60);

// The indexes of the control queue, the event queue and the first request queue.
pub const CONTROL_QUEUE: usize = 0;
pub const EVENT_QUEUE: usize = 1;
pub const REQUEST_QUEUE: usize = 2;

// Feature bits.
pub const HOTPLUG: u64 = 1 << 1;
pub const CHANGE: u64 = 1 << 2;
pub const T10_PI: u64 = 1 << 3;
pub const INDIRECT_DESC: u64 = 1 << 28;
pub const EVENT_IDX: u64 = 1 << 29;
const LOG_ALL: u64 = 1 << 26;
/// The features that Linux negotiates with QEMU's default device.
pub const DEFAULT_FEATURES: u64 = HOTPLUG | CHANGE | INDIRECT_DESC | EVENT_IDX;
/// VHOST_USER_F_PROTOCOL_FEATURES and VIRTIO_F_VERSION_1.
const REQUIRED_FEATURES: u64 = 1 << 30 | 1 << 32;

/// Each descriptor chain in flight has a slot of guest memory. A slot holds an indirect table, then the
/// device-readable area, then the device-writable area.
const SLOTS: usize = 256;
const TABLE_LEN: usize = 128 << 10;
const AREA_LEN: usize = 2 << 20;
const SLOT_LEN: usize = TABLE_LEN + 2 * AREA_LEN;
/// The guest address of slot 0. The memory below it has room for 64 virtqueues.
pub const FIRST_SLOT: usize = 64 * QUEUE_SPACE;
/// The start of the guest memory that a test may use for its own buffers.
pub const SCRATCH_START: usize = FIRST_SLOT + SLOTS * SLOT_LEN;
pub const MEMORY_LEN: usize = SCRATCH_START + (8 << 20);
/// The length of the memory that holds the rings and the first four slots.
pub const ACTIVE_MEMORY_LEN: usize = FIRST_SLOT + 4 * SLOT_LEN;
/// The address at which the two memory regions meet. It is inside the first slot's device-writable area.
pub const REGION_BOUNDARY: usize = FIRST_SLOT + TABLE_LEN + AREA_LEN + 4096;

/// A descriptor chain that has been submitted to the device.
pub struct PendingChain {
    queue: usize,
    /// The index of the chain's first descriptor, which identifies the chain in the used ring.
    pub head: u16,
    slot: usize,
    descriptors: Vec<u16>,
    writable_len: usize,
    /// How many of the device-writable bytes are protection information. They lie between the response and the data.
    protection_len: usize,
}

impl PendingChain {
    /// Returns the guest address of the chain's device-readable bytes.
    pub fn readable_address(&self) -> usize {
        FIRST_SLOT + self.slot * SLOT_LEN + TABLE_LEN
    }
}

/// One connection to a vhost-user socket, with its guest memory and its virtqueues.
pub struct Initiator {
    pub frontend: Frontend,
    /// A second descriptor for the socket of `frontend`, to detect a closed connection or to send raw bytes.
    pub socket: UnixStream,
    pub memory: GuestMemory,
    pub queues: Vec<Virtqueue>,
    features: u64,
    free_slots: Vec<usize>,
    /// For each queue, the unused indexes of its descriptor table.
    free_descriptors: Vec<Vec<u16>>,
    /// The used length of each completed chain that no caller has collected, by queue and head.
    used: HashMap<(usize, u16), usize>,
    last_tag: u64,
}

/// Connects, negotiates the features and sends the memory table.
fn handshake(path: &Path, features: u64, memory: &GuestMemory) -> (Frontend, UnixStream) {
    let socket = UnixStream::connect(path).unwrap();
    let mut frontend = Frontend::from_stream(socket.try_clone().unwrap(), 64);
    frontend.set_owner().unwrap();
    let wanted = features | REQUIRED_FEATURES;
    assert_eq!(frontend.get_features().unwrap() & wanted, wanted);
    let offered = frontend.get_protocol_features().unwrap();
    assert!(offered.contains(Protocol::MQ));
    frontend.set_protocol_features(offered - Protocol::REPLY_ACK - Protocol::CONFIG).unwrap();
    frontend.set_features(wanted).unwrap();
    memory.share(&frontend, REGION_BOUNDARY, MEMORY_LEN).unwrap();
    (frontend, socket)
}

impl Initiator {
    /// Connects with the features that Linux uses, and starts one request queue.
    pub fn connect(path: &Path) -> Self {
        Self::connect_with(path, DEFAULT_FEATURES, 1)
    }

    pub fn connect_with(path: &Path, features: u64, request_queues: usize) -> Self {
        let mut initiator = Self::negotiate(path, features, request_queues);
        (0..initiator.queues.len()).for_each(|queue| initiator.start_queue(queue, 0));
        initiator.wait_for_messages();
        initiator
    }

    /// Connects and shares the guest memory, but starts no queue.
    pub fn negotiate(path: &Path, features: u64, request_queues: usize) -> Self {
        let (memory, count) = (GuestMemory::new(MEMORY_LEN), REQUEST_QUEUE + request_queues);
        let (frontend, socket) = handshake(path, features, &memory);
        Self {
            frontend,
            socket,
            memory,
            queues: (0..count).map(|n| Virtqueue::new(n, features & EVENT_IDX != 0)).collect(),
            features,
            free_slots: (0..SLOTS).rev().collect(),
            free_descriptors: vec![(0..QUEUE_SIZE).rev().collect(); count],
            used: HashMap::new(),
            last_tag: 0,
        }
    }

    /// Starts a queue. `base` is the index in the available ring at which the device starts to take requests.
    pub fn start_queue(&mut self, queue: usize, base: u16) {
        self.queues[queue].start(&mut self.frontend, &self.memory, base).unwrap();
    }

    /// Returns once the device has handled every message so far.
    pub fn wait_for_messages(&self) {
        self.frontend.get_features().unwrap();
    }

    /// Sends a new memory table, with the first `len` bytes of the memory.
    pub fn resend_memory_table(&self, len: usize) {
        self.memory.share(&self.frontend, REGION_BOUNDARY, len).unwrap();
        self.wait_for_messages();
    }

    /// Stops the queues as QEMU does when it pauses a VM. Returns the base index of each queue, for `resume`.
    pub fn pause(&mut self) -> Vec<u16> {
        let stop = |queue| self.frontend.get_vring_base(queue).unwrap().try_into().unwrap();
        (0..self.queues.len()).map(stop).collect()
    }

    pub fn resume(&mut self, bases: &[u16]) {
        bases.iter().enumerate().for_each(|(queue, &base)| self.start_queue(queue, base));
    }

    /// Copies the memory and the queue state of a paused `source`, as a migration does.
    pub fn copy_state_from(&mut self, source: &Self) {
        self.memory.write(0, &source.memory.read(0, ACTIVE_MEMORY_LEN));
        for (own, other) in self.queues.iter_mut().zip(&source.queues) {
            own.skip_to(other.used_index(&source.memory));
            own.next_available = other.next_available;
        }
        self.free_slots.clone_from(&source.free_slots);
        self.free_descriptors.clone_from(&source.free_descriptors);
    }

    /// Gives the device a new dirty page log that covers `len` bytes of guest memory, and returns the log.
    pub fn share_log(&self, len: usize) -> GuestMemory {
        let log = GuestMemory::new(len.div_ceil(8 * 4096));
        log.share_as_log(&self.frontend);
        log
    }

    /// Turns dirty page logging on or off, with the messages that QEMU sends while the queues run.
    pub fn set_logging(&self, is_on: bool) {
        self.frontend
            .set_features(self.features | REQUIRED_FEATURES | if is_on { LOG_ALL } else { 0 })
            .unwrap();
        self.queues
            .iter()
            .for_each(|queue| queue.send_addresses(&self.frontend, &self.memory).unwrap());
        self.wait_for_messages();
    }

    /// Sends RESET_DEVICE, and waits until the device has handled it.
    pub fn reset(&mut self) {
        self.frontend.reset_device().unwrap();
        self.wait_for_messages();
    }

    /// Starts the queues again with empty rings, as a guest does after a reboot.
    pub fn reboot(&mut self) {
        self.memory.write(0, &vec![0; FIRST_SLOT]);
        let new = |index| Virtqueue::new(index, self.features & EVENT_IDX != 0);
        self.queues = (0..self.queues.len()).map(new).collect();
        self.frontend.set_features(self.features | REQUIRED_FEATURES).unwrap();
        self.resume(&vec![0; self.queues.len()]);
        self.wait_for_messages();
    }

    /// Opens a new connection and starts each queue at its used index, as QEMU does after it has lost its
    /// server. Returns the old connection.
    pub fn reconnect(&mut self, path: &Path) -> (Frontend, UnixStream) {
        let (frontend, socket) = handshake(path, self.features, &self.memory);
        let old = (replace(&mut self.frontend, frontend), replace(&mut self.socket, socket));
        self.resume(&Vec::from_iter(
            self.queues.iter().map(|queue| queue.used_index(&self.memory)),
        ));
        self.wait_for_messages();
        old
    }

    /// Submits a chain with `sent` as its device-readable part, followed by `writable_len` device-writable
    /// bytes. `descriptor_len` receives the bytes that remain in a part, and returns the length of the next
    /// descriptor.
    pub fn submit_chain(
        &mut self,
        queue: usize,
        sent: &[u8],
        writable_len: usize,
        mut descriptor_len: impl FnMut(usize) -> usize,
    ) -> PendingChain {
        let slot = self.free_slots.pop().unwrap();
        let table = FIRST_SLOT + slot * SLOT_LEN;
        let (readable_at, writable_at) = (table + TABLE_LEN, table + TABLE_LEN + AREA_LEN);
        self.memory.write(readable_at, sent);
        self.memory.write(writable_at, &vec![0xee; writable_len]);
        let mut chain = Vec::new();
        for (mut address, mut left, flags) in
            [(readable_at, sent.len(), 0), (writable_at, writable_len, WRITE)]
        {
            while left > 0 {
                let len = descriptor_len(left).min(left);
                chain.push(Descriptor::new(address, len, flags));
                (address, left) = (address + len, left - len);
            }
        }
        if self.features & INDIRECT_DESC != 0 {
            let indexes: Vec<u16> = (0..).take(chain.len()).collect();
            self.store_chain(&chain, table, &indexes);
            chain = vec![Descriptor::new(table, chain.len() * 16, INDIRECT)];
        }
        let free = &mut self.free_descriptors[queue];
        let descriptors = free.split_off(free.len() - chain.len());
        self.store_chain(&chain, self.queues[queue].table, &descriptors);
        self.submit_head(queue, descriptors[0]);
        PendingChain {
            queue,
            head: descriptors[0],
            slot,
            descriptors,
            writable_len,
            protection_len: 0,
        }
    }

    /// Stores `chain` at these indexes of the descriptor table at `table`, and links each descriptor to the next.
    fn store_chain(&self, chain: &[Descriptor], table: usize, indexes: &[u16]) {
        for (at, descriptor) in chain.iter().enumerate() {
            let linked =
                indexes.get(at + 1).map_or(*descriptor, |&next| descriptor.with_next(next));
            linked.store(&self.memory, table, indexes[at]);
        }
    }

    /// Makes a chain available that is already in the descriptor table, and kicks the device.
    pub fn submit_head(&mut self, queue: usize, head: u16) {
        self.queues[queue].push_available(&self.memory, head);
        self.queues[queue].publish(&self.memory);
    }

    /// Waits until the device has used the chain, and returns the used length. Returns `None` if the
    /// connection closes.
    pub fn wait_for_head(&mut self, queue: usize, head: u16) -> Option<usize> {
        while !self.is_used(queue, head) {
            if !self.queues[queue].wait(&self.memory, self.socket.as_fd(), TIMEOUT) {
                assert!(self.is_closed(), "queue {queue} is stuck");
                return None;
            }
        }
        self.used.remove(&(queue, head))
    }

    fn is_used(&mut self, queue: usize, head: u16) -> bool {
        while let Some((head, len)) = self.queues[queue].take_used(&self.memory) {
            assert_eq!(self.used.insert((queue, head), len), None, "a chain came back twice");
        }
        self.used.contains_key(&(queue, head))
    }

    /// Waits for the next used chain on the queue of `pending`, and returns whether that chain is `pending`.
    pub fn completes_next(&mut self, pending: &PendingChain) -> bool {
        let queue = &mut self.queues[pending.queue];
        assert!(queue.wait(&self.memory, self.socket.as_fd(), TIMEOUT), "the queue is stuck");
        let (head, len) = queue.take_used(&self.memory).unwrap();
        self.used.insert((pending.queue, head), len);
        head == pending.head
    }

    pub fn is_done(&mut self, pending: &PendingChain) -> bool {
        self.is_used(pending.queue, pending.head)
    }

    pub fn is_closed(&self) -> bool {
        self.frontend.get_features().is_err()
    }

    /// Waits for a chain and frees its slot. Returns the device-writable bytes and the used length, or `None`
    /// if the connection closes.
    pub fn collect_chain(&mut self, pending: PendingChain) -> Option<(Vec<u8>, usize)> {
        let written = self.wait_for_head(pending.queue, pending.head)?;
        let writable_at = FIRST_SLOT + pending.slot * SLOT_LEN + TABLE_LEN + AREA_LEN;
        self.free_slots.push(pending.slot);
        self.free_descriptors[pending.queue].extend(pending.descriptors);
        Some((self.memory.read(writable_at, pending.writable_len), written))
    }

    /// Submits a command without waiting for it.
    pub fn start(&mut self, request: Request) -> PendingChain {
        self.last_tag += 1;
        let header = request.header(self.features & T10_PI != 0, self.last_tag << 32);
        let sent = [&header[..], &request.protection_out, &request.data_out].concat();
        let writable_len = RESPONSE_LEN + request.protection_in + request.data_in;
        let mut random = request.scatter_seed.map(fastrand::Rng::with_seed);
        let descriptor_len =
            |left: usize| random.as_mut().map_or(left, |random| random.usize(1..=left.div_ceil(3)));
        let pending =
            self.submit_chain(REQUEST_QUEUE + request.queue, &sent, writable_len, descriptor_len);
        PendingChain { protection_len: request.protection_in, ..pending }
    }

    /// Waits for the reply to a command. Returns `None` if the connection closes first.
    pub fn try_finish(&mut self, pending: PendingChain) -> Option<Reply> {
        let protection_len = pending.protection_len;
        self.collect_chain(pending)
            .map(|(writable, written)| Reply::parse(&writable, written, protection_len))
    }

    #[track_caller]
    pub fn finish(&mut self, pending: PendingChain) -> Reply {
        self.try_finish(pending).expect("the connection has ended")
    }

    #[track_caller]
    pub fn execute(&mut self, request: Request) -> Reply {
        let pending = self.start(request);
        self.finish(pending)
    }

    pub fn test_unit_ready(&mut self) -> Reply {
        self.execute(Request::new(&cdb::TEST_UNIT_READY))
    }

    pub fn read(&mut self, lba: u32, blocks: u16) -> Reply {
        self.execute(Request::read(lba, blocks))
    }

    pub fn write(&mut self, lba: u32, data: &[u8]) -> Reply {
        self.execute(Request::write(lba, data))
    }

    /// Clears target 0's unit attentions, and returns their ASC and ASCQ in order.
    pub fn take_attentions(&mut self) -> Vec<(u8, u8)> {
        let next = || self.test_unit_ready().sense_code().filter(|(key, ..)| *key == 0x6);
        std::iter::from_fn(next).map(|(_, asc, ascq)| (asc, ascq)).take(100).collect()
    }

    /// Sends a task management function to LUN 0, and returns the response code. `subtype` is the virtio-scsi number
    /// of the function, and `tag` names the task to abort or query.
    pub fn send_tmf(&mut self, target: u8, subtype: u8, tag: u64) -> u8 {
        let sent =
            [[0, 0, 0, 0, subtype, 0, 0, 0], [1, target, 0x40, 0, 0, 0, 0, 0], tag.to_le_bytes()];
        let pending = self.submit_chain(CONTROL_QUEUE, sent.as_flattened(), 1, |left| left);
        self.collect_chain(pending).expect("the connection has ended").0[0]
    }
}
