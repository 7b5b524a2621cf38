//! A large table that takes memory only where it is written, and knows what has changed in it.

use std::sync::Arc;

use crate::scsi::field::low32;

/// The entries in a leaf. Scattered writes cost little memory, and little to save.
pub const LEAF_ENTRIES: usize = 1 << 10;

type TableLeaf = Arc<[u32; LEAF_ENTRIES]>;

#[derive(Clone, Default)]
struct LeafSlot {
    /// A save shares it until the table next writes.
    leaf: Option<TableLeaf>,
    is_changed: bool,
}

/// Every entry starts as zero.
#[derive(Default)]
pub struct SparseTable {
    slots: Vec<LeafSlot>,
    /// The slots that have changed since the last call of [`SparseTable::changed_leaves`].
    changed: Vec<usize>,
    /// Those that it has given out, and that are not known to be saved.
    saving: Vec<usize>,
}

impl SparseTable {
    pub fn get(&self, index: u32) -> u32 {
        let leaf =
            self.slots.get(index as usize / LEAF_ENTRIES).and_then(|slot| slot.leaf.as_ref());
        leaf.map_or(0, |leaf| leaf[index as usize % LEAF_ENTRIES])
    }

    pub fn entry(&mut self, index: u32) -> &mut u32 {
        let leaf = self
            .leaf_mut(index as usize / LEAF_ENTRIES)
            .get_or_insert_with(|| Arc::new([0; LEAF_ENTRIES]));
        &mut Arc::make_mut(leaf)[index as usize % LEAF_ENTRIES]
    }

    fn leaf_mut(&mut self, leaf_index: usize) -> &mut Option<TableLeaf> {
        if leaf_index >= self.slots.len() {
            self.slots.resize(leaf_index + 1, LeafSlot::default());
        }
        if !std::mem::replace(&mut self.slots[leaf_index].is_changed, true) {
            self.changed.push(leaf_index);
        }
        &mut self.slots[leaf_index].leaf
    }

    /// A table with the same entries, which shares their memory until either changes.
    pub fn copy_on_write(&self) -> Self {
        Self { slots: self.slots.clone(), ..Self::default() }
    }

    pub fn clear(&mut self) {
        for leaf_index in 0..self.slots.len() {
            if self.slots[leaf_index].leaf.is_some() {
                *self.leaf_mut(leaf_index) = None;
            }
        }
    }

    /// The first index from `index` on that may hold something, or one from `end` on.
    pub fn skip_zeros(&self, mut index: u32, end: u32) -> u32 {
        let is_absent = |index: u32| {
            self.slots.get(index as usize / LEAF_ENTRIES).is_none_or(|slot| slot.leaf.is_none())
        };
        while index < end && is_absent(index) {
            index = (index | low32(LEAF_ENTRIES as u64 - 1)).saturating_add(1);
        }
        index
    }

    /// The leaves that have changed since [`SparseTable::on_saved`], in order, with their entries big-endian.
    /// The bytes are made as they are asked for, while the table goes on.
    pub fn changed_leaves(&mut self) -> impl Iterator<Item = (usize, Vec<u8>)> + use<> {
        self.changed.iter().for_each(|&leaf_index| self.slots[leaf_index].is_changed = false);
        self.saving.append(&mut self.changed);
        self.saving.sort_unstable();
        self.saving.dedup();
        let leaves: Vec<_> = self
            .saving
            .iter()
            .map(|&leaf_index| (leaf_index, self.slots[leaf_index].leaf.clone()))
            .collect();
        let bytes = |leaf: TableLeaf| leaf.map(u32::to_be_bytes).as_flattened().to_vec();
        leaves
            .into_iter()
            .map(move |(leaf_index, leaf)| (leaf_index, leaf.map(bytes).unwrap_or_default()))
    }

    /// Hears that the latest changes are saved.
    pub fn on_saved(&mut self) {
        self.saving.clear();
    }

    /// Takes a leaf in its saved form, which may lack the zeros at its end, and returns it if it has anything.
    pub fn load(&mut self, leaf_index: usize, bytes: &[u8]) -> Option<&[u32; LEAF_ENTRIES]> {
        let mut leaf = [0; LEAF_ENTRIES];
        leaf.iter_mut()
            .zip(bytes.as_chunks().0)
            .for_each(|(entry, word)| *entry = u32::from_be_bytes(*word));
        if leaf == [0; LEAF_ENTRIES] {
            return None;
        }
        self.slots.resize(self.slots.len().max(leaf_index + 1), LeafSlot::default());
        Some(self.slots[leaf_index].leaf.insert(Arc::new(leaf)))
    }

    /// The leaves that are there, each with its first index.
    pub fn leaves(&self) -> impl Iterator<Item = (u32, &[u32; LEAF_ENTRIES])> {
        (0..)
            .step_by(LEAF_ENTRIES)
            .zip(&self.slots)
            .filter_map(|(start, slot)| Some((start, slot.leaf.as_deref()?)))
    }

    /// The entries that are not zero, with their indexes.
    pub fn iter(&self) -> impl Iterator<Item = (u32, u32)> {
        self.leaves()
            .flat_map(|(start, leaf)| (start..).zip(leaf.iter().copied()))
            .filter(|(_, entry)| *entry != 0)
    }
}
