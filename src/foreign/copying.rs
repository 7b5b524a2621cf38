//! What copying in and copying out have in common.

use std::path::Path;

pub const BLOCKS_PER_READ: usize = 2048;

/// What kind of file an export is.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum ExportFormat {
    /// A raw disk image, written as a sparse file
    Raw,
    /// QEMU's qcow2 format, which stays small even when written to a pipe
    Qcow2,
}

/// Hears how many bytes of how many are done. A total of 0 is one that nobody knows.
pub type Progress<'a> = &'a dyn Fn(u64, u64);

/// Takes a piece of a disk, and the offset where it belongs. Pieces come in ascending order.
pub type Take<'a> = &'a mut dyn FnMut(u64, &[u8]) -> crate::Result<()>;

/// Whether a name stands for standard input or output.
pub fn is_stdio(path: &Path) -> bool {
    path.as_os_str() == "-"
}
