//! A large table of `u32` that uses memory only for the parts that are written, and tracks which parts have changed.

use std::sync::Arc;

use crate::scsi::field::low32;

/// The number of entries in a leaf. Leaves are small, so that scattered writes need little memory and little to be
/// saved.
pub const LEAF_ENTRIES: usize = 1 << 10;

type TableLeaf = Arc<[u32; LEAF_ENTRIES]>;

#[derive(Clone, Default)]
struct LeafSlot {
    /// `None` means all zeros. A save in progress shares the leaf, so a write copies it first.
    leaf: Option<TableLeaf>,
    is_changed: bool,
}

/// Every entry starts as zero.
#[derive(Default)]
pub struct SparseTable {
    slots: Vec<LeafSlot>,
    /// The slots that have changed since the last call of [`SparseTable::begin_save`].
    changed: Vec<usize>,
    /// The slots that [`SparseTable::begin_save`] has returned, and that are not known to be saved yet.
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

    /// Returns a leaf for writing, and marks it as changed.
    fn leaf_mut(&mut self, leaf_index: usize) -> &mut Option<TableLeaf> {
        if leaf_index >= self.slots.len() {
            self.slots.resize(leaf_index + 1, LeafSlot::default());
        }
        if !std::mem::replace(&mut self.slots[leaf_index].is_changed, true) {
            self.changed.push(leaf_index);
        }
        &mut self.slots[leaf_index].leaf
    }

    /// Returns a table with the same entries. The two tables share each leaf until one of them changes it.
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

    /// Skips the missing leaves from `index` on. Returns the first index that may be nonzero, or a value of at least
    /// `end`.
    pub fn skip_zeros(&self, mut index: u32, end: u32) -> u32 {
        let is_absent = |index: u32| {
            self.slots.get(index as usize / LEAF_ENTRIES).is_none_or(|slot| slot.leaf.is_none())
        };
        while index < end && is_absent(index) {
            index = (index | low32(LEAF_ENTRIES as u64 - 1)).saturating_add(1);
        }
        index
    }

    /// The index and the saved form of each leaf that has changed since [`SparseTable::on_saved`], in order. The
    /// iterator encodes the leaves lazily, and the table may change meanwhile.
    pub fn begin_save(&mut self) -> impl Iterator<Item = (usize, Vec<u8>)> + use<> {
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

    /// Records that the leaves from the last [`SparseTable::begin_save`] are saved.
    pub fn on_saved(&mut self) {
        self.saving.clear();
    }

    /// Loads a leaf from its saved form, which may omit trailing zeros. Returns the leaf, unless it is all zeros.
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

    /// The leaves that exist, each with the index of its first entry.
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
