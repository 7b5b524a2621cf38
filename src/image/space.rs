//! Which clusters of the file are in use. None of this is saved: opening works it out.

use std::io;

use super::backing::Backing;
use super::layout::{CLUSTER, CLUSTER_LIMIT, FIRST_CLUSTER, offset_of};
use crate::scsi::field::low32;

/// The file grows by this many clusters at a time.
const GROWTH: u32 = 8;

#[derive(Clone, Debug, Default)]
pub struct ClusterSet(Vec<u64>);

impl ClusterSet {
    pub fn contains(&self, cluster: u32) -> bool {
        self.0.get(cluster as usize / 64).is_some_and(|word| word >> (cluster % 64) & 1 != 0)
    }

    /// Adds a cluster, and says whether it is new.
    pub fn insert(&mut self, cluster: u32) -> bool {
        let (word, new) = (cluster as usize / 64, !self.contains(cluster));
        self.0.resize(self.0.len().max(word + 1), 0);
        self.0[word] |= 1 << (cluster % 64);
        new
    }

    fn remove(&mut self, cluster: u32) {
        if let Some(word) = self.0.get_mut(cluster as usize / 64) {
            *word &= !(1 << (cluster % 64));
        }
    }

    pub fn extend(&mut self, clusters: impl IntoIterator<Item = u32>) {
        for cluster in clusters {
            self.insert(cluster);
        }
    }
}

/// Hands out clusters. A free cluster reads as zeros even after a power failure, which is what lets
/// a first write to it go ahead without a sync.
#[derive(Debug)]
pub struct Space {
    used: ClusterSet,
    /// The clusters of snapshots, which must not change.
    pub pinned: ClusterSet,
    /// Punched clusters, which become free at the next sync.
    cooling: Vec<u32>,
    /// No cluster below this one is ever changed.
    floor: u32,
    /// No cluster below this one is free.
    search_from: u32,
    /// The length of the file, in clusters.
    end: u32,
}

impl Space {
    /// Every cluster up to `end` counts as used until it is retired.
    pub fn new(backing: &Backing, end: u32) -> Self {
        let floor = low32(backing.frozen_len() / CLUSTER).max(FIRST_CLUSTER);
        let mut used = ClusterSet::default();
        used.extend(0..end);
        Self {
            used,
            pinned: ClusterSet::default(),
            cooling: Vec::new(),
            floor,
            search_from: end,
            end,
        }
    }

    pub fn file_len(&self) -> u64 {
        offset_of(self.end)
    }

    /// Whether a write must go to a copy of `cluster`.
    pub fn is_shared(&self, cluster: u32) -> bool {
        cluster < self.floor || self.pinned.contains(cluster)
    }

    pub fn allocate(&mut self, backing: &Backing) -> io::Result<u32> {
        let free = (self.search_from..CLUSTER_LIMIT - GROWTH).find(|&at| !self.used.contains(at));
        let cluster = free.ok_or(io::ErrorKind::FileTooLarge)?;
        if cluster >= self.end {
            backing.set_len(offset_of(cluster + GROWTH))?;
            self.end = cluster + GROWTH;
        }
        self.used.insert(cluster);
        self.search_from = cluster + 1;
        Ok(cluster)
    }

    /// Gives back clusters that nothing on disk refers to, unless they are shared.
    pub fn retire(&mut self, backing: &Backing, mut clusters: Vec<u32>) -> io::Result<()> {
        clusters.retain(|&cluster| !self.is_shared(cluster));
        clusters.sort_unstable();
        for run in clusters.chunk_by(|left, right| left + 1 == *right) {
            backing.punch(offset_of(run[0]), run.len() as u64 * CLUSTER)?;
            self.cooling.extend(run);
        }
        Ok(())
    }

    /// Retires every cluster that is neither `live` nor shared.
    pub fn sweep(&mut self, backing: &Backing, mut live: ClusterSet) -> io::Result<()> {
        live.extend(self.cooling.iter().copied());
        let dead =
            (self.floor..self.end).filter(|&at| self.used.contains(at) && !live.contains(at));
        self.retire(backing, dead.collect())
    }

    /// Syncs the file, which frees the clusters retired so far.
    pub fn sync(&mut self, backing: &Backing) -> io::Result<()> {
        backing.sync()?;
        for cluster in self.cooling.drain(..) {
            self.used.remove(cluster);
            self.search_from = self.search_from.min(cluster);
        }
        Ok(())
    }
}
