//! The sparse file: blocks, saved state and snapshots. docs/image-format.md specifies it.

mod backing;
mod blocks;
mod cached;
mod catalog;
mod journal;
pub mod layout;
mod map;
mod metadata;
mod open;
mod snapshot;
mod space;
mod syscalls;
#[cfg(test)]
mod tests;
mod window;

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

use parking_lot::{Mutex, RwLock};

pub use backing::{Access, Wait};
pub use blocks::{Blank, Blocks, nonzero_runs};
pub use catalog::damage;
pub use layout::Format;
pub use metadata::Contents;

use crate::error::Error;

pub const MAX_SNAPSHOTS: usize = 1000;

/// An open image. Its locks are taken in the order of the fields.
pub struct Image {
    path: PathBuf,
    backing: backing::Backing,
    capacity: u64,
    /// Shared by reads and writes; exclusive only while the whole map is replaced or snapshotted.
    map: RwLock<map::Map>,
    /// Lets one thread at a time allocate or copy the cluster of a map entry.
    copying: [Mutex<()>; 64],
    metadata: Mutex<metadata::Metadata>,
    journal: Mutex<()>,
}

impl Image {
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The bytes of user data that the medium holds.
    pub fn capacity(&self) -> u64 {
        self.capacity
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
        Saved { image: self, root: self.metadata.lock().root.clone() }
    }

    /// Puts `contents` on disk, and every write completed so far.
    pub fn save(&self, contents: Contents) -> io::Result<()> {
        self.backing.forget_hot_chunks();
        // Most of the waiting happens here, where it holds up no allocation.
        self.backing.sync()?;
        let map = self.map.read();
        self.metadata.lock().checkpoint(&self.backing, &map, contents)
    }

    /// Shortens the wait of a commit that is to follow.
    pub fn prepare_commit(&self) -> io::Result<()> {
        self.backing.sync()
    }

    /// Puts every write completed so far on disk, or says that some may have been lost.
    pub fn flush(&self) -> io::Result<()> {
        let flushed = self.flush_log();
        if self.backing.sync_failed.swap(false, Ordering::SeqCst) {
            // The log may have a gap on disk, which only a commit mends.
            self.metadata.lock().unsettled = true;
            return flushed.and(Err(io::Error::other("an earlier sync has failed")));
        }
        flushed
    }

    fn flush_log(&self) -> io::Result<()> {
        let (generation, logged, file_len) = {
            let metadata = self.metadata.lock();
            if metadata.unsettled {
                drop(metadata);
                return self.save(Contents::default());
            }
            (metadata.superblock.generation, metadata.logged, metadata.space.file_len())
        };
        self.backing.sync()?;
        // From now on damage to this much of the log can be told from a torn end. The note is true
        // whenever it reaches the disk, so it needs no sync of its own.
        let mut metadata = self.metadata.lock();
        let superblock = &mut metadata.superblock;
        if superblock.generation == generation
            && superblock.synced_records < logged
            && !self.is_ephemeral()
            && !self.backing.sync_failed.load(Ordering::SeqCst)
        {
            (superblock.synced_records, superblock.file_len) = (logged, file_len);
            self.backing.write(layout::SUPERBLOCK_AT, &superblock.to_bytes())?;
        }
        Ok(())
    }

    /// Reads through a mapping where that pays. This takes over the process's SIGBUS.
    pub fn map_reads(&self) {
        self.backing.open_window();
    }

    /// Lets other processes open the image. Nothing may be written afterwards.
    pub fn release(&self) {
        self.backing.unlock();
    }
}

/// What the drive kept in the current root or in a snapshot's.
pub struct Saved<'a> {
    image: &'a Image,
    root: catalog::Root,
}

impl Saved<'_> {
    pub fn format(&self) -> Format {
        self.root.format
    }

    pub fn state(&self) -> io::Result<Vec<u8>> {
        let read = |&piece| catalog::read_piece(&self.image.backing, piece, "the saved state");
        Ok(self.root.state.iter().map(read).collect::<io::Result<Vec<_>>>()?.concat())
    }

    pub fn flash(&self) -> impl Iterator<Item = io::Result<Vec<u8>>> {
        let read = |&piece| catalog::read_piece(&self.image.backing, piece, "the flash model");
        self.root.flash.iter().map(read)
    }

    /// Checks that no cluster has two uses within this root.
    pub fn check_map(&self) -> io::Result<()> {
        catalog::check_pieces(self.root.pieces(), self.image.metadata.lock().superblock.end())?;
        let entries = self.image.read_map(&self.root)?.into_iter();
        let data = entries.filter(|&entry| entry >= layout::FIRST_CLUSTER);
        let mut seen = space::ClusterSet::default();
        match self.root.pieces().map(|piece| piece.cluster).chain(data).find(|&at| !seen.insert(at))
        {
            Some(twice) => Err(damage(format!("cluster {twice} is used twice"))),
            None => Ok(()),
        }
    }
}

/// Tells damage from a failure of the host, and names the image.
pub fn explain(path: &Path) -> impl Fn(io::Error) -> Error {
    move |source| match source.kind() {
        ErrorKind::InvalidData => {
            Error::BadImage { path: path.into(), problem: format!("is damaged: {source}") }
        }
        _ => Error::File { path: path.into(), source },
    }
}

pub fn in_snapshot(name: &str, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("in snapshot {name:?}, {error}"))
}
