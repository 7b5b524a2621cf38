//! The sparse file: blocks, saved state and snapshots. docs/image-format.md specifies it.

mod backing;
mod blocks;
mod cached;
mod catalog;
mod changes;
mod check;
mod clearing;
mod collect;
mod flush;
mod format;
pub mod head;
mod journal;
pub mod layout;
mod ledger;
mod map;
pub mod map_log;
mod mend;
mod metadata;
mod open;
pub mod piece;
pub mod repair;
mod replay;
mod root;
mod saved;
mod sets;
mod shrink;
#[cfg(test)]
mod simulation;
mod snapshot;
mod space;
mod survey;
mod syscalls;
mod table;
#[cfg(test)]
mod tests;
mod transaction;
mod upgrade;
mod window;
mod writing;

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU16;

use parking_lot::{Mutex, RwLock};

pub use backing::{Access, Wait};
pub use blocks::Blocks;
pub use clearing::Blank;
pub use format::Format;
pub use layout::damage;
pub use ledger::Losses;
pub use metadata::Contents;
pub use saved::Saved;
pub use sets::nonzero_runs;

use crate::error::Error;

/// An open image. Its locks are taken in the order of the fields.
pub struct Image {
    path: PathBuf,
    backing: backing::Backing,
    capacity: u64,
    opened_version: u64,
    /// What is wrong with a copy of the header or the superblock.
    head_damage: Option<String>,
    /// The superblock's, for the journal, which takes no lock to read it.
    medium: AtomicU16,
    /// Shared by reads and writes; exclusive only while the whole map is replaced or looked over.
    map: RwLock<map::Map>,
    journal: Mutex<()>,
    metadata: Mutex<metadata::Metadata>,
    /// Never held while the host is asked for anything, so that a stalled one holds up no report.
    snapshots: Mutex<Vec<catalog::Snapshot>>,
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

    pub fn blocks(&self, wait: Wait) -> io::Result<Blocks<'_>> {
        let map = match wait {
            Wait::Allowed => self.map.read(),
            Wait::Never => self.map.try_read().ok_or(ErrorKind::WouldBlock)?,
        };
        Ok(Blocks { image: self, map, wait })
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
