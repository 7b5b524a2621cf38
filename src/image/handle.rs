//! The [`Image`] type. Other files of this module add the methods for their own jobs.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU16;

use parking_lot::{Mutex, RwLock};

use super::durability::commit::Metadata;
use super::file::image_file::ImageFile;
use super::format::catalog::Snapshot;
use super::format::layout;
use super::map::block_map::BlockMap;
use super::saved::SavedRoot;
use crate::error::Error;

/// An open image file. Its locks must be taken in the order of the fields.
pub struct Image {
    pub(super) path: PathBuf,
    pub(super) file: ImageFile,
    /// The size of the medium, in bytes of user data.
    pub(super) capacity: u64,
    /// The format version that the file had when it was opened.
    pub(super) opened_version: u64,
    /// Describes a bad copy of the header or the superblock, if opening found one.
    pub(super) head_damage: Option<String>,
    /// A copy of the superblock's medium number, which counts reverts and erases. The journal reads this copy
    /// without the metadata lock.
    pub(super) medium_number: AtomicU16,
    /// Reads and writes hold this lock shared. It is held exclusively only to replace or scan the whole map.
    pub(super) map: RwLock<BlockMap>,
    /// Held while the journal has an entry.
    pub(super) journal_lock: Mutex<()>,
    pub(super) metadata: Mutex<Metadata>,
    /// Never held during file I/O, so that a stalled disk cannot block a listing of the snapshots.
    pub(super) snapshots: Mutex<Vec<Snapshot>>,
}

impl Image {
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The size of the medium, in bytes of user data.
    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// The file's format version. Opening for writing upgrades the file, and opening an ephemeral image does not.
    pub fn version(&self) -> u64 {
        if self.is_ephemeral() { self.opened_version } else { layout::VERSION }
    }

    /// The bytes that the file occupies on the host machine's disk. Holes do not count.
    pub fn disk_usage(&self) -> io::Result<u64> {
        self.file.disk_usage()
    }

    /// Whether the image file is never changed. That is true for `OpenMode::ReadOnly` as well as
    /// `OpenMode::Ephemeral`.
    pub fn is_ephemeral(&self) -> bool {
        self.file.is_ephemeral()
    }

    /// Whether a flush waits for the host machine's disk.
    pub fn syncs(&self) -> bool {
        self.file.syncs()
    }

    /// The current root as of the last commit. The caller must prevent commits while it uses the result.
    pub fn current_root(&self) -> SavedRoot<'_> {
        let metadata = self.metadata.lock();
        let (reader, top) = (metadata.reader(&self.file), metadata.head.superblock.current);
        SavedRoot { reader, capacity: self.capacity, top, root: metadata.root.clone() }
    }

    /// Lets reads use a memory mapping where that is faster. This installs a SIGBUS handler for the whole process.
    pub fn enable_mapped_reads(&self) {
        self.file.enable_mapping();
    }
}

/// Returns a function that converts an I/O error into the crate's error for the image at `path`. Damage to the image
/// and a failure of the host machine become different variants.
pub fn to_image_error(path: &Path) -> impl Fn(io::Error) -> Error {
    move |source| match layout::is_damage(&source) {
        true => Error::BadImage { path: path.into(), problem: format!("is damaged: {source}") },
        false => Error::File { path: path.into(), source },
    }
}
