//! The data buffers of a session's commands.

/// The largest transfer of any command: 65,536 blocks of 4096 bytes, with their protection information.
pub const MAX_TRANSFER_LEN: usize = 65_536 * 4104;
/// The most memory that a session keeps in unused buffers.
const MAX_POOL_LEN: usize = 8 << 20;

/// Buffers kept for reuse, so that a new command does not have to zero memory or fault it in.
#[derive(Default)]
pub struct BufferPool {
    buffers: Vec<Vec<u8>>,
    /// The total length of `buffers`, in bytes.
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
