//! Creating, opening and closing images. Opening validates the image before it changes anything.
//!
//! "Opening and closing" in [`super::durability`] gives the reasons for the steps.

use std::io::{self, ErrorKind};
use std::path::Path;

use parking_lot::{Mutex, RwLock};

use super::durability::commit::{Metadata, StateUpdate};
use super::durability::replay::LogReplay;
use super::file::image_file::{ImageFile, OpenMode};
use super::format::block_format::Format;
use super::format::catalog::{Catalog, Snapshot};
use super::format::head::{Head, HeadPages, Superblock};
use super::format::layout::{
    CLUSTER, CLUSTER_LIMIT, FIRST_CLUSTER, VERSION, cluster_offset, damage_error, is_damage,
};
use super::format::piece::PieceReader;
use super::format::root::Root;
use super::map::block_map::BlockMap;
use super::map::changes::MapChanges;
use super::space::allocator::ClusterAllocator;
use super::space::usage::{check_no_overlap, pieces_of_root};
use super::{Image, to_image_error};
use crate::error::{AtPath, Error, Result};
use crate::scsi::field::low32;
use crate::scsi::protection::ProtectionType;

/// Stands in for the format of a current root that is damaged.
const PLACEHOLDER_FORMAT: Format = Format { block_length: 512, protection: ProtectionType::Type0 };

impl Image {
    /// Creates an image in `file`, which must be empty. `capacity` is in bytes of user data.
    pub fn create(
        file: std::fs::File,
        path: &Path,
        access: OpenMode,
        capacity: u64,
        format: Format,
        contents: StateUpdate,
    ) -> Result<Self> {
        let file = ImageFile::new(file, path, access)?;
        let head = Head { version: VERSION, capacity, superblock: Superblock::default() };
        let (map, space) =
            (BlockMap::erased(format, &[], capacity), ClusterAllocator::new(&file, FIRST_CLUSTER));
        let mut metadata = Metadata::new(head, Root::empty(format), space, MapChanges::default());
        metadata.checkpoint(&file, &map, contents).at(path)?;
        Ok(Self::from_parts(path, file, map, metadata, Vec::new()))
    }

    /// Opens an image, and fails if its head or its current root is damaged. Call [`Image::recover`] before any use
    /// of the blocks.
    pub fn open(path: &Path, access: OpenMode) -> Result<Self> {
        let image = Self::open_damaged(path, access)?;
        let head = image.head_damage.as_ref().map_or(Ok(()), |problem| Err(damage_error(problem)));
        head.map_err(to_image_error(path)).and_then(|()| image.check_current_root()).map(|()| image)
    }

    /// Opens an image even if its current root or one copy of its head is damaged, so that its snapshots can be
    /// used.
    pub fn open_damaged(path: &Path, access: OpenMode) -> Result<Self> {
        let file = ImageFile::open(path, access)?;
        let (mut head, mut head_damage) = read_head(&file, path)?;
        // Read-only access drops the page cache too, because `sassd check` must examine what is on the disk. Version
        // 1 does not record whether it was closed cleanly.
        let may_have_lost_writes =
            head.superblock.is_open || (access == OpenMode::Exclusive && head.version < VERSION);
        if access == OpenMode::Exclusive || (access == OpenMode::ReadOnly && may_have_lost_writes) {
            file.drop_cache_if_stale(may_have_lost_writes).at(path)?;
            (head, head_damage) = read_head(&file, path)?;
        }
        let reader = PieceReader::new(&file, head.superblock.cluster_count());
        let catalog = Catalog::read(reader, &head.superblock).map_err(to_image_error(path))?;
        if head.superblock.current.is_empty() {
            head.superblock.current = catalog.current;
        }
        let (map, metadata) = match load_current(reader, &head) {
            Err(error) if is_damage(&error) => {
                let (map, metadata) = without_current(&file, head).at(path)?;
                (map, Metadata { damage: Some(error.to_string()), ..metadata })
            }
            loaded => loaded.at(path)?,
        };
        Ok(Self { head_damage, ..Self::from_parts(path, file, map, metadata, catalog.snapshots) })
    }

    fn from_parts(
        path: &Path,
        file: ImageFile,
        mut map: BlockMap,
        metadata: Metadata,
        snapshots: Vec<Snapshot>,
    ) -> Self {
        map.mark_shared(|cluster| metadata.space.is_shared(cluster));
        Self {
            path: path.into(),
            file,
            capacity: metadata.head.capacity,
            opened_version: metadata.head.version,
            head_damage: None,
            medium_number: metadata.head.superblock.medium_number.into(),
            map: RwLock::new(map),
            journal_lock: Mutex::new(()),
            metadata: Mutex::new(metadata),
            snapshots: Mutex::new(snapshots),
        }
    }

    /// Fails if the current root is damaged.
    pub fn check_current_root(&self) -> Result<()> {
        self.metadata.lock().check_current_root().map_err(to_image_error(&self.path))
    }

    /// Cleans up after a crash, if there was one, and upgrades an image of an older version.
    pub fn recover(&self) -> Result<()> {
        self.prepare_for_changes()?;
        self.replay_journal().map_err(to_image_error(&self.path))?;
        self.finish_upgrade();
        Ok(())
    }

    /// The part of [`Image::recover`] that deleting a snapshot and reverting need. It works on a full disk.
    pub fn prepare_for_changes(&self) -> Result<()> {
        self.try_prepare_for_changes().map_err(to_image_error(&self.path))
    }

    fn try_prepare_for_changes(&self) -> io::Result<()> {
        let (file, mut metadata) = (&self.file, self.metadata.lock());
        if metadata.space.file_len() > file.len()? {
            file.set_len(metadata.space.file_len())?;
        }
        if file.is_ephemeral() {
            return Ok(());
        }
        // An old record behind a gap in the log would become valid again once new records filled the gap.
        let remaining = metadata.changes.log.remaining_range();
        if !remaining.is_empty() && metadata.damage.is_none() {
            file.punch_hole(remaining.start, remaining.end - remaining.start)?;
        }
        let superblock = metadata.head.superblock;
        metadata.switch_superblock(file, Superblock { is_open: true, ..superblock })?;
        drop(metadata);
        self.upgrade_head()?;
        // On a full disk the log may have to stay unconfirmed. The sweep, which frees unused space, then keeps the
        // pages that a crash would need.
        let _ = self.confirm();
        self.sweep(superblock.needs_full_sweep)
    }

    /// Marks the image as closed, and lets other processes open it. Nothing may be written afterwards.
    pub fn close(&self) {
        let mut metadata = self.metadata.lock();
        if metadata.head.superblock.is_open
            && self.file.writeback.check_repaired().is_ok()
            && !metadata.is_superblock_uncertain
        {
            // If this fails, the only effect is that the next open is slower.
            let _ = metadata
                .write_superblock_unsynced(&self.file, |superblock| superblock.is_open = false);
        }
        self.file.unlock();
    }
}

/// Reads and validates the head. Also describes a bad copy of the header or the superblock, if there is one.
fn read_head(file: &ImageFile, path: &Path) -> Result<(Head, Option<String>)> {
    let bad_image = |problem| Error::BadImage { path: path.into(), problem };
    let (pages, len) = (HeadPages::read(file).at(path)?, file.len().at(path)?);
    let check_len = |len: u64, needed: u64| match len < needed {
        true => {
            Err(bad_image(format!("is truncated: it has {len} bytes, but needs at least {needed}")))
        }
        false => Ok(()),
    };
    if pages.has_magic() && len < super::format::layout::SECTOR as u64 {
        return Err(bad_image("is truncated: its header is incomplete".into()));
    }
    let (version, capacity) = pages.header().map_err(bad_image)?;
    check_len(len, cluster_offset(FIRST_CLUSTER))?;
    let superblock = pages.superblock(version);
    let superblock = superblock
        .ok_or_else(|| to_image_error(path)(damage_error("its superblock fails its checksum")))?;
    check_len(
        if superblock.truncated_len == 0 { len } else { superblock.truncated_len },
        superblock.file_len,
    )?;
    if len > cluster_offset(CLUSTER_LIMIT) {
        return Err(io::Error::from(ErrorKind::FileTooLarge)).at(path);
    }
    Ok((Head { version, capacity, superblock }, pages.damage(version)))
}

/// Loads the current root, and replays the log onto its block map.
fn load_current(reader: PieceReader, head: &Head) -> io::Result<(BlockMap, Metadata)> {
    let (file, top) = (reader.file, head.superblock.current);
    let root = Root::read(reader, top, head.capacity)?;
    let map = root.read_map(reader, head.capacity)?;
    let mut replay = LogReplay::new(file, &map, &head.superblock);
    replay.run()?;
    let changes = replay.changes;
    check_no_overlap(&pieces_of_root(reader, &root, top)?, &map, changes.log.clusters())?;
    let end = clusters_in_use(file, Some((&map, &changes)))?;
    Ok((map, Metadata::new(*head, root, ClusterAllocator::new(file, end), changes)))
}

/// An empty block map and metadata, for an image whose current root is damaged.
fn without_current(file: &ImageFile, head: Head) -> io::Result<(BlockMap, Metadata)> {
    let space = ClusterAllocator::new(file, clusters_in_use(file, None)?);
    let metadata =
        Metadata::new(head, Root::empty(PLACEHOLDER_FORMAT), space, MapChanges::default());
    Ok((BlockMap::erased(PLACEHOLDER_FORMAT, &[], head.capacity), metadata))
}

/// The number of clusters that the file must have. The `current` root may refer to clusters past the end of the
/// file, because a power loss can keep a log record and lose the growth of the file that came before the record.
pub fn clusters_in_use(
    file: &ImageFile,
    current: Option<(&BlockMap, &MapChanges)>,
) -> io::Result<u32> {
    let mut end = low32(file.len()?.div_ceil(CLUSTER)).max(FIRST_CLUSTER);
    if let Some((map, changes)) = current {
        map.for_each_stored_layer(|_, layer| end = end.max(layer.source + 1));
        let referenced =
            changes.displaced.clusters().iter().chain(changes.log.clusters().iter().copied());
        end = referenced.map(|cluster| cluster + 1).fold(end, u32::max);
    }
    Ok(end)
}
