//! A guest's memory, and the driver's side of a split virtqueue in it.

use std::fs::File;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{Ordering, fence};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{MemfdFlags, memfd_create};
use vhost::vhost_user::{Frontend, VhostUserFrontend};
use vhost::{VhostBackend, VhostUserDirtyLogRegion, VhostUserMemoryRegionInfo, VringConfigData};
use vm_memory::{Bytes, FileOffset, MmapRegion, VolatileMemory};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

pub const QUEUE_SIZE: u16 = 1024;
/// The memory that one virtqueue takes.
pub const QUEUE_SPACE: usize = 32 << 10;

// Descriptor flags.
pub const NEXT: u16 = 1;
pub const WRITE: u16 = 2;
pub const INDIRECT: u16 = 4;

/// Guest memory in a memfd. A guest physical address is the offset in that file.
pub struct GuestMemory(MmapRegion);

impl GuestMemory {
    pub fn new(len: usize) -> Self {
        let file = File::from(memfd_create("guest", MemfdFlags::CLOEXEC).unwrap());
        file.set_len(len as u64).unwrap();
        Self(MmapRegion::from_file(FileOffset::new(file, 0), len).unwrap())
    }

    pub fn file(&self) -> &File {
        self.0.file_offset().unwrap().file()
    }

    /// Describes the guest addresses `start..end` as a vhost-user memory region.
    pub fn region(&self, start: usize, end: usize) -> VhostUserMemoryRegionInfo {
        VhostUserMemoryRegionInfo {
            guest_phys_addr: start as u64,
            memory_size: (end - start) as u64,
            userspace_addr: self.user_address(start),
            mmap_offset: start as u64,
            mmap_handle: self.file().as_raw_fd(),
        }
    }

    /// Sends a memory table with the first `len` bytes in two regions, as QEMU does for all but small guests.
    pub fn share(&self, frontend: &Frontend, boundary: usize, len: usize) -> vhost::Result<()> {
        frontend.set_mem_table(&[self.region(0, boundary), self.region(boundary, len)]).map(drop)
    }

    /// Sends this memory to the device as its dirty page log.
    pub fn share_as_log(&self, frontend: &Frontend) {
        let (mmap_size, mmap_handle) = (self.0.size() as u64, self.file().as_raw_fd());
        let region = VhostUserDirtyLogRegion { mmap_size, mmap_offset: 0, mmap_handle };
        frontend.set_log_base(0, Some(region)).unwrap();
    }

    /// Returns new memory of the same size, with a copy of the first `len` bytes.
    pub fn copy(&self, len: usize) -> Self {
        let copy = Self::new(self.0.size());
        copy.write(0, &self.read(0, len));
        copy
    }

    /// Translates a guest address to a virtual address in this process, which is how vhost-user names the rings.
    pub fn user_address(&self, address: usize) -> u64 {
        (self.0.as_ptr().addr() + address) as u64
    }

    pub fn write(&self, address: usize, bytes: &[u8]) {
        self.0.get_slice(address, bytes.len()).unwrap().copy_from(bytes);
    }

    pub fn read_into(&self, address: usize, bytes: &mut [u8]) {
        self.0.get_slice(address, bytes.len()).unwrap().copy_to(bytes);
    }

    pub fn read(&self, address: usize, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.read_into(address, &mut bytes);
        bytes
    }

    fn load(&self, address: usize) -> u16 {
        self.0.as_volatile_slice().load(address, Ordering::Acquire).unwrap()
    }

    fn store(&self, address: usize, value: u16) {
        self.0.as_volatile_slice().store(value, address, Ordering::Release).unwrap();
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Descriptor {
    pub address: usize,
    pub len: usize,
    pub flags: u16,
    pub next: u16,
}

impl Descriptor {
    pub fn new(address: usize, len: usize, flags: u16) -> Self {
        Self { address, len, flags, next: 0 }
    }

    pub fn with_next(self, next: u16) -> Self {
        Self { flags: self.flags | NEXT, next, ..self }
    }

    /// Writes this descriptor to entry `index` of the descriptor table at `table`.
    pub fn store(self, memory: &GuestMemory, table: usize, index: u16) {
        let rest = self.len as u64 | u64::from(self.flags) << 32 | u64::from(self.next) << 48;
        let bytes = [self.address as u64, rest].map(u64::to_le_bytes);
        memory.write(table + usize::from(index) * 16, bytes.as_flattened());
    }
}

pub struct Virtqueue {
    index: usize,
    /// The address of the descriptor table.
    pub table: usize,
    pub size: u16,
    /// The ring index for the next chain that the driver adds. Like `next_used`, it wraps at 2^16 and not at `size`.
    pub next_available: u16,
    /// The index of the next entry that the driver takes from the used ring.
    next_used: u16,
    /// The available index that was last published to the device.
    published: u16,
    /// Whether VIRTIO_F_EVENT_IDX was negotiated.
    event_index: bool,
    /// The driver signals this eventfd to notify the device.
    pub kick: EventFd,
    /// The device signals this eventfd to interrupt the driver.
    pub call: EventFd,
}

impl Virtqueue {
    pub fn new(index: usize, event_index: bool) -> Self {
        let [kick, call] = [(); 2].map(|()| EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC).unwrap());
        let table = index * QUEUE_SPACE;
        Self {
            index,
            table,
            size: QUEUE_SIZE,
            next_available: 0,
            next_used: 0,
            published: 0,
            event_index,
            kick,
            call,
        }
    }

    /// The address of the `n`th 16-bit word of the available ring. The ring has its flags, its index, one word for
    /// each entry, and then `used_event`.
    fn available(&self, n: u16) -> usize {
        self.table + (16 << 10) + usize::from(n) * 2
    }

    /// The address of the `n`th 16-bit word of the used ring. The ring has its flags, its index, four words for each
    /// entry, and then `avail_event`.
    fn used(&self, n: u16) -> usize {
        self.table + (20 << 10) + usize::from(n) * 2
    }

    /// Sends the addresses of the rings to the device.
    pub fn send_addresses(&self, frontend: &Frontend, memory: &GuestMemory) -> vhost::Result<()> {
        let addresses = VringConfigData {
            queue_max_size: self.size,
            queue_size: self.size,
            desc_table_addr: memory.user_address(self.table),
            avail_ring_addr: memory.user_address(self.available(0)),
            used_ring_addr: memory.user_address(self.used(0)),
            ..VringConfigData::default()
        };
        frontend.set_vring_addr(self.index, &addresses)
    }

    /// Starts the queue at index `base`, with the messages in the order that QEMU sends them.
    pub fn start(
        &self,
        frontend: &mut Frontend,
        memory: &GuestMemory,
        base: u16,
    ) -> vhost::Result<()> {
        frontend.set_vring_num(self.index, self.size)?;
        frontend.set_vring_base(self.index, base)?;
        self.send_addresses(frontend, memory)?;
        frontend.set_vring_kick(self.index, &self.kick)?;
        frontend.set_vring_enable(self.index, true)?;
        frontend.set_vring_call(self.index, &self.call)
    }

    /// Sets the driver's ring indexes to `base`, where a stopped queue left off.
    pub fn skip_to(&mut self, base: u16) {
        (self.next_available, self.next_used, self.published) = (base, base, base);
    }

    /// Adds a chain to the available ring. The device does not see the chain until `publish`.
    pub fn push_available(&mut self, memory: &GuestMemory, head: u16) {
        memory.store(self.available(2 + self.next_available % self.size), head);
        self.next_available = self.next_available.wrapping_add(1);
    }

    /// Publishes the available index, and kicks the device unless the device has suppressed notifications.
    pub fn publish(&mut self, memory: &GuestMemory) {
        let (old, new) = (self.published, self.next_available);
        self.published = new;
        memory.store(self.available(1), new);
        fence(Ordering::SeqCst);
        let needs_kick = if self.event_index {
            let event = memory.load(self.used(2 + 4 * self.size));
            new.wrapping_sub(event).wrapping_sub(1) < new.wrapping_sub(old)
        } else {
            memory.load(self.used(0)) & 1 == 0
        };
        if needs_kick {
            self.kick.write(1).unwrap();
        }
    }

    /// Sets VRING_AVAIL_F_NO_INTERRUPT.
    pub fn suppress_interrupts(&self, memory: &GuestMemory) {
        memory.store(self.available(0), 1);
    }

    pub fn used_index(&self, memory: &GuestMemory) -> u16 {
        memory.load(self.used(1))
    }

    fn has_used(&self, memory: &GuestMemory) -> bool {
        self.used_index(memory) != self.next_used
    }

    /// Takes the next entry from the used ring, and returns the chain's head and its used length.
    pub fn take_used(&mut self, memory: &GuestMemory) -> Option<(u16, usize)> {
        self.has_used(memory).then(|| {
            let word = |n| memory.load(self.used(2 + 4 * (self.next_used % self.size) + n));
            let used = (word(0), usize::from(word(2)) | usize::from(word(3)) << 16);
            self.next_used = self.next_used.wrapping_add(1);
            used
        })
    }

    /// Waits for an interrupt until the used ring has an entry. Returns false after `timeout`, or if `socket`
    /// is closed.
    pub fn wait(&self, memory: &GuestMemory, socket: BorrowedFd, timeout: Duration) -> bool {
        memory.store(self.available(2 + self.size), self.next_used);
        fence(Ordering::SeqCst);
        // SAFETY: `self` keeps the descriptor open.
        let call = unsafe { BorrowedFd::borrow_raw(self.call.as_raw_fd()) };
        while !self.has_used(memory) {
            let mut ready =
                [PollFd::new(&call, PollFlags::IN), PollFd::new(&socket, PollFlags::empty())];
            match poll(&mut ready, Some(&timeout.try_into().unwrap())) {
                Ok(0) => return false,
                Ok(_) if self.call.read().is_err() => return self.has_used(memory),
                _ => {}
            }
        }
        true
    }
}
