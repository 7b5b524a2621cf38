//! A large table that takes memory only where it is written, and is copied in a moment.

use std::sync::Arc;

/// The entries in a chunk, which fills one part of the saved form.
pub const CHUNK: usize = 1 << 16;
/// Chunks are made of leaves, so that scattered writes cost little memory.
const LEAF: usize = 1 << 10;

/// Every entry starts as zero. A clone shares all leaves until one side writes.
#[derive(Clone, Default)]
pub struct Table(Vec<Option<Arc<[u32; LEAF]>>>);

impl Table {
    pub fn get(&self, index: u32) -> u32 {
        let leaf = self.0.get(index as usize / LEAF).and_then(Option::as_ref);
        leaf.map_or(0, |leaf| leaf[index as usize % LEAF])
    }

    pub fn entry(&mut self, index: u32) -> &mut u32 {
        let leaf = index as usize / LEAF;
        if leaf >= self.0.len() {
            self.0.resize(leaf + 1, None);
        }
        &mut Arc::make_mut(self.0[leaf].get_or_insert_with(|| Arc::new([0; LEAF])))
            [index as usize % LEAF]
    }

    /// The first index from `index` on that may hold something.
    pub fn skip_zeros(&self, index: u32) -> u32 {
        let mut leaves = self.0.iter().enumerate().skip(index as usize / LEAF);
        let start = leaves.find(|(_, leaf)| leaf.is_some()).map(|(at, _)| at * LEAF);
        start.and_then(|start| u32::try_from(start).ok()).unwrap_or(u32::MAX).max(index)
    }

    /// Chunk number `chunk` in its saved form: big-endian, without the zeros at its end.
    pub fn save_chunk(&self, chunk: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        for (at, leaf) in self.0.iter().skip(chunk * CHUNK / LEAF).take(CHUNK / LEAF).enumerate() {
            if let Some(leaf) = leaf.as_ref().filter(|leaf| leaf.iter().any(|&entry| entry != 0)) {
                bytes.resize(at * LEAF * 4, 0);
                bytes.extend_from_slice(leaf.map(u32::to_be_bytes).as_flattened());
            }
        }
        bytes
    }

    /// Adds the next chunk from its saved form.
    pub fn load_chunk(&mut self, bytes: &[u8]) {
        let end = self.0.len() + CHUNK / LEAF;
        for part in bytes.as_chunks().0.chunks(LEAF) {
            let mut leaf = [0; LEAF];
            leaf.iter_mut().zip(part).for_each(|(entry, word)| *entry = u32::from_be_bytes(*word));
            self.0.push(leaf.iter().any(|&entry| entry != 0).then(|| Arc::new(leaf)));
        }
        self.0.resize(end, None);
    }

    /// The entries that are not zero, with their indexes.
    pub fn iter(&self) -> impl Iterator<Item = (u32, u32)> {
        let leaves = (0..).step_by(LEAF).zip(&self.0);
        let leaves = leaves.filter_map(|(start, leaf)| Some((start, leaf.as_deref()?)));
        leaves
            .flat_map(|(start, leaf)| (start..).zip(leaf.iter().copied()))
            .filter(|(_, entry)| *entry != 0)
    }
}
