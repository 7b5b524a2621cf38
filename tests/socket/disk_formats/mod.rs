//! `create --from` and `export` against other programs' files, which those programs make and judge.

mod chains;
mod containers;
mod export;
mod streams;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Output;

use crate::support::cdb::random_bytes;
use crate::support::server::{SASSD, TestDir};

/// A lab with `in.raw`: 6 MiB, with data at both ends and in the middle.
fn lab_with_disk() -> TestDir {
    let dir = TestDir::new();
    let disk = File::create(dir.path("in.raw")).unwrap();
    for (offset, len) in [(0, 100), ((2 << 20) - 7, 300_000), ((6 << 20) - 1000, 1000)] {
        disk.write_all_at(&random_bytes(offset, len), offset).unwrap();
    }
    dir
}

/// Runs a script that has `sassd` on its path, and stops at the first failure.
fn shell(dir: &TestDir, script: &str) -> Output {
    let programs = Path::new(SASSD).parent().unwrap().display();
    let path = format!("{programs}:{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    let mut bash = dir.program("bash");
    bash.args(["-e", "-o", "pipefail", "-c", script]).env("PATH", path).output().unwrap()
}

/// The output of a script that succeeds.
#[track_caller]
fn sh(dir: &TestDir, script: &str) -> String {
    let Output { status, stdout, stderr } = shell(dir, script);
    let [stdout, stderr] = [stdout, stderr].map(|text| String::from_utf8_lossy(&text).into_owned());
    assert!(status.success(), "{script}\n{stdout}{stderr}");
    stdout
}

fn listing(dir: &TestDir) -> Vec<std::ffi::OsString> {
    let entries = fs::read_dir(dir.path("")).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    names
}

/// Expects a script to fail with one line that has all these words, and to leave no file.
#[track_caller]
fn refused(dir: &TestDir, script: &str, words: &[&str]) {
    let before = listing(dir);
    let Output { status, stderr, .. } = shell(dir, script);
    let error = String::from_utf8(stderr).unwrap();
    assert_eq!((status.code(), error.lines().count()), (Some(1), 1), "{script}\n{error}");
    assert!(words.iter().all(|word| error.contains(word)), "{script}\n{error}");
    assert_eq!(listing(dir), before, "{script}");
}

/// Makes the drive that `imports` and `not_imported` judge.
const CREATE: &str = "sassd create new.sassd --capacity 8M";

/// Expects a script that makes `new.sassd` to put this raw file on it, and zeros after that.
#[track_caller]
fn imports(dir: &TestDir, script: &str, raw: &str) {
    let before = listing(dir);
    sh(dir, script);
    let found = dir.run("export new.sassd -").stdout;
    let mut wanted = fs::read(dir.path(raw)).unwrap();
    wanted.resize(found.len().max(wanted.len()), 0);
    assert!(found == wanted, "{script}");
    fs::remove_file(dir.path("new.sassd")).unwrap();
    assert_eq!(listing(dir), before, "{script}");
}

/// The same, for a file that is named and for one that comes through a pipe.
#[track_caller]
fn imports_both_ways(dir: &TestDir, file: &str, raw: &str) {
    imports(dir, &format!("{CREATE} --from {file}"), raw);
    imports(dir, &format!("cat {file} | {CREATE} --from -"), raw);
}

#[track_caller]
fn not_imported(dir: &TestDir, from: &str, words: &[&str]) {
    refused(dir, &format!("{CREATE} --from {from}"), words);
}
