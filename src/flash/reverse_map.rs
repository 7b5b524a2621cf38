//! Which logical page each flash page was last given. That follows from the map, but takes a second for a
//! full drive. Only writes need it, so it can be worked out after the drive has opened.

use std::sync::Arc;

use parking_lot::Mutex;

use super::table::{LEAF_ENTRIES, SparseTable};

struct BuildState {
    /// The map as it was loaded, until it has been gone through.
    map: Option<SparseTable>,
    entries: Vec<u32>,
}

/// The working out, which any thread may do.
#[derive(Clone)]
pub struct ReverseMapBuilder(Arc<Mutex<BuildState>>);

/// Filling a large table in no order is mostly the cost of finding its pages.
fn prefer_huge_pages(table: &mut [u32]) {
    let skipped = table.as_ptr().align_offset(rustix::param::page_size());
    if let Some(table) = table.get_mut(skipped..) {
        // SAFETY: the advice is about memory that is ours, and changes none of its bytes.
        unsafe {
            libc::madvise(table.as_mut_ptr().cast(), size_of_val(table), libc::MADV_HUGEPAGE)
        };
    }
}

impl ReverseMapBuilder {
    pub fn run(&self) {
        let BuildState { map, entries } = &mut *self.0.lock();
        let Some(map) = map.take() else { return };
        if map.leaves().count() * LEAF_ENTRIES > entries.len() / 4 {
            prefer_huge_pages(entries);
        }
        // No step waits for the one before, so the misses in the cache overlap.
        map.iter().for_each(|(logical, entry)| entries[entry as usize - 1] = logical);
    }
}

pub struct ReverseMap {
    /// The host commits its memory only as it is written.
    entries: Vec<u32>,
    builder: Option<ReverseMapBuilder>,
}

impl ReverseMap {
    pub fn empty(pages: usize) -> Self {
        Self { entries: vec![0; pages], builder: None }
    }

    /// Those in a map that names no page from `pages` on.
    pub fn from_map(map: &SparseTable, pages: usize) -> Self {
        let state = BuildState { map: Some(map.copy_on_write()), entries: vec![0; pages] };
        Self { entries: Vec::new(), builder: Some(ReverseMapBuilder(Arc::new(state.into()))) }
    }

    pub fn builder(&self) -> Option<ReverseMapBuilder> {
        self.builder.clone()
    }

    /// Waits for the survey, or does it.
    #[inline]
    pub fn entries_mut(&mut self) -> &mut [u32] {
        if let Some(builder) = self.builder.take() {
            builder.run();
            self.entries = std::mem::take(&mut builder.0.lock().entries);
        }
        &mut self.entries
    }
}
