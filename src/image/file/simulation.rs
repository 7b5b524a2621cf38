//! A host whose power and whose disk can fail. The real file is its page cache, and its disk is in
//! memory.
//!
//! It does what Linux does with a page that cannot be written back: it marks the page clean, tells
//! one sync, and may drop the page at any time after that. As on ext4, a page that was to fill a hole
//! is lost again at each write-back until it has been dropped, with no word to any sync. `tests/socket/failing_disk.rs` holds the
//! image to the same on the real kernel.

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

static HOSTS: Mutex<BTreeMap<PathBuf, Weak<Host>>> = Mutex::new(BTreeMap::new());

type Page = [u8; 4096];
const ZEROS: Page = [0; _];

/// A file as some medium has it.
#[derive(Clone, Default)]
pub struct Content {
    len: u64,
    /// By their offsets. The others are zeros.
    pages: BTreeMap<u64, Box<Page>>,
}

impl Content {
    fn of(file: &File) -> Self {
        let mut content = Self { len: file.metadata().unwrap().len(), pages: BTreeMap::new() };
        data_pages(file, 0..content.len).for_each(|at| content.set(at, &read_page(file, at)));
        content
    }

    fn page(&self, at: u64) -> &Page {
        self.pages.get(&at).map_or(&ZEROS, |page| page)
    }

    fn set(&mut self, at: u64, page: &Page) {
        match is_zero(page) {
            true => self.pages.remove(&at),
            false => self.pages.insert(at, Box::new(*page)),
        };
    }

    pub fn write_to(&self, path: &Path) {
        let file = File::create(path).unwrap();
        self.pages.iter().for_each(|(&at, page)| file.write_all_at(&page[..], at).unwrap());
        file.set_len(self.len).unwrap();
    }
}

fn data_pages(file: &File, range: Range<u64>) -> impl Iterator<Item = u64> {
    let next = move |from| seek(file, SeekFrom::Data(from)).ok().filter(|&at| at < range.end);
    std::iter::successors(next(range.start), move |at| next(at + PAGE))
}

fn read_page(file: &File, at: u64) -> Page {
    let mut page = ZEROS;
    let _short_at_the_end = file.read_at(&mut page, at).unwrap();
    page
}

/// What is left of the file if the process is killed, and if the host loses its power.
pub struct Crash {
    pub killed: Content,
    pub powerless: Content,
}

/// The odds, each from 0 to 1.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    /// That a page cannot be written back.
    pub losing: f32,
    /// That a call which changes the file fails at once, for lack of space.
    pub refusing: f32,
    /// That, at a call, the cache drops the pages that it could not write back.
    pub evicting: f32,
}

pub struct Host(Mutex<State>);

struct State {
    cache: File,
    disk: Content,
    /// All that each dirty page has held since it was clean, and all lengths since the last sync.
    dirty: BTreeMap<u64, Vec<Page>>,
    lengths: Vec<u64>,
    /// The clean pages that the disk does not have.
    lost: Vec<u64>,
    /// The pages that failed to fill a hole, and have been in the cache ever since.
    stuck: BTreeSet<u64>,
    is_error_unheard: bool,
    weather: Weather,
    random: Rng,
    /// How many more calls come before the crash, and then the crash.
    fuse: Option<usize>,
    crash: Option<Crash>,
    calls: usize,
    syncs: usize,
    /// This many syncs from now, one fails to write any page, whatever the weather.
    bad_syncs: Vec<usize>,
}

impl Host {
    /// Stands under every image that is opened at `path`, as long as the result lives.
    pub fn under(path: &Path, seed: u64) -> Arc<Self> {
        let cache = File::options().read(true).write(true).open(path).unwrap();
        let host = Arc::new(Self(Mutex::new(State {
            disk: Content::of(&cache),
            cache,
            dirty: BTreeMap::new(),
            lengths: Vec::new(),
            lost: Vec::new(),
            stuck: BTreeSet::new(),
            is_error_unheard: false,
            weather: Weather::default(),
            random: Rng::with_seed(seed),
            fuse: None,
            crash: None,
            calls: 0,
            syncs: 0,
            bad_syncs: Vec::new(),
        })));
        HOSTS.lock().insert(path.into(), Arc::downgrade(&host));
        host
    }

    pub fn of(path: &Path) -> Option<Arc<Self>> {
        HOSTS.lock().get(path)?.upgrade()
    }

    pub fn set_weather(&self, weather: Weather) {
        self.0.lock().weather = weather;
    }

    /// Makes these syncs fail, counting from 0 for the next.
    pub fn fail_syncs(&self, numbers: &[usize]) {
        let state = &mut *self.0.lock();
        state.bad_syncs = numbers.iter().map(|number| state.syncs + number).collect();
    }

    /// How many calls there have been, and how many of those were syncs.
    pub fn counts(&self) -> (usize, usize) {
        let state = self.0.lock();
        (state.calls, state.syncs)
    }

    /// Keeps what a crash would leave after this many more calls.
    pub fn crash_after(&self, calls: usize) {
        let mut state = self.0.lock();
        (state.fuse, state.crash) = (Some(calls), None);
    }

    /// That crash, if there have been so many calls.
    pub fn past_crash(&self) -> Option<Crash> {
        let mut state = self.0.lock();
        state.fuse = None;
        state.crash.take()
    }

    pub fn crash_now(&self) -> Crash {
        self.0.lock().crash()
    }

    pub fn evict(&self, range: Range<u64>) {
        self.0.lock().evict(range);
    }

    /// Lets `change` change up to `len` bytes of the file, or its length.
    pub fn change(
        &self,
        offset: u64,
        len: u64,
        change: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let state = &mut *self.0.lock();
        state.pass_time();
        if state.random.f32() < state.weather.refusing {
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
        change()?;
        state.lengths.push(state.cache.metadata().unwrap().len());
        // A page that was a hole and is one still has not changed.
        let range = offset / PAGE * PAGE..offset + len;
        let mut pages: BTreeSet<u64> = data_pages(&state.cache, range.clone()).collect();
        pages.extend(state.disk.pages.range(range.clone()).map(|(at, _)| at));
        pages.extend(state.dirty.range(range).map(|(at, _)| at));
        for at in pages {
            let page = read_page(&state.cache, at);
            state.lost.retain(|&lost| lost != at);
            if page != *state.disk.page(at) || state.dirty.contains_key(&at) {
                state.dirty.entry(at).or_default().push(page);
            }
        }
        Ok(())
    }

    pub fn sync(&self) -> io::Result<()> {
        let mut state = self.0.lock();
        state.pass_time();
        let is_bad = state.bad_syncs.contains(&state.syncs);
        state.syncs += 1;
        while let Some((&at, _)) = state.dirty.first_key_value() {
            state.write_back(at, is_bad);
        }
        state.is_error_unheard |= is_bad;
        state.disk.len = state.lengths.pop().unwrap_or(state.disk.len);
        state.lengths.clear();
        // Another sync may get to the error first.
        parking_lot::MutexGuard::unlocked(&mut state, std::thread::yield_now);
        match std::mem::take(&mut state.is_error_unheard) {
            true => Err(io::Error::from_raw_os_error(libc::EIO)),
            false => Ok(()),
        }
    }
}

impl State {
    /// What the kernel does by itself between two calls.
    fn pass_time(&mut self) {
        self.calls += 1;
        if self.fuse == Some(0) {
            self.crash = Some(self.crash());
        }
        self.fuse = self.fuse.and_then(|calls| calls.checked_sub(1));
        if let Some(&at) = self.random.choice(self.dirty.keys()).filter(|_| self.random.bool()) {
            self.write_back(at, false);
        }
        if self.random.f32() < self.weather.evicting {
            self.evict(0..u64::MAX);
        }
    }

    fn write_back(&mut self, at: u64, fails: bool) {
        let page = self.dirty.remove(&at).and_then(|mut versions| versions.pop()).unwrap();
        if fails || self.random.f32() < self.weather.losing {
            self.lost.push(at);
            self.stuck.extend((*self.disk.page(at) == ZEROS).then_some(at));
            self.is_error_unheard = true;
        } else if self.stuck.contains(&at) {
            self.lost.push(at);
        } else {
            self.disk.set(at, &page);
        }
    }

    fn evict(&mut self, range: Range<u64>) {
        let len = self.cache.metadata().unwrap().len();
        self.stuck.retain(|at| !range.contains(at) || self.dirty.contains_key(at));
        for at in self.lost.extract_if(.., |at| range.contains(at)).filter(|&at| at < len) {
            self.cache.write_all_at(self.disk.page(at), at).unwrap();
        }
    }

    /// Without power, each sector of a dirty page is what the disk had, or any of its versions.
    fn crash(&mut self) -> Crash {
        let mut powerless = self.disk.clone();
        let (odds, whole_pages) = (self.random.f32(), self.random.bool());
        for (&at, versions) in &self.dirty {
            let (mut page, mut version) = (*powerless.page(at), None);
            for start in (0..page.len()).step_by(SECTOR) {
                if start == 0 || !whole_pages {
                    version = self.random.choice(versions).filter(|_| self.random.f32() < odds);
                }
                version.inspect(|bytes| {
                    page[start..][..SECTOR].copy_from_slice(&bytes[start..][..SECTOR])
                });
            }
            powerless.set(at, &page);
        }
        let length = self.random.choice(&self.lengths).filter(|_| self.random.bool());
        powerless.len = length.copied().unwrap_or(powerless.len);
        Crash { killed: Content::of(&self.cache), powerless }
    }
}
