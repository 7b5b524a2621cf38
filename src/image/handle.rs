//! An open image. The files that work on it each add their own methods.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU16;

use parking_lot::{Mutex, RwLock};

use super::durability::commit::Metadata;
use super::file::backing::Backing;
use super::format::catalog::Snapshot;
use super::format::layout;
use super::map::block_map::BlockMap;
use super::saved::Saved;
use crate::error::Error;

/// Its locks are taken in the order of the fields.
pub struct Image {
    pub(super) path: PathBuf,
    pub(super) backing: Backing,
    pub(super) capacity: u64,
    pub(super) opened_version: u64,
    /// What is wrong with a copy of the header or the superblock.
    pub(super) head_damage: Option<String>,
    /// The superblock's, for the journal, which takes no lock to read it.
    pub(super) medium_number: AtomicU16,
    /// Shared by reads and writes; exclusive only while the whole map is replaced or looked over.
    pub(super) map: RwLock<BlockMap>,
    pub(super) journal_lock: Mutex<()>,
    pub(super) metadata: Mutex<Metadata>,
    /// Never held while the host is asked for anything, so that a stalled one holds up no report.
    pub(super) snapshots: Mutex<Vec<Snapshot>>,
}

impl Image {
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The bytes of user data that the medium holds.
    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// The format version that the file has.
    pub fn version(&self) -> u64 {
        if self.is_ephemeral() { self.opened_version } else { layout::VERSION }
    }

    pub fn disk_usage(&self) -> io::Result<u64> {
        self.backing.disk_usage()
    }

    pub fn is_ephemeral(&self) -> bool {
        self.backing.is_ephemeral()
    }

    /// Whether a flush waits for the host machine's disk.
    pub fn syncs(&self) -> bool {
        self.backing.syncs()
    }

    /// What the drive last saved. The caller sees to it that nothing saves meanwhile.
    pub fn saved(&self) -> Saved<'_> {
        let metadata = self.metadata.lock();
        let (reader, top) = (metadata.reader(&self.backing), metadata.head.superblock.current);
        Saved { reader, capacity: self.capacity, top, root: metadata.root.clone() }
    }

    /// Reads through a mapping where that pays. This takes over the process's SIGBUS.
    pub fn map_reads(&self) {
        self.backing.open_window();
    }
}

/// Tells damage from a failure of the host, and names the image.
pub fn explain(path: &Path) -> impl Fn(io::Error) -> Error {
    move |source| match layout::is_damage(&source) {
        true => Error::BadImage { path: path.into(), problem: format!("is damaged: {source}") },
        false => Error::File { path: path.into(), source },
    }
}
