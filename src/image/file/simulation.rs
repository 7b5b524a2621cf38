//! For tests: a simulated host machine that can lose power and whose disk can fail. The real file acts as the page
//! cache, and the simulated disk is in memory.
//!
//! The simulation treats a page that cannot be written back as Linux does. It marks the page clean, reports the
//! error to one sync, and may drop the page at any later time. As on ext4, a page that failed to fill a hole is lost
//! again at each write-back, without an error, until the page has been dropped. `tests/socket/failing_disk.rs` tests
//! the same cases on the real kernel.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use fastrand::Rng;
use parking_lot::Mutex;
use rustix::fs::{SeekFrom, seek};

use crate::image::format::layout::{PAGE, SECTOR};
use crate::scsi::field::is_zero;

static MACHINES: Mutex<BTreeMap<PathBuf, Weak<SimulatedMachine>>> = Mutex::new(BTreeMap::new());

type PageBytes = [u8; 4096];
const ZEROS: PageBytes = [0; _];

/// The contents of the file, in the page cache or on the disk.
#[derive(Clone, Default)]
pub struct FileContent {
    len: u64,
    /// The pages that are not all zeros, by file offset.
    pages: BTreeMap<u64, Box<PageBytes>>,
}

impl FileContent {
    fn read(file: &File) -> Self {
        let mut content = Self { len: file.metadata().unwrap().len(), pages: BTreeMap::new() };
        data_pages(file, 0..content.len)
            .for_each(|page_offset| content.set(page_offset, &read_page(file, page_offset)));
        content
    }

    fn page(&self, page_offset: u64) -> &PageBytes {
        self.pages.get(&page_offset).map_or(&ZEROS, |page| page)
    }

    fn set(&mut self, page_offset: u64, page: &PageBytes) {
        match is_zero(page) {
            true => self.pages.remove(&page_offset),
            false => self.pages.insert(page_offset, Box::new(*page)),
        };
    }

    pub fn write_to(&self, path: &Path) {
        let file = File::create(path).unwrap();
        self.pages
            .iter()
            .for_each(|(&page_offset, page)| file.write_all_at(&page[..], page_offset).unwrap());
        file.set_len(self.len).unwrap();
    }
}

fn data_pages(file: &File, range: Range<u64>) -> impl Iterator<Item = u64> {
    let next = move |from| {
        seek(file, SeekFrom::Data(from)).ok().filter(|&page_offset| page_offset < range.end)
    };
    std::iter::successors(next(range.start), move |page_offset| next(page_offset + PAGE))
}

fn read_page(file: &File, page_offset: u64) -> PageBytes {
    let mut page = ZEROS;
    let _short_at_the_end = file.read_at(&mut page, page_offset).unwrap();
    page
}

/// What the file would contain after the process is killed, and after the host machine loses power.
pub struct CrashOutcome {
    pub after_kill: FileContent,
    pub after_power_loss: FileContent,
}

/// The probability of each kind of fault, from 0 to 1.
#[derive(Clone, Copy, Debug, Default)]
pub struct FaultRates {
    /// A page cannot be written back.
    pub writeback_error: f32,
    /// A call that changes the file fails at once with ENOSPC.
    pub no_space: f32,
    /// At a call, the page cache drops the pages that it could not write back.
    pub eviction: f32,
}

pub struct SimulatedMachine(Mutex<MachineState>);

struct MachineState {
    cache: File,
    disk: FileContent,
    /// Every version that each dirty page has had since it was last clean.
    dirty: BTreeMap<u64, Vec<PageBytes>>,
    /// Every length that the file has had since the last sync.
    lengths: Vec<u64>,
    /// The clean pages that the disk does not have.
    lost: Vec<u64>,
    /// The pages that failed to fill a hole, and have been in the cache ever since.
    silently_failing: BTreeSet<u64>,
    /// A write-back has failed, and no sync has returned the error yet.
    has_unreported_error: bool,
    rates: FaultRates,
    random: Rng,
    /// The number of calls before the simulation records a crash in `crash`.
    calls_until_crash: Option<usize>,
    crash: Option<CrashOutcome>,
    /// The number of calls so far. A call is one write, hole punch, change of length or sync.
    calls: usize,
    syncs: usize,
    /// The numbers of the syncs that fail to write any page, whatever the fault rates are.
    failing_syncs: Vec<usize>,
}

impl SimulatedMachine {
    /// Simulates the host machine for every image that is opened at `path`, as long as the result lives.
    pub fn install(path: &Path, seed: u64) -> Arc<Self> {
        let cache = File::options().read(true).write(true).open(path).unwrap();
        let machine = Arc::new(Self(Mutex::new(MachineState {
            disk: FileContent::read(&cache),
            cache,
            dirty: BTreeMap::new(),
            lengths: Vec::new(),
            lost: Vec::new(),
            silently_failing: BTreeSet::new(),
            has_unreported_error: false,
            rates: FaultRates::default(),
            random: Rng::with_seed(seed),
            calls_until_crash: None,
            crash: None,
            calls: 0,
            syncs: 0,
            failing_syncs: Vec::new(),
        })));
        MACHINES.lock().insert(path.into(), Arc::downgrade(&machine));
        machine
    }

    pub fn for_path(path: &Path) -> Option<Arc<Self>> {
        MACHINES.lock().get(path)?.upgrade()
    }

    pub fn set_fault_rates(&self, rates: FaultRates) {
        self.0.lock().rates = rates;
    }

    /// Makes these syncs fail, counting from 0 for the next.
    pub fn fail_syncs(&self, numbers: &[usize]) {
        let state = &mut *self.0.lock();
        state.failing_syncs = numbers.iter().map(|number| state.syncs + number).collect();
    }

    /// The number of calls so far, and how many of those calls were syncs.
    pub fn counts(&self) -> (usize, usize) {
        let state = self.0.lock();
        (state.calls, state.syncs)
    }

    /// Records what a crash would leave after this many more calls. The simulation then continues normally.
    pub fn crash_after(&self, calls: usize) {
        let mut state = self.0.lock();
        (state.calls_until_crash, state.crash) = (Some(calls), None);
    }

    /// The crash that [`Self::crash_after`] asked for, if there have been enough calls.
    pub fn take_crash(&self) -> Option<CrashOutcome> {
        let mut state = self.0.lock();
        state.calls_until_crash = None;
        state.crash.take()
    }

    pub fn crash_now(&self) -> CrashOutcome {
        self.0.lock().crash()
    }

    /// Drops the clean pages in `range` from the page cache, so that lost pages read as the disk has them.
    pub fn evict(&self, range: Range<u64>) {
        self.0.lock().evict(range);
    }

    /// Calls `change`, which changes up to `len` bytes of the file or its length, and marks the changed pages dirty.
    pub fn change(
        &self,
        offset: u64,
        len: u64,
        change: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let state = &mut *self.0.lock();
        state.run_background_work();
        if state.random.f32() < state.rates.no_space {
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
        change()?;
        state.lengths.push(state.cache.metadata().unwrap().len());
        // Skip the pages that were holes and still are holes.
        let range = offset / PAGE * PAGE..offset + len;
        let mut pages: BTreeSet<u64> = data_pages(&state.cache, range.clone()).collect();
        pages.extend(state.disk.pages.range(range.clone()).map(|(page_offset, _)| page_offset));
        pages.extend(state.dirty.range(range).map(|(page_offset, _)| page_offset));
        for page_offset in pages {
            let page = read_page(&state.cache, page_offset);
            state.lost.retain(|&lost| lost != page_offset);
            if page != *state.disk.page(page_offset) || state.dirty.contains_key(&page_offset) {
                state.dirty.entry(page_offset).or_default().push(page);
            }
        }
        Ok(())
    }

    pub fn sync(&self) -> io::Result<()> {
        let mut state = self.0.lock();
        state.run_background_work();
        let is_bad = state.failing_syncs.contains(&state.syncs);
        state.syncs += 1;
        while let Some((&page_offset, _)) = state.dirty.first_key_value() {
            state.write_back(page_offset, is_bad);
        }
        state.has_unreported_error |= is_bad;
        state.disk.len = state.lengths.pop().unwrap_or(state.disk.len);
        state.lengths.clear();
        // Give a concurrent sync the chance to receive the error first.
        parking_lot::MutexGuard::unlocked(&mut state, std::thread::yield_now);
        match std::mem::take(&mut state.has_unreported_error) {
            true => Err(io::Error::from_raw_os_error(libc::EIO)),
            false => Ok(()),
        }
    }
}

impl MachineState {
    /// What the kernel does by itself between two calls.
    fn run_background_work(&mut self) {
        self.calls += 1;
        if self.calls_until_crash == Some(0) {
            self.crash = Some(self.crash());
        }
        self.calls_until_crash = self.calls_until_crash.and_then(|calls| calls.checked_sub(1));
        if let Some(&page_offset) =
            self.random.choice(self.dirty.keys()).filter(|_| self.random.bool())
        {
            self.write_back(page_offset, false);
        }
        if self.random.f32() < self.rates.eviction {
            self.evict(0..u64::MAX);
        }
    }

    fn write_back(&mut self, page_offset: u64, fails: bool) {
        let page = self.dirty.remove(&page_offset).and_then(|mut versions| versions.pop()).unwrap();
        if fails || self.random.f32() < self.rates.writeback_error {
            self.lost.push(page_offset);
            self.silently_failing
                .extend((*self.disk.page(page_offset) == ZEROS).then_some(page_offset));
            self.has_unreported_error = true;
        } else if self.silently_failing.contains(&page_offset) {
            self.lost.push(page_offset);
        } else {
            self.disk.set(page_offset, &page);
        }
    }

    fn evict(&mut self, range: Range<u64>) {
        let len = self.cache.metadata().unwrap().len();
        self.silently_failing.retain(|page_offset| {
            !range.contains(page_offset) || self.dirty.contains_key(page_offset)
        });
        for page_offset in self
            .lost
            .extract_if(.., |page_offset| range.contains(page_offset))
            .filter(|&page_offset| page_offset < len)
        {
            self.cache.write_all_at(self.disk.page(page_offset), page_offset).unwrap();
        }
    }

    /// After a power loss, each sector of a dirty page has its old contents from the disk, or any of its later
    /// versions.
    fn crash(&mut self) -> CrashOutcome {
        let mut after_power_loss = self.disk.clone();
        let (probability, whole_pages) = (self.random.f32(), self.random.bool());
        for (&page_offset, versions) in &self.dirty {
            let (mut page, mut version) = (*after_power_loss.page(page_offset), None);
            for start in (0..page.len()).step_by(SECTOR) {
                if start == 0 || !whole_pages {
                    version =
                        self.random.choice(versions).filter(|_| self.random.f32() < probability);
                }
                version.inspect(|bytes| {
                    page[start..][..SECTOR].copy_from_slice(&bytes[start..][..SECTOR])
                });
            }
            after_power_loss.set(page_offset, &page);
        }
        let length = self.random.choice(&self.lengths).filter(|_| self.random.bool());
        after_power_loss.len = length.copied().unwrap_or(after_power_loss.len);
        CrashOutcome { after_kill: FileContent::read(&self.cache), after_power_loss }
    }
}
