//! Making and opening images. Opening checks everything before it changes anything.

use std::io::{self, ErrorKind};
use std::path::Path;

use parking_lot::{Mutex, RwLock};

use super::backing::{Access, Backing, Wait};
use super::catalog::{self, Catalog, Root, damage};
use super::layout::{self, CLUSTER, FIRST_CLUSTER, Format, LOG_AT, LogRecord, SECTOR, Superblock};
use super::map::Map;
use super::metadata::{Contents, Metadata};
use super::space::{ClusterSet, Space};
use super::{Image, explain};
use crate::error::{AtPath, Error, Result};
use crate::scsi::field::{low32, size};

impl Image {
    /// Makes an image in `file`, which is empty.
    pub fn create(
        file: std::fs::File,
        path: &Path,
        capacity: u64,
        format: Format,
        contents: Contents,
    ) -> Result<Self> {
        let backing = Backing::new(file, path, Access::Exclusive)?;
        let map = Map::erased(format, &[], capacity);
        let mut metadata = Metadata {
            superblock: Superblock::default(),
            catalog: Catalog::default(),
            root: Root::empty(format),
            space: Space::new(&backing, FIRST_CLUSTER),
            logged: 0,
            unsettled: false,
        };
        backing.write(0, &layout::header(capacity)).at(path)?;
        metadata.checkpoint(&backing, &map, contents).at(path)?;
        Ok(Self::assemble(path, backing, capacity, map, metadata))
    }

    /// Opens an image and checks its metadata. [`Image::recover`] must follow before any use of
    /// its blocks.
    pub fn open(path: &Path, access: Access) -> Result<Self> {
        let backing = Backing::open(path, access)?;
        let bad = |problem| Error::BadImage { path: path.into(), problem };
        let len = backing.len().at(path)?;
        let least = layout::offset_of(FIRST_CLUSTER);
        let truncated =
            |wanted| bad(format!("is truncated: it has {len} of at least {wanted} bytes"));

        let mut sector = [0; SECTOR];
        let header = &mut sector[..size(len).min(SECTOR)];
        backing.read_start(header).at(path)?;
        let capacity = layout::parse_header(header).map_err(bad)?;
        if len < least {
            return Err(truncated(least));
        }
        backing.read(layout::SUPERBLOCK_AT, &mut sector, Wait::Allowed).at(path)?;
        let superblock = Superblock::parse(&sector)
            .ok_or_else(|| bad("is damaged: its superblock fails its checksum".into()))?;
        if len < superblock.file_len {
            return Err(truncated(superblock.file_len));
        }
        let (map, metadata) = load(&backing, superblock, capacity, len).map_err(explain(path))?;
        Ok(Self::assemble(path, backing, capacity, map, metadata))
    }

    fn assemble(
        path: &Path,
        backing: Backing,
        capacity: u64,
        map: Map,
        metadata: Metadata,
    ) -> Self {
        Self {
            path: path.into(),
            backing,
            capacity,
            map: RwLock::new(map),
            metadata: Mutex::new(metadata),
            copying: std::array::from_fn(|_| Mutex::new(())),
            journal: Mutex::new(()),
        }
    }

    /// Tidies what a crash may have left: a torn log, data in free clusters, a journalled write.
    pub fn recover(&self) -> Result<()> {
        self.tidy().and_then(|()| self.replay_journal()).map_err(explain(&self.path))
    }

    fn tidy(&self) -> io::Result<()> {
        let (map, mut metadata) = (self.map.write(), self.metadata.lock());
        let file_len = metadata.space.file_len();
        if file_len > self.backing.len()? {
            self.backing.set_len(file_len)?;
        }
        if self.backing.is_ephemeral() {
            return Ok(());
        }
        // A record beyond a gap would come back to life once the gap was filled.
        let log_end = LOG_AT + metadata.logged * LogRecord::LEN;
        if log_end < layout::JOURNAL_AT {
            self.backing.punch(log_end, layout::JOURNAL_AT - log_end)?;
        }
        self.backing.sync()?;
        metadata.collect(&self.backing, &map)
    }
}

fn load(
    backing: &Backing,
    superblock: Superblock,
    capacity: u64,
    len: u64,
) -> io::Result<(Map, Metadata)> {
    if len > layout::offset_of(layout::CLUSTER_LIMIT) {
        return Err(ErrorKind::FileTooLarge.into());
    }
    let committed_end = superblock.end();
    let catalog: Catalog = catalog::read_json(backing, superblock.catalog, "the catalog")?;
    if catalog.snapshots.len() > super::MAX_SNAPSHOTS {
        return Err(damage("the catalog lists too many snapshots"));
    }
    let root = catalog::read_root(backing, catalog.current, capacity)?;
    catalog::check_pieces(root.pieces(), committed_end)?;
    let mut entries = catalog::read_map(backing, &root, capacity, committed_end)?;
    let logged = replay_log(backing, &superblock, &mut entries)?;
    let mut map = Map::new(root.format, &root.pattern, entries);

    // A power failure can keep a log record and lose the growth of the file that came before it.
    let end =
        map.clusters().map(|cluster| cluster + 1).fold(low32(len.div_ceil(CLUSTER)), u32::max);
    let space = Space::new(backing, end);
    let mut metadata = Metadata { superblock, catalog, root, space, logged, unsettled: false };
    // Ephemeral access changes no cluster, so a damaged snapshot need not keep it from the rest.
    if !backing.is_ephemeral() {
        metadata.pin_snapshots(backing, capacity)?;
    }
    map.mark_shared(&metadata.space);

    let mut seen = ClusterSet::default();
    if let Some(twice) = metadata.clusters().chain(map.clusters()).find(|&at| !seen.insert(at)) {
        return Err(damage(format!("cluster {twice} is used twice")));
    }
    Ok((map, metadata))
}

/// Applies the log up to its first bad record, and counts the good ones.
fn replay_log(backing: &Backing, superblock: &Superblock, entries: &mut [u32]) -> io::Result<u64> {
    let mut log = vec![0; size(layout::LOG_RECORDS * LogRecord::LEN)];
    backing.read(LOG_AT, &mut log, Wait::Allowed)?;
    let parse = |bytes| LogRecord::parse(bytes, superblock.generation);
    let mut logged = 0;
    for LogRecord { index, count, entry } in log.chunks(size(LogRecord::LEN)).map_while(parse) {
        let changed = entries.get_mut(index..index + count);
        changed
            .filter(|_| catalog::is_valid_entry(entry, layout::CLUSTER_LIMIT))
            .ok_or_else(|| damage(format!("log record {logged} is out of range")))?
            .fill(entry);
        logged += 1;
    }
    if logged < superblock.synced_records {
        return Err(damage(format!("log record {logged} fails its checksum")));
    }
    Ok(logged)
}
