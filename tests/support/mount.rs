//! Private file systems that a test can fill, freeze or make fail. They need the permission to mount.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::Output;

use super::server::{TestDir, wait_until};

/// Reports that a test cannot run on this machine. In CI that fails the test.
pub fn skip(reason: &str) {
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    assert!(std::env::var_os("CI").is_none(), "{test} cannot run: {reason}");
    // The test harness would capture what `eprintln!` prints.
    std::io::stderr().write_all(format!("{test} is skipped: {reason}\n").as_bytes()).unwrap();
}

/// Gives this thread and its children a private mount namespace. Without the permission to mount,
/// it reports the test as skipped and returns false.
pub fn try_enable_mounts() -> bool {
    let (none, private) = (std::ptr::null(), libc::MS_REC | libc::MS_PRIVATE);
    // SAFETY: the calls take a string or null for each pointer, and change only this thread's mounts.
    let can_mount = unsafe {
        libc::unshare(libc::CLONE_NEWNS) == 0
            && libc::mount(none, c"/".as_ptr(), none, private, none.cast()) == 0
    } && File::options().write(true).open("/dev/loop-control").is_ok();
    if !can_mount {
        skip("it needs root and loop devices, to mount a file system");
    }
    can_mount
}

fn try_run(dir: &TestDir, line: &str) -> Output {
    let words: Vec<&str> = line.split(' ').collect();
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    dir.program(words[0]).args(&words[1..]).env("PATH", path).output().unwrap()
}

#[track_caller]
fn run(dir: &TestDir, line: &str) {
    let output = try_run(dir, line);
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
}

/// A file system that is mounted on a subdirectory of a `TestDir`, until this value is dropped.
pub struct Mount {
    dir: TestDir,
    /// The subdirectory of `dir` that is the mount point.
    name: &'static str,
    /// The arguments of mount(8) that come before the mount point.
    source: String,
}

impl Mount {
    fn new(dir: &TestDir, name: &'static str, source: String) -> Self {
        fs::create_dir_all(dir.path(name)).unwrap();
        run(dir, &format!("mount {source} {name}"));
        Self { dir: dir.clone(), name, source }
    }

    pub fn tmpfs(dir: &TestDir, name: &'static str, size: &str) -> Self {
        Self::new(dir, name, format!("-t tmpfs -o size={size} tmpfs"))
    }

    /// Makes and mounts ext4 on a loop device, which is backed by the sparse file `device`.
    pub fn ext4(dir: &TestDir, name: &'static str, device: &str, size: &str) -> Self {
        // The inode tables and the journal are packed at the start and preallocated, so only data writes can fail.
        let options = "packed_meta_blocks=1,lazy_itable_init=0,lazy_journal_init=0";
        run(dir, &format!("truncate -s {size} {device}"));
        run(dir, &format!("mke2fs -q -t ext4 -b 4096 -m 0 -N 64 -E {options} {device}"));
        run(dir, &format!("fallocate --keep-size -l 24M {device}"));
        Self::image(dir, name, device)
    }

    /// Mounts the existing file system in `file`.
    pub fn image(dir: &TestDir, name: &'static str, file: &str) -> Self {
        Self::new(dir, name, format!("-o loop {file}"))
    }

    /// Mounts overlayfs, with its layers in the directory `layers`.
    pub fn overlay(dir: &TestDir, name: &'static str, layers: &str) -> Self {
        let options = ["lowerdir", "upperdir", "workdir"].map(|layer| {
            fs::create_dir(dir.path(&format!("{layers}/{layer}"))).unwrap();
            format!("{layer}={layers}/{layer}")
        });
        Self::new(dir, name, format!("-t overlay -o {} overlay", options.join(",")))
    }

    /// Unmounts and mounts the file system, which discards its page cache.
    pub fn remount(&self) {
        // Between its fork and its exec, a child of another test holds all the files that this test had open.
        let unmount = || try_run(&self.dir, &format!("umount {}", self.name)).status.success();
        wait_until("the file system to be unused", unmount);
        run(&self.dir, &format!("mount {} {}", self.source, self.name));
    }

    /// Stops ext4 from writing anything more to its disk, as a power failure of the host machine
    /// does. [`Mount::remount`] then shows what has survived.
    pub fn cut_power(&self) {
        const EXT4_IOC_SHUTDOWN: libc::Ioctl = 0x8004_587d;
        const NO_LOG_FLUSH: u32 = 2;
        let root = File::open(self.dir.path(self.name)).unwrap();
        // SAFETY: this ioctl reads one `u32`.
        assert_eq!(unsafe { libc::ioctl(root.as_raw_fd(), EXT4_IOC_SHUTDOWN, &NO_LOG_FLUSH) }, 0);
    }

    /// Uses up all the free space except `left` bytes, until the result is dropped.
    pub fn fill(&self, left: u64) -> FillerFile {
        let path = self.dir.path(self.name).join("ballast");
        let mut file = File::create(&path).unwrap();
        for len in [1 << 20, 4096] {
            while file.write_all(&vec![1; len]).is_ok() {}
            let _ = file.sync_all();
        }
        file.set_len(file.metadata().unwrap().len() - left).unwrap();
        FillerFile(path)
    }

    /// Freezes the file system, so that every write blocks until the result is dropped.
    pub fn freeze(&self) -> FreezeGuard<'_> {
        run(&self.dir, &format!("fsfreeze --freeze {}", self.name));
        FreezeGuard(self)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = self.dir.program("umount").args(["--lazy", self.name]).status();
    }
}

/// A file that uses up free space. Dropping this value deletes the file.
pub struct FillerFile(PathBuf);

impl Drop for FillerFile {
    fn drop(&mut self) {
        // Truncate first. Deleting frees nothing while another test's child, before its exec, has the file open.
        let _ = File::create(&self.0);
        let _ = fs::remove_file(&self.0);
    }
}

/// Thaws a frozen file system when it is dropped.
pub struct FreezeGuard<'a>(&'a Mount);

impl Drop for FreezeGuard<'_> {
    fn drop(&mut self) {
        run(&self.0.dir, &format!("fsfreeze --unfreeze {}", self.0.name));
    }
}
