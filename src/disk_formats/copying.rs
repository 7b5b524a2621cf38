//! Types and constants that import and export share.

use std::path::Path;

/// How many logical blocks an import reads at a time.
pub const BLOCKS_PER_READ: usize = 2048;

/// The file format of an export.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
pub enum ExportFormat {
    /// A raw disk image, written as a sparse file
    Raw,
    /// QEMU's qcow2 format, which stays small even when written to a pipe
    Qcow2,
}

/// A callback that receives the bytes done and the total bytes. The total is 0 if it is unknown.
pub type ProgressCallback<'a> = &'a dyn Fn(u64, u64);

/// A callback that receives a disk offset and the data at that offset. The offsets are in ascending order.
pub type DataCallback<'a> = &'a mut dyn FnMut(u64, &[u8]) -> crate::Result<()>;

/// Whether `path` is `-`, which stands for stdin or stdout.
pub fn is_stdio(path: &Path) -> bool {
    path.as_os_str() == "-"
}
