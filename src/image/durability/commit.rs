//! Changing the metadata so that a crash or a failure at any moment leaves the old or the new.

use std::io;

use super::transaction::Transaction;
use crate::image::file::backing::Backing;
use crate::image::format::head::{Head, Superblock};
use crate::image::format::layout::{JOURNAL_AT, LOG_AT, damage};
use crate::image::format::map_log::Record;
use crate::image::format::piece::{MetadataKind, PieceReader};
use crate::image::format::root::{Root, encode_flash_leaf, encode_map_leaf};
use crate::image::format::table::{KeyedLeaf, Table};
use crate::image::map::block_map::BlockMap;
use crate::image::map::changes::MapChanges;
use crate::image::space::allocator::ClusterAllocator;

/// What the drive keeps in an image beside its blocks. The image does not look inside.
#[derive(Default)]
pub struct Contents<'a> {
    /// The saved state, or `None` to keep what is there.
    pub state: Option<Vec<u8>>,
    /// The leaves of the flash model that have changed, in the order of their keys.
    pub flash: Option<Box<dyn Iterator<Item = KeyedLeaf> + 'a>>,
}

pub struct Metadata {
    pub head: Head,
    /// The current root as of the last commit.
    pub root: Root,
    /// What is wrong with the current root. Until a revert replaces it, it has no blocks.
    pub damage: Option<String>,
    pub space: ClusterAllocator,
    pub changes: MapChanges,
    /// The disk may hold the superblock of a change that has failed, so nothing that it leads to may
    /// be given back.
    pub is_superblock_uncertain: bool,
    /// A cluster whose disk space is kept for the next commit.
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

    pub fn reader<'a>(&self, backing: &'a Backing) -> PieceReader<'a> {
        PieceReader::new(backing, self.space.end())
    }

    pub fn check_current(&self) -> io::Result<()> {
        self.damage.as_ref().map_or(Ok(()), |problem| Err(damage(problem)))
    }

    /// Logs a change to the map, then makes it.
    pub fn log_and_apply(
        &mut self,
        backing: &Backing,
        map: &BlockMap,
        record: &Record,
    ) -> io::Result<()> {
        let position = self.append_to_log(backing, map, record)?;
        self.changes.apply(map, record, position, !backing.is_ephemeral());
        Ok(())
    }

    /// Writes a record, and returns its position.
    pub fn append_to_log(
        &mut self,
        backing: &Backing,
        map: &BlockMap,
        record: &Record,
    ) -> io::Result<u64> {
        if backing.is_ephemeral() {
            return Ok(0);
        }
        self.make_room_in_log(backing, map)?;
        self.changes.log.append(backing, record, self.head.superblock.generation)
    }

    fn make_room_in_log(&mut self, backing: &Backing, map: &BlockMap) -> io::Result<()> {
        if self.changes.log.is_full() {
            self.checkpoint(backing, map, Contents::default())?;
        } else if self.changes.log.needs_cluster() {
            let cluster = self.space.allocate(backing)?;
            let (link, generation) = (Record::Link(cluster), self.head.superblock.generation);
            let linked = self.changes.log.append(backing, &link, generation);
            linked.inspect_err(|_| drop(self.space.release_clusters(backing, vec![cluster])))?;
        }
        Ok(())
    }

    /// Commits the map and `contents`, which empties the log.
    pub fn checkpoint(
        &mut self,
        backing: &Backing,
        map: &BlockMap,
        contents: Contents,
    ) -> io::Result<()> {
        self.checkpoint_with(backing, map, contents, |_, _, _| Ok(()))
    }

    /// The same, in one step with whatever `more` does to the new root and superblock.
    pub fn checkpoint_with(
        &mut self,
        backing: &Backing,
        map: &BlockMap,
        contents: Contents,
        extra_changes: impl FnOnce(&mut Transaction, &mut Root, &mut Superblock) -> io::Result<()>,
    ) -> io::Result<()> {
        self.check_current()?;
        if let Some(cluster) = self.reserved_cluster.take() {
            self.space.release_clusters(backing, vec![cluster])?;
            self.space.sync(backing)?;
        }
        let changed = self.changes.dirty_leaves.clone();
        self.commit(backing, map, |transaction, root, next| {
            match root.map {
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

    /// Lets `change` make a new current root and superblock, and switches the image to them. What
    /// has happened to `map` is in that root, or goes.
    pub fn commit(
        &mut self,
        backing: &Backing,
        map: &BlockMap,
        change: impl FnOnce(&mut Transaction, &mut Root, &mut Superblock) -> io::Result<()>,
    ) -> io::Result<()> {
        backing.ledger.check_repaired()?;
        let (mut root, mut next) = (self.root.clone(), self.head.superblock);
        let mut transaction = Transaction::new(backing, &mut self.space);
        if let Err(error) =
            change(&mut transaction, &mut root, &mut next).and_then(|()| transaction.sync())
        {
            transaction.abort();
            return Err(error);
        }
        let Transaction { stored, replaced, .. } = transaction;
        next.file_len = self.space.file_len();
        self.switch_root(backing, map, root, next)?;
        // The commit stands even if this fails; the next sweep gives the space back.
        let _ = self.space.replace_pieces(backing, &stored, &replaced);
        Ok(())
    }

    /// Switches to a superblock with another current root, which starts a new log.
    pub fn switch_root(
        &mut self,
        backing: &Backing,
        map: &BlockMap,
        root: Root,
        next: Superblock,
    ) -> io::Result<()> {
        let generation = next.generation.wrapping_add(1);
        self.switch_superblock(backing, Superblock { generation, confirmed: 0, ..next })?;
        (self.root, self.damage) = (root, None);
        self.changes.confirm(map, u64::MAX);
        let log = std::mem::take(&mut self.changes).log;
        if log.position() > 0 && !backing.is_ephemeral() {
            // Its records are void anyway.
            let _ = backing.punch(LOG_AT, JOURNAL_AT - LOG_AT);
            let _ = self.space.release_clusters(backing, log.clusters().into());
        }
        Ok(())
    }

    /// Puts a superblock on disk. If that fails it puts the old one back, so that what the process
    /// goes on with is what the next would find.
    pub fn switch_superblock(&mut self, backing: &Backing, next: Superblock) -> io::Result<()> {
        let old = self.head.superblock;
        let mut write_and_sync = |superblock| {
            let (since, sequence) =
                (backing.ledger.error_sequence(), self.head.superblock.sequence);
            self.head.superblock = Superblock { sequence, ..superblock };
            self.head.write(backing).and_then(|()| backing.sync(since))
        };
        let switched = write_and_sync(next);
        self.is_superblock_uncertain = switched.is_err() && write_and_sync(old).is_err();
        switched
    }

    /// Writes something in the superblock that is true whenever it reaches the disk.
    pub fn write_superblock_unsynced(
        &mut self,
        backing: &Backing,
        change: impl FnOnce(&mut Superblock),
    ) -> io::Result<()> {
        let mut head = self.head;
        change(&mut head.superblock);
        let written = head.write(backing);
        self.head.superblock.sequence = head.superblock.sequence;
        written.map(|()| self.head = head)
    }
}

pub fn store_contents(
    transaction: &mut Transaction,
    root: &mut Root,
    contents: Contents,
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
