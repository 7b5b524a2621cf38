//! Bit sets of clusters, and of the pages or slices in a cluster.

use std::collections::HashMap;
use std::ops::Range;

use crate::scsi::field::{is_zero, low32};

/// A bit for each page, or each slice, of a cluster.
pub type ClusterMask = u64;

/// A mask in which exactly `bits` are set.
pub fn mask(bits: Range<u32>) -> ClusterMask {
    let below = |bit| !ClusterMask::MAX.checked_shl(bit).unwrap_or(0);
    below(bits.end) & !below(bits.start)
}

/// The ranges of consecutive bits that are set, in ascending order.
pub fn runs(mut remaining: ClusterMask) -> impl Iterator<Item = Range<u32>> {
    std::iter::from_fn(move || {
        let start = Some(remaining.trailing_zeros()).filter(|_| remaining != 0)?;
        let run = start..start + (remaining >> start).trailing_ones();
        remaining &= !mask(run.clone());
        Some(run)
    })
}

/// Splits `bytes` into chunks of `step` bytes, and returns the ranges of consecutive chunks that are not all zeros.
pub fn nonzero_runs(bytes: &[u8], step: usize) -> Vec<Range<usize>> {
    let mut runs: Vec<Range<usize>> = Vec::new();
    for (index, chunk) in bytes.chunks(step).enumerate().filter(|(_, chunk)| !is_zero(chunk)) {
        let start = index * step;
        match runs.last_mut() {
            Some(run) if run.end == start => run.end += chunk.len(),
            _ => runs.push(start..start + chunk.len()),
        }
    }
    runs
}

/// A set of cluster numbers, with one bit for each.
#[derive(Clone, Debug, Default)]
pub struct ClusterSet(Vec<u64>);

impl ClusterSet {
    pub fn contains(&self, cluster: u32) -> bool {
        self.0.get(cluster as usize / 64).is_some_and(|word| word >> (cluster % 64) & 1 != 0)
    }

    /// Adds `cluster`, and returns whether it was not in the set before.
    #[inline]
    pub fn insert(&mut self, cluster: u32) -> bool {
        let (word, bit) = (cluster as usize / 64, 1 << (cluster % 64));
        if word >= self.0.len() {
            self.0.resize(word + 1, 0);
        }
        let old = self.0[word];
        self.0[word] = old | bit;
        old & bit == 0
    }

    pub fn remove(&mut self, cluster: u32) {
        if let Some(word) = self.0.get_mut(cluster as usize / 64) {
            *word &= !(1 << (cluster % 64));
        }
    }

    pub fn extend(&mut self, clusters: impl IntoIterator<Item = u32>) {
        for cluster in clusters {
            self.insert(cluster);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> {
        let words =
            self.0.iter().enumerate().map(|(index, &word)| (low32(index as u64 * 64), word));
        words.flat_map(|(first, word)| runs(word).flatten().map(move |bit| first + bit))
    }
}

/// A set of pages of the file. Most clusters are in the set with all their pages, and then take only two bits.
#[derive(Clone, Debug, Default)]
pub struct PageSet {
    clusters: ClusterSet,
    /// The clusters that have all their pages in the set.
    full: ClusterSet,
    /// The pages of each cluster that is only partly in the set.
    partial: HashMap<u32, ClusterMask>,
}

impl PageSet {
    #[inline]
    pub fn pages(&self, cluster: u32) -> ClusterMask {
        if self.full.contains(cluster) {
            ClusterMask::MAX
        } else if self.clusters.contains(cluster) {
            self.partial[&cluster]
        } else {
            0
        }
    }

    #[inline]
    pub fn insert(&mut self, cluster: u32, pages: ClusterMask) {
        let pages = if pages == ClusterMask::MAX { pages } else { self.pages(cluster) | pages };
        let is_new = self.clusters.insert(cluster);
        if pages != ClusterMask::MAX {
            self.partial.insert(cluster, pages);
        } else if self.full.insert(cluster) && !is_new {
            self.partial.remove(&cluster);
        }
    }

    /// Adds all pages of `other`.
    pub fn add(&mut self, other: &Self) {
        other.clusters.iter().for_each(|cluster| self.insert(cluster, other.pages(cluster)));
    }

    /// The clusters that have any page in the set.
    pub fn clusters(&self) -> &ClusterSet {
        &self.clusters
    }
}
