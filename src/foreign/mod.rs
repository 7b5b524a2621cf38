//! Other programs' disk images: raw data, compressed streams and the containers of VMs.

mod output;

pub use output::Output;

/// Hears how many bytes of how many are done.
pub type Progress<'a> = &'a dyn Fn(u64, u64);

/// Takes a piece of a disk, and the offset where it belongs. Pieces come in ascending order.
pub type Take<'a> = &'a mut dyn FnMut(u64, &[u8]) -> crate::Result<()>;

/// Whether a name stands for standard input or output.
fn is_standard(path: &std::path::Path) -> bool {
    path.as_os_str() == "-"
}
