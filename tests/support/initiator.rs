//! A vhost-user front end with a virtio-scsi driver: what QEMU and a guest are together.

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
use super::virtqueue::{Descriptor, INDIRECT, Memory, QUEUE_SIZE, QUEUE_SPACE, Virtqueue, WRITE};

/// Anything that takes longer than this is stuck.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub const CONTROL: usize = 0;
pub const EVENTS: usize = 1;
pub const REQUESTS: usize = 2;

// Feature bits.
pub const HOTPLUG: u64 = 1 << 1;
pub const CHANGE: u64 = 1 << 2;
pub const T10_PI: u64 = 1 << 3;
pub const INDIRECT_DESC: u64 = 1 << 28;
pub const EVENT_IDX: u64 = 1 << 29;
const LOG_ALL: u64 = 1 << 26;
/// What Linux takes of QEMU's default device.
pub const DEFAULTS: u64 = HOTPLUG | CHANGE | INDIRECT_DESC | EVENT_IDX;
const REQUIRED: u64 = 1 << 30 | 1 << 32;

/// Each chain in flight has a slot: an indirect table, then what it sends, then what it receives.
const SLOTS: usize = 256;
const TABLE_LEN: usize = 128 << 10;
const AREA_LEN: usize = 2 << 20;
const SLOT_LEN: usize = TABLE_LEN + 2 * AREA_LEN;
pub const FIRST_SLOT: usize = 64 * QUEUE_SPACE;
/// Memory for a test's own buffers.
pub const SPARE: usize = FIRST_SLOT + SLOTS * SLOT_LEN;
pub const MEMORY_LEN: usize = SPARE + (8 << 20);
/// The rings, and the slots of four chains.
pub const BUSY_LEN: usize = FIRST_SLOT + 4 * SLOT_LEN;
/// The two regions of memory meet inside the first slot's buffers.
pub const BOUNDARY: usize = FIRST_SLOT + TABLE_LEN + AREA_LEN + 4096;

/// A chain that the device has.
pub struct Ticket {
    queue: usize,
    pub head: u16,
    slot: usize,
    descriptors: Vec<u16>,
    room: usize,
    protection_len: usize,
}

impl Ticket {
    /// The guest address of the bytes that were sent.
    pub fn sent_at(&self) -> usize {
        FIRST_SLOT + self.slot * SLOT_LEN + TABLE_LEN
    }
}

pub struct Initiator {
    pub frontend: Frontend,
    pub socket: UnixStream,
    pub memory: Memory,
    pub queues: Vec<Virtqueue>,
    features: u64,
    free_slots: Vec<usize>,
    free_descriptors: Vec<Vec<u16>>,
    /// The bytes written to the chains that have come back, by queue and head.
    used: HashMap<(usize, u16), usize>,
    last_tag: u64,
}

fn handshake(path: &Path, features: u64, memory: &Memory) -> (Frontend, UnixStream) {
    let socket = UnixStream::connect(path).unwrap();
    let mut frontend = Frontend::from_stream(socket.try_clone().unwrap(), 64);
    frontend.set_owner().unwrap();
    let wanted = features | REQUIRED;
    assert_eq!(frontend.get_features().unwrap() & wanted, wanted);
    let offered = frontend.get_protocol_features().unwrap();
    assert!(offered.contains(Protocol::MQ));
    frontend.set_protocol_features(offered - Protocol::REPLY_ACK - Protocol::CONFIG).unwrap();
    frontend.set_features(wanted).unwrap();
    memory.share(&frontend, BOUNDARY, MEMORY_LEN).unwrap();
    (frontend, socket)
}

impl Initiator {
    /// Attaches as Linux does, with one request queue.
    pub fn connect(path: &Path) -> Self {
        Self::with(path, DEFAULTS, 1)
    }

    pub fn with(path: &Path, features: u64, request_queues: usize) -> Self {
        let mut initiator = Self::negotiate(path, features, request_queues);
        (0..initiator.queues.len()).for_each(|queue| initiator.start_queue(queue, 0));
        initiator.settle();
        initiator
    }

    /// Goes as far as sharing the memory.
    pub fn negotiate(path: &Path, features: u64, request_queues: usize) -> Self {
        let (memory, count) = (Memory::new(MEMORY_LEN), REQUESTS + request_queues);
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

    pub fn start_queue(&mut self, queue: usize, base: u16) {
        self.queues[queue].start(&mut self.frontend, &self.memory, base).unwrap();
    }

    /// Returns once the device has handled every message so far.
    pub fn settle(&self) {
        self.frontend.get_features().unwrap();
    }

    /// Sends a new memory table, with the first `len` bytes of the memory.
    pub fn share_again(&self, len: usize) {
        self.memory.share(&self.frontend, BOUNDARY, len).unwrap();
        self.settle();
    }

    /// Stops the queues as QEMU does for a pause, and returns where each stopped.
    pub fn pause(&mut self) -> Vec<u16> {
        let stop = |queue| self.frontend.get_vring_base(queue).unwrap().try_into().unwrap();
        (0..self.queues.len()).map(stop).collect()
    }

    pub fn resume(&mut self, bases: &[u16]) {
        bases.iter().enumerate().for_each(|(queue, &base)| self.start_queue(queue, base));
    }

    /// Becomes the destination of a migration from a paused `source`.
    pub fn take_over(&mut self, source: &Self) {
        self.memory.write(0, &source.memory.read(0, BUSY_LEN));
        for (own, other) in self.queues.iter_mut().zip(&source.queues) {
            own.skip_to(other.used_index(&source.memory));
            own.next_available = other.next_available;
        }
        self.free_slots.clone_from(&source.free_slots);
        self.free_descriptors.clone_from(&source.free_descriptors);
    }

    /// Gives the device a new log of the pages that it writes, with a bit for each of `len` bytes.
    pub fn share_log(&self, len: usize) -> Memory {
        let log = Memory::new(len.div_ceil(8 * 4096));
        log.share_as_log(&self.frontend);
        log
    }

    /// Turns logging on or off, with the messages that QEMU sends while the queues run.
    pub fn set_logging(&self, is_on: bool) {
        self.frontend
            .set_features(self.features | REQUIRED | if is_on { LOG_ALL } else { 0 })
            .unwrap();
        self.queues.iter().for_each(|queue| queue.locate(&self.frontend, &self.memory).unwrap());
        self.settle();
    }

    pub fn reset(&mut self) {
        self.frontend.reset_device().unwrap();
        self.settle();
    }

    /// Sets the queues up again, empty, after a reset.
    pub fn reboot(&mut self) {
        self.memory.write(0, &vec![0; FIRST_SLOT]);
        let new = |index| Virtqueue::new(index, self.features & EVENT_IDX != 0);
        self.queues = (0..self.queues.len()).map(new).collect();
        self.frontend.set_features(self.features | REQUIRED).unwrap();
        self.resume(&vec![0; self.queues.len()]);
        self.settle();
    }

    /// Connects anew and, as QEMU does after it has lost a server, starts each queue at its used index.
    /// Returns the connection that it had.
    pub fn reconnect(&mut self, path: &Path) -> (Frontend, UnixStream) {
        let (frontend, socket) = handshake(path, self.features, &self.memory);
        let old = (replace(&mut self.frontend, frontend), replace(&mut self.socket, socket));
        self.resume(&Vec::from_iter(
            self.queues.iter().map(|queue| queue.used_index(&self.memory)),
        ));
        self.settle();
        old
    }

    /// Offers bytes to read and room to write. Each side is cut into descriptors where `cuts` says.
    pub fn offer(
        &mut self,
        queue: usize,
        sent: &[u8],
        room: usize,
        mut cuts: impl FnMut(usize) -> usize,
    ) -> Ticket {
        let slot = self.free_slots.pop().unwrap();
        let table = FIRST_SLOT + slot * SLOT_LEN;
        let (outward, inward) = (table + TABLE_LEN, table + TABLE_LEN + AREA_LEN);
        self.memory.write(outward, sent);
        self.memory.write(inward, &vec![0xee; room]);
        let mut chain = Vec::new();
        for (mut address, mut left, flags) in [(outward, sent.len(), 0), (inward, room, WRITE)] {
            while left > 0 {
                let len = cuts(left).min(left);
                chain.push(Descriptor::new(address, len, flags));
                (address, left) = (address + len, left - len);
            }
        }
        if self.features & INDIRECT_DESC != 0 {
            let indexes: Vec<u16> = (0..).take(chain.len()).collect();
            self.link(&chain, table, &indexes);
            chain = vec![Descriptor::new(table, chain.len() * 16, INDIRECT)];
        }
        let free = &mut self.free_descriptors[queue];
        let descriptors = free.split_off(free.len() - chain.len());
        self.link(&chain, self.queues[queue].table, &descriptors);
        self.announce(queue, descriptors[0]);
        Ticket { queue, head: descriptors[0], slot, descriptors, room, protection_len: 0 }
    }

    fn link(&self, chain: &[Descriptor], table: usize, indexes: &[u16]) {
        for (at, descriptor) in chain.iter().enumerate() {
            let linked = indexes.get(at + 1).map_or(*descriptor, |&next| descriptor.then(next));
            linked.store(&self.memory, table, indexes[at]);
        }
    }

    pub fn announce(&mut self, queue: usize, head: u16) {
        self.queues[queue].offer(&self.memory, head);
        self.queues[queue].announce(&self.memory);
    }

    /// Waits for a head to come back, and returns the bytes written, unless the connection ends.
    pub fn await_head(&mut self, queue: usize, head: u16) -> Option<usize> {
        while !self.has_come_back(queue, head) {
            if !self.queues[queue].wait(&self.memory, self.socket.as_fd(), PATIENCE) {
                assert!(self.is_closed(), "queue {queue} is stuck");
                return None;
            }
        }
        self.used.remove(&(queue, head))
    }

    fn has_come_back(&mut self, queue: usize, head: u16) -> bool {
        while let Some((head, len)) = self.queues[queue].take_used(&self.memory) {
            assert_eq!(self.used.insert((queue, head), len), None, "a chain came back twice");
        }
        self.used.contains_key(&(queue, head))
    }

    /// Waits for the next chain of the ticket's queue, and says whether it is the ticket's.
    pub fn comes_back_next(&mut self, ticket: &Ticket) -> bool {
        let queue = &mut self.queues[ticket.queue];
        assert!(queue.wait(&self.memory, self.socket.as_fd(), PATIENCE), "the queue is stuck");
        let (head, len) = queue.take_used(&self.memory).unwrap();
        self.used.insert((ticket.queue, head), len);
        head == ticket.head
    }

    pub fn is_done(&mut self, ticket: &Ticket) -> bool {
        self.has_come_back(ticket.queue, ticket.head)
    }

    pub fn is_closed(&self) -> bool {
        self.frontend.get_features().is_err()
    }

    /// The room of a chain once it has come back, and how much of it the device says that it wrote.
    pub fn collect(&mut self, ticket: Ticket) -> Option<(Vec<u8>, usize)> {
        let written = self.await_head(ticket.queue, ticket.head)?;
        let inward = FIRST_SLOT + ticket.slot * SLOT_LEN + TABLE_LEN + AREA_LEN;
        self.free_slots.push(ticket.slot);
        self.free_descriptors[ticket.queue].extend(ticket.descriptors);
        Some((self.memory.read(inward, ticket.room), written))
    }

    pub fn start(&mut self, request: Request) -> Ticket {
        self.last_tag += 1;
        let header = request.header(self.features & T10_PI != 0, self.last_tag << 32);
        let sent = [&header[..], &request.protection_out, &request.data_out].concat();
        let room = RESPONSE_LEN + request.protection_in + request.data_in;
        let mut random = request.scatter.map(fastrand::Rng::with_seed);
        let cuts = |left: usize| random.as_mut().map_or(left, |it| it.usize(1..=left.div_ceil(3)));
        let ticket = self.offer(REQUESTS + request.queue, &sent, room, cuts);
        Ticket { protection_len: request.protection_in, ..ticket }
    }

    /// The reply to a command, unless the connection ends first.
    pub fn try_finish(&mut self, ticket: Ticket) -> Option<Reply> {
        let protection_len = ticket.protection_len;
        self.collect(ticket).map(|(room, written)| Reply::parse(&room, written, protection_len))
    }

    #[track_caller]
    pub fn finish(&mut self, ticket: Ticket) -> Reply {
        self.try_finish(ticket).expect("the connection has ended")
    }

    #[track_caller]
    pub fn execute(&mut self, request: Request) -> Reply {
        let ticket = self.start(request);
        self.finish(ticket)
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

    /// Clears target 0's unit attentions, and returns their codes and qualifiers.
    pub fn attentions(&mut self) -> Vec<(u8, u8)> {
        let next = || self.test_unit_ready().sense_code().filter(|(key, ..)| *key == 0x6);
        std::iter::from_fn(next).map(|(_, asc, ascq)| (asc, ascq)).take(100).collect()
    }

    /// Sends a task management function to LUN 0, and returns the response code.
    pub fn manage(&mut self, target: u8, subtype: u8, tag: u64) -> u8 {
        let sent =
            [[0, 0, 0, 0, subtype, 0, 0, 0], [1, target, 0x40, 0, 0, 0, 0, 0], tag.to_le_bytes()];
        let ticket = self.offer(CONTROL, sent.as_flattened(), 1, |left| left);
        self.collect(ticket).expect("the connection has ended").0[0]
    }
}
