//! The reverse map, which gives the logical page that was last written to each flash page.
//!
//! The reverse map is not saved, and rebuilding it takes a second for a full drive. Only writes need it, so a
//! background thread can rebuild it after the drive has opened.

use std::sync::Arc;

use parking_lot::Mutex;

use super::table::{LEAF_ENTRIES, SparseTable};

struct BuildState {
    /// The forward map as it was loaded. `None` once the reverse map has been built.
    map: Option<SparseTable>,
    entries: Vec<u32>,
}

/// A handle with which any thread can build the reverse map. Only the first call of `run` does the work.
#[derive(Clone)]
pub struct ReverseMapBuilder(Arc<Mutex<BuildState>>);

/// Asks Linux for huge pages. Without them, filling a large table in random order spends most of its time on page
/// faults and TLB misses.
#[expect(unsafe_code)]
fn prefer_huge_pages(table: &mut [u32]) {
    let skipped = table.as_ptr().align_offset(rustix::param::page_size());
    if let Some(table) = table.get_mut(skipped..) {
        // SAFETY: the range lies within `table`, and MADV_HUGEPAGE does not change the contents of memory.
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
        // The stores do not depend on each other, so their cache misses overlap.
        map.iter().for_each(|(logical, entry)| entries[entry as usize - 1] = logical);
    }
}

pub struct ReverseMap {
    /// Indexed by flash page. The host machine allocates this memory only as it is written.
    entries: Vec<u32>,
    builder: Option<ReverseMapBuilder>,
}

impl ReverseMap {
    pub fn empty(pages: usize) -> Self {
        Self { entries: vec![0; pages], builder: None }
    }

    /// Prepares to build the reverse of `map`, which must refer only to flash pages below `pages`.
    pub fn from_map(map: &SparseTable, pages: usize) -> Self {
        let state = BuildState { map: Some(map.copy_on_write()), entries: vec![0; pages] };
        Self { entries: Vec::new(), builder: Some(ReverseMapBuilder(Arc::new(state.into()))) }
    }

    pub fn builder(&self) -> Option<ReverseMapBuilder> {
        self.builder.clone()
    }

    /// Returns the entries. First builds them, or waits for the thread that is building them.
    #[inline]
    pub fn entries_mut(&mut self) -> &mut [u32] {
        if let Some(builder) = self.builder.take() {
            builder.run();
            self.entries = std::mem::take(&mut builder.0.lock().entries);
        }
        &mut self.entries
    }
}
