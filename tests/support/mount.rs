//! File systems of a test's own, to fill, freeze and fail. They need the right to mount.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use super::server::Lab;

/// Reports that a test cannot run on this machine. In CI that fails the test.
pub fn skip(reason: &str) {
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    assert!(std::env::var_os("CI").is_none(), "{test} cannot run: {reason}");
    // The test harness would capture what `eprintln!` prints.
    std::io::stderr().write_all(format!("{test} is skipped: {reason}\n").as_bytes()).unwrap();
}

/// Gives this thread and its children a private mount namespace. Without the permission to mount,
/// it reports the test as skipped and returns false.
pub fn may_mount() -> bool {
    let (none, private) = (std::ptr::null(), libc::MS_REC | libc::MS_PRIVATE);
    // SAFETY: the calls take a string or null for each pointer, and change only this thread's mounts.
    let may = unsafe {
        libc::unshare(libc::CLONE_NEWNS) == 0
            && libc::mount(none, c"/".as_ptr(), none, private, none.cast()) == 0
    } && File::options().write(true).open("/dev/loop-control").is_ok();
    if !may {
        skip("it needs root and loop devices, to mount a file system");
    }
    may
}

#[track_caller]
fn run(lab: &Lab, line: &str) {
    let words: Vec<&str> = line.split(' ').collect();
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    let output = lab.program(words[0]).args(&words[1..]).env("PATH", path).output().unwrap();
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
}

/// A file system at a directory of a lab.
pub struct Mount {
    lab: Lab,
    name: &'static str,
    source: String,
}

impl Mount {
    fn new(lab: &Lab, name: &'static str, source: String) -> Self {
        fs::create_dir_all(lab.path(name)).unwrap();
        run(lab, &format!("mount {source} {name}"));
        Self { lab: lab.clone(), name, source }
    }

    pub fn tmpfs(lab: &Lab, name: &'static str, size: &str) -> Self {
        Self::new(lab, name, format!("-t tmpfs -o size={size} tmpfs"))
    }

    /// ext4 on a loop device, whose file is `device` and lies sparse.
    pub fn ext4(lab: &Lab, name: &'static str, device: &str, size: &str) -> Self {
        // Its tables and its journal lie at the start and have their room, so only data can fail.
        let whole = "packed_meta_blocks=1,lazy_itable_init=0,lazy_journal_init=0";
        run(lab, &format!("truncate -s {size} {device}"));
        run(lab, &format!("mke2fs -q -t ext4 -b 4096 -m 0 -N 64 -E {whole} {device}"));
        run(lab, &format!("fallocate --keep-size -l 24M {device}"));
        Self::image(lab, name, device)
    }

    /// The file system in a file.
    pub fn image(lab: &Lab, name: &'static str, file: &str) -> Self {
        Self::new(lab, name, format!("-o loop {file}"))
    }

    /// An overlay whose layers lie in the directory `layers`.
    pub fn overlay(lab: &Lab, name: &'static str, layers: &str) -> Self {
        let options = ["lowerdir", "upperdir", "workdir"].map(|layer| {
            fs::create_dir(lab.path(&format!("{layers}/{layer}"))).unwrap();
            format!("{layer}={layers}/{layer}")
        });
        Self::new(lab, name, format!("-t overlay -o {} overlay", options.join(",")))
    }

    /// Forgets all that only the page cache has.
    pub fn mount_again(&self) {
        run(&self.lab, &format!("umount {}", self.name));
        run(&self.lab, &format!("mount {} {}", self.source, self.name));
    }

    /// Stops ext4 from writing anything more to its disk, as a power failure of the host machine
    /// does. [`Mount::mount_again`] then shows what has survived.
    pub fn cut_power(&self) {
        const EXT4_IOC_SHUTDOWN: libc::Ioctl = 0x8004_587d;
        const NO_LOG_FLUSH: u32 = 2;
        let root = File::open(self.lab.path(self.name)).unwrap();
        // SAFETY: this ioctl reads one `u32`.
        assert_eq!(unsafe { libc::ioctl(root.as_raw_fd(), EXT4_IOC_SHUTDOWN, &NO_LOG_FLUSH) }, 0);
    }

    /// Takes all of the free space but for `left` bytes, until the result is dropped.
    pub fn fill(&self, left: u64) -> Ballast {
        let path = self.lab.path(self.name).join("ballast");
        let mut file = File::create(&path).unwrap();
        for len in [1 << 20, 4096] {
            while file.write_all(&vec![1; len]).is_ok() {}
            let _ = file.sync_all();
        }
        file.set_len(file.metadata().unwrap().len() - left).unwrap();
        Ballast(path)
    }

    /// Stalls every write, until the result is dropped.
    pub fn freeze(&self) -> Frost<'_> {
        run(&self.lab, &format!("fsfreeze --freeze {}", self.name));
        Frost(self)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = self.lab.program("umount").args(["--lazy", self.name]).status();
    }
}

pub struct Ballast(PathBuf);

impl Drop for Ballast {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

pub struct Frost<'a>(&'a Mount);

impl Drop for Frost<'_> {
    fn drop(&mut self) {
        run(&self.0.lab, &format!("fsfreeze --unfreeze {}", self.0.name));
    }
}
