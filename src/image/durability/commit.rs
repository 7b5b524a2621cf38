//! Changing the image's metadata: appending to the log, committing, and writing the superblock. See "Commit" in
//! [`super`].

use std::io;

use super::transaction::Transaction;
use crate::image::file::image_file::ImageFile;
use crate::image::format::head::{Head, Superblock};
use crate::image::format::layout::{JOURNAL_OFFSET, LOG_OFFSET, damage_error};
use crate::image::format::map_log::LogRecord;
use crate::image::format::piece::{MetadataKind, PieceReader};
use crate::image::format::root::{Root, encode_flash_leaf, encode_map_leaf};
use crate::image::format::table::{KeyedLeaf, Table};
use crate::image::map::block_map::BlockMap;
use crate::image::map::changes::MapChanges;
use crate::image::space::allocator::ClusterAllocator;

/// The drive's data that a commit stores beside the blocks. The image does not interpret this data.
#[derive(Default)]
pub struct StateUpdate<'a> {
    /// The drive's saved state, or `None` to keep the stored state.
    pub state: Option<Vec<u8>>,
    /// The leaves of the flash model that have changed, in the order of their keys.
    pub flash: Option<Box<dyn Iterator<Item = KeyedLeaf> + 'a>>,
}

/// The state that the image's metadata lock protects.
pub struct Metadata {
    /// The file's header and superblock.
    pub head: Head,
    /// The current root as of the last commit.
    pub root: Root,
    /// Why the current root could not be loaded, if it is damaged. The block map is then empty until a revert.
    pub damage: Option<String>,
    pub space: ClusterAllocator,
    pub changes: MapChanges,
    /// Writing a superblock failed, and so did restoring the old superblock. The disk may hold either of them, so
    /// nothing that either refers to may be freed.
    pub is_superblock_uncertain: bool,
    /// A cluster that an erase has filled in order to reserve disk space for the next commit.
    pub reserved_cluster: Option<u32>,
}

impl Metadata {
    pub fn new(head: Head, root: Root, space: ClusterAllocator, changes: MapChanges) -> Self {
        Self {
            head,
            root,
            damage: None,
            space,
            changes,
            is_superblock_uncertain: false,
            reserved_cluster: None,
        }
    }

    pub fn reader<'a>(&self, file: &'a ImageFile) -> PieceReader<'a> {
        PieceReader::new(file, self.space.end())
    }

    /// Fails if the current root is damaged.
    pub fn check_current_root(&self) -> io::Result<()> {
        self.damage.as_ref().map_or(Ok(()), |problem| Err(damage_error(problem)))
    }

    /// Appends `record` to the log, and then applies it to `map`.
    pub fn log_and_apply(
        &mut self,
        file: &ImageFile,
        map: &BlockMap,
        record: &LogRecord,
    ) -> io::Result<()> {
        let position = self.append_to_log(file, map, record)?;
        self.changes.apply(map, record, position, !file.is_ephemeral());
        Ok(())
    }

    /// Appends `record` to the log without applying it, and returns its position. An ephemeral image logs nothing,
    /// and returns 0. If the log is full, this commits `map` first.
    pub fn append_to_log(
        &mut self,
        file: &ImageFile,
        map: &BlockMap,
        record: &LogRecord,
    ) -> io::Result<u64> {
        if file.is_ephemeral() {
            return Ok(0);
        }
        self.make_room_in_log(file, map)?;
        self.changes.log.append(file, record, self.head.superblock.generation)
    }

    fn make_room_in_log(&mut self, file: &ImageFile, map: &BlockMap) -> io::Result<()> {
        if self.changes.log.is_full() {
            self.checkpoint(file, map, StateUpdate::default())?;
        } else if self.changes.log.needs_cluster() {
            let cluster = self.space.allocate(file)?;
            let (link, generation) = (LogRecord::Link(cluster), self.head.superblock.generation);
            let linked = self.changes.log.append(file, &link, generation);
            linked.inspect_err(|_| drop(self.space.release_clusters(file, vec![cluster])))?;
        }
        Ok(())
    }

    /// The ordinary commit: stores the changes to `map`, and `contents`, in a new current root. This empties the
    /// log.
    pub fn checkpoint(
        &mut self,
        file: &ImageFile,
        map: &BlockMap,
        contents: StateUpdate,
    ) -> io::Result<()> {
        self.checkpoint_with(file, map, contents, |_, _, _| Ok(()))
    }

    /// Like [`Self::checkpoint`]. `extra_changes` may edit the new root and superblock in the same commit.
    pub fn checkpoint_with(
        &mut self,
        file: &ImageFile,
        map: &BlockMap,
        contents: StateUpdate,
        extra_changes: impl FnOnce(&mut Transaction, &mut Root, &mut Superblock) -> io::Result<()>,
    ) -> io::Result<()> {
        self.check_current_root()?;
        if let Some(cluster) = self.reserved_cluster.take() {
            self.space.release_clusters(file, vec![cluster])?;
            self.space.sync(file)?;
        }
        let changed = self.changes.dirty_leaves.clone();
        self.commit(file, map, |transaction, root, next| {
            match root.map {
                // Format version 1 stored the map as a list. This converts it to a tree.
                Table::List(_) => transaction.store_map(map, root)?,
                Table::Tree(top) => {
                    let leaves = changed.into_iter().map(|key| encode_map_leaf(map, key));
                    root.map =
                        Table::Tree(transaction.update(top, MetadataKind::BlockMap, leaves)?);
                }
            }
            store_contents(transaction, root, contents)?;
            next.current = transaction.store_json(root, next.current, MetadataKind::Root)?;
            extra_changes(transaction, root, next)
        })
    }

    /// Calls `change` to store a new current root and edit the superblock, and then switches the image to both. The
    /// log is discarded, so any change to `map` that the new root does not include is lost.
    pub fn commit(
        &mut self,
        file: &ImageFile,
        map: &BlockMap,
        change: impl FnOnce(&mut Transaction, &mut Root, &mut Superblock) -> io::Result<()>,
    ) -> io::Result<()> {
        file.writeback.check_repaired()?;
        let (mut root, mut next) = (self.root.clone(), self.head.superblock);
        let mut transaction = Transaction::new(file, &mut self.space);
        if let Err(error) =
            change(&mut transaction, &mut root, &mut next).and_then(|()| transaction.sync())
        {
            transaction.abort();
            return Err(error);
        }
        let Transaction { stored, replaced, .. } = transaction;
        next.file_len = self.space.file_len();
        self.switch_root(file, map, root, next)?;
        // The commit has succeeded even if this fails. The next sweep then frees the space.
        let _ = self.space.replace_pieces(file, &stored, &replaced);
        Ok(())
    }

    /// Switches to the superblock `next`, whose current root is `root`, and starts an empty log.
    pub fn switch_root(
        &mut self,
        file: &ImageFile,
        map: &BlockMap,
        root: Root,
        next: Superblock,
    ) -> io::Result<()> {
        let generation = next.generation.wrapping_add(1);
        self.switch_superblock(file, Superblock { generation, confirmed: 0, ..next })?;
        (self.root, self.damage) = (root, None);
        self.changes.confirm(map, u64::MAX);
        let log = std::mem::take(&mut self.changes).log;
        if log.position() > 0 && !file.is_ephemeral() {
            // Errors do not matter here, because the new generation has invalidated the old records.
            let _ = file.punch_hole(LOG_OFFSET, JOURNAL_OFFSET - LOG_OFFSET);
            let _ = self.space.release_clusters(file, log.clusters().into());
        }
        Ok(())
    }

    /// Writes and syncs the superblock `next`. On failure, restores the old superblock, so that this process
    /// continues with the same state that the next process would find.
    pub fn switch_superblock(&mut self, file: &ImageFile, next: Superblock) -> io::Result<()> {
        let old = self.head.superblock;
        let mut write_and_sync = |superblock| {
            let (since, sequence) =
                (file.writeback.error_sequence(), self.head.superblock.sequence);
            self.head.superblock = Superblock { sequence, ..superblock };
            self.head.write(file).and_then(|()| file.sync(since))
        };
        let switched = write_and_sync(next);
        self.is_superblock_uncertain = switched.is_err() && write_and_sync(old).is_err();
        switched
    }

    /// Edits the superblock and writes it without a sync. The edit must be correct whenever it reaches the disk, and
    /// harmless if it never does.
    pub fn write_superblock_unsynced(
        &mut self,
        file: &ImageFile,
        change: impl FnOnce(&mut Superblock),
    ) -> io::Result<()> {
        let mut head = self.head;
        change(&mut head.superblock);
        let written = head.write(file);
        self.head.superblock.sequence = head.superblock.sequence;
        written.map(|()| self.head = head)
    }
}

/// Stores `contents`, and makes `root` refer to the new pieces.
pub fn store_contents(
    transaction: &mut Transaction,
    root: &mut Root,
    contents: StateUpdate,
) -> io::Result<()> {
    if let Some(state) = contents.state {
        root.state =
            Table::Tree(transaction.store_blob(&state, &root.state, MetadataKind::State)?);
    }
    if let Some(leaves) = contents.flash {
        let top = match root.flash {
            Table::List(_) => {
                transaction.store_flash(root.read_flash(transaction.reader()), &root.flash)?
            }
            Table::Tree(top) => top,
        };
        root.flash = Table::Tree(transaction.update(
            top,
            MetadataKind::Flash,
            leaves.map(encode_flash_leaf),
        )?);
    }
    Ok(())
}
