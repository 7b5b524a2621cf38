//! The heads that have been taken from a socket's rings and not given back, kept where the next server
//! finds them after a kill. That is shared memory: a page of a disk's file can stall whoever writes it.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use vm_memory::{FileOffset, MmapRegion};

use super::ring::{MAX_QUEUE_SIZE, RINGS};
use crate::flash::mix;
use crate::guard::Guard;

const DIRECTORY: &str = "/dev/shm";
/// The mark of a head whose request has not been read yet.
pub const TAKEN: u32 = 1;

#[repr(C)]
struct Layout {
    /// Front ends were waiting for the nexus while another had it.
    contested: AtomicU64,
    /// Each ring's [`Entry::identity`] and [`Entry::latest`].
    rings: [[AtomicU64; 2]; RINGS as usize],
    marks: [[AtomicU32; MAX_QUEUE_SIZE]; RINGS as usize],
}

/// The file has a [`Layout`], and then the directory of its socket.
const LEN: usize = size_of::<Layout>();

pub struct Record {
    _guard: Guard,
    map: MmapRegion,
    path: Option<PathBuf>,
}

fn prefix() -> String {
    format!("sassd-{}-", rustix::process::geteuid().as_raw())
}

/// Opens a file that is this user's alone, unless a running server has it.
fn open_own(path: &Path, create: bool) -> io::Result<File> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(create).mode(0o600).custom_flags(libc::O_NOFOLLOW);
    let file = options.open(path)?;
    let about = file.metadata()?;
    if !about.is_file() || about.nlink() != 1 || about.uid() != rustix::process::geteuid().as_raw()
    {
        return Err(io::Error::other("it is not a plain file of this user's"));
    }
    file.try_lock()?;
    Ok(file)
}

/// Removes the records of killed servers whose sockets' directories have gone.
pub fn sweep() {
    let is_forsaken = |file: &File| {
        let mut name = [0; libc::PATH_MAX as usize];
        let len = file.read_at(&mut name, LEN as u64).unwrap_or(0);
        len > 0
            && Path::new(std::ffi::OsStr::from_bytes(&name[..len])).try_exists().is_ok_and(|is| !is)
    };
    for entry in std::fs::read_dir(DIRECTORY).into_iter().flatten().flatten() {
        if entry.file_name().as_bytes().starts_with(prefix().as_bytes())
            && let Ok(file) = open_own(&entry.path(), false)
            && is_forsaken(&file)
        {
            let _ = std::fs::remove_file(entry.path());
        }
    }
}

impl Record {
    /// The record of the socket at this absolute path.
    pub fn open(socket: &Path) -> io::Result<Self> {
        let key = socket.as_os_str().as_bytes().iter().fold(0, |key, &byte| mix(key, byte.into()));
        let path = Path::new(DIRECTORY).join(format!("{}{key:016x}", prefix()));
        let mapped = open_own(&path, true).and_then(|file| {
            file.set_len(LEN as u64)?;
            file.write_all_at(
                socket.parent().unwrap_or(socket).as_os_str().as_bytes(),
                LEN as u64,
            )?;
            MmapRegion::from_file(FileOffset::new(file, 0), LEN).map_err(io::Error::other)
        });
        match mapped {
            Ok(map) => Self::over(map, Some(path)),
            Err(error) => {
                log::warn!(
                    "{path:?}: {error}; without it, a VM on {socket:?} cannot outlive a kill"
                );
                Self::transient()
            }
        }
    }

    /// One that ends with this process.
    pub fn transient() -> io::Result<Self> {
        Self::over(MmapRegion::new(LEN).map_err(io::Error::other)?, None)
    }

    fn over(map: MmapRegion, path: Option<PathBuf>) -> io::Result<Self> {
        // SAFETY: the guard is dropped before the mapping, which holds only atomics.
        Ok(Self { _guard: unsafe { Guard::new(map.as_ptr(), LEN) }?, map, path })
    }

    fn layout(&self) -> &Layout {
        // SAFETY: the mapping is aligned and long enough, and any bits make an atomic.
        unsafe { &*self.map.as_ptr().cast() }
    }

    #[inline]
    pub fn entry(&self, ring: usize) -> Entry<'_> {
        let [identity, latest] = &self.layout().rings[ring];
        Entry { identity, latest, marks: &self.layout().marks[ring] }
    }

    pub fn is_contested(&self) -> bool {
        self.layout().contested.load(Acquire) != 0
    }

    pub fn set_contested(&self, is_contested: bool) {
        self.layout().contested.store(is_contested.into(), Release);
    }

    /// Whether the next server has anything to learn from it.
    fn matters(&self) -> bool {
        let has_heads =
            |entry: Entry| entry.identity.load(Acquire) != 0 && entry.heads().next().is_some();
        self.is_contested() || (0..RINGS.into()).any(|ring| has_heads(self.entry(ring)))
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        if let Some(path) = self.path.as_ref().filter(|_| !self.matters()) {
            let _ = std::fs::remove_file(path);
        }
    }
}

/// The last element of a used ring, and the index after it.
#[derive(Clone, Copy)]
pub struct LastUsed {
    pub index: u16,
    pub head: u32,
    pub len: u32,
}

/// One ring's part. A kill may come between any two stores, so their order matters.
pub struct Entry<'a> {
    /// Stands for the guest's memory and the ring's place in it. Zero is no ring's.
    identity: &'a AtomicU64,
    /// The latest completion: how far it has come, the used index before it, and its head.
    latest: &'a AtomicU64,
    /// For each head that is taken, [`TAKEN`] or its request's fingerprint.
    marks: &'a [AtomicU32; MAX_QUEUE_SIZE],
}

const COMPLETING: u64 = 1 << 32;
const COMPLETED: u64 = 2 << 32;

fn completion(index: u16, head: u16) -> u64 {
    u64::from(index) << 16 | u64::from(head)
}

impl Entry<'_> {
    pub fn begin(&self, identity: u64) {
        self.end();
        self.latest.store(0, Release);
        self.marks.iter().for_each(|mark| mark.store(0, Release));
        self.identity.store(identity, Release);
    }

    pub fn end(&self) {
        self.identity.store(0, Release);
    }

    #[inline]
    pub fn mark(&self, head: u16, mark: u32) {
        self.marks[usize::from(head)].store(mark, Release);
    }

    /// Records that `publish` puts `head` in the used ring at `index`.
    #[inline]
    pub fn complete(&self, index: u16, head: u16, publish: impl FnOnce()) {
        self.latest.store(COMPLETING | completion(index, head), Release);
        publish();
        self.mark(head, 0);
        self.latest.store(COMPLETED | completion(index, head), Release);
    }

    fn heads(&self) -> impl Iterator<Item = (u16, u32)> {
        (0..)
            .zip(self.marks)
            .map(|(head, mark)| (head, mark.load(Acquire)))
            .filter(|&(_, mark)| mark != 0)
    }

    /// The heads in flight with their marks, if this is the record of that ring as it stands. One that
    /// has seen no completion is never believed, nor needed: its heads follow the used index in order.
    pub fn in_flight(&self, identity: u64, last: LastUsed) -> Option<Vec<(u16, u32)>> {
        let latest = self.latest.load(Acquire);
        if self.identity.load(Acquire) != identity || last.len == 0 {
            return None;
        } else if latest >> 16 != (COMPLETING | completion(last.index, 0)) >> 16 {
            let (index, head) = (last.index.wrapping_sub(1), u16::try_from(last.head).ok()?);
            self.marks.get(usize::from(head))?;
            match latest ^ completion(index, head) {
                COMPLETING => self.complete(index, head, || ()),
                COMPLETED => {}
                _ => return None,
            }
        }
        Some(self.heads().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kill_in_the_middle_of_a_completion_leaves_its_head_in_flight_until_the_guest_has_it() {
        let (before, after) =
            (LastUsed { index: 0xffff, head: 9, len: 1 }, LastUsed { index: 0, head: 5, len: 1 });
        for (last, left) in [(before, vec![(3, TAKEN), (5, TAKEN)]), (after, vec![(3, TAKEN)])] {
            let record = Record::transient().unwrap();
            let entry = record.entry(2);
            entry.begin(7);
            [3, 5].into_iter().for_each(|head| entry.mark(head, TAKEN));
            assert_eq!(entry.in_flight(7, last), None);
            entry.complete(0xffff, 5, || {
                assert_eq!(entry.in_flight(8, last), None);
                assert_eq!(entry.in_flight(7, last), Some(left));
            });
            assert_eq!(entry.in_flight(7, LastUsed { head: 4, ..after }), None);
            assert_eq!(entry.in_flight(7, LastUsed { index: 1, ..after }), None);
        }
    }
}
