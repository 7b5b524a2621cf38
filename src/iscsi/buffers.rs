//! The data buffers of a session's commands.

use std::sync::LazyLock;

use vm_memory::MmapRegion;

use crate::scsi::Buffer;

/// The largest transfer of any command: 65,536 blocks of 4096 bytes, with their protection information.
pub const MAX_TRANSFER_LEN: usize = 65_536 * 4104;
/// The most memory that a session keeps in unused buffers.
const MAX_POOL_LEN: usize = 8 << 20;

/// Buffers kept for reuse, so that a new command does not have to zero memory or fault it in.
#[derive(Default)]
pub struct BufferPool {
    buffers: Vec<Vec<u8>>,
    len: usize,
}

impl BufferPool {
    /// Returns a buffer of at least `len` bytes. It may still contain earlier data of the same session.
    pub fn take(&mut self, len: usize) -> Vec<u8> {
        if len == 0 {
            return Vec::new();
        }
        match self
            .buffers
            .iter()
            .rposition(|buffer| (len..=2 * len.max(4096)).contains(&buffer.len()))
        {
            Some(index) => {
                self.len -= self.buffers[index].len();
                self.buffers.swap_remove(index)
            }
            None => vec![0; len.max(4096)],
        }
    }

    /// Keeps `buffer` for reuse, and frees the oldest buffers if the pool is full.
    pub fn put_back(&mut self, buffer: Vec<u8>) {
        if !buffer.is_empty() && buffer.len() <= MAX_POOL_LEN {
            while self.len + buffer.len() > MAX_POOL_LEN {
                self.len -= self.buffers.remove(0).len();
            }
            self.len += buffer.len();
            self.buffers.push(buffer);
        }
    }
}

/// Receives the data that a command returns beyond the length that the initiator expects. It is never read.
static SINK: LazyLock<Option<MmapRegion>> =
    LazyLock::new(|| MmapRegion::new(MAX_TRANSFER_LEN).ok());

/// Makes a Data-In Buffer long enough for any command, so that an overflow is only a residual (11.4.5).
pub fn extend_with_sink(buffer: &mut Buffer) {
    if let Some(sink) = &*SINK {
        // SAFETY: the mapping lasts for ever, and no reference points into it.
        unsafe { buffer.push(sink.as_ptr(), sink.size()) };
    }
}

/// Frees the pages of the sink that an overflow of `len` bytes has touched.
pub fn drain_sink(len: usize) {
    if let Some(sink) = &*SINK {
        // SAFETY: the range is in the mapping, whose contents mean nothing.
        let _ = unsafe {
            rustix::mm::madvise(
                sink.as_ptr().cast(),
                len.min(sink.size()),
                rustix::mm::Advice::LinuxDontNeed,
            )
        };
    }
}
