//! `create --from` and `export` with other programs' disk formats. Those programs make the input and check the
//! output.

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

/// Makes a directory with `in.raw`: 6 MiB, with data at both ends and in the middle.
fn dir_with_raw_disk() -> TestDir {
    let dir = TestDir::new();
    let disk = File::create(dir.path("in.raw")).unwrap();
    for (offset, len) in [(0, 100), ((2 << 20) - 7, 300_000), ((6 << 20) - 1000, 1000)] {
        disk.write_all_at(&random_bytes(offset, len), offset).unwrap();
    }
    dir
}

/// Runs a bash script with `sassd` on its PATH. The script stops at the first command that fails.
fn try_sh(dir: &TestDir, script: &str) -> Output {
    let programs = Path::new(SASSD).parent().unwrap().display();
    let path = format!("{programs}:{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    let mut bash = dir.program("bash");
    bash.args(["-e", "-o", "pipefail", "-c", script]).env("PATH", path).output().unwrap()
}

/// Runs a script, asserts that it succeeds, and returns its stdout.
#[track_caller]
fn sh(dir: &TestDir, script: &str) -> String {
    let Output { status, stdout, stderr } = try_sh(dir, script);
    let [stdout, stderr] = [stdout, stderr].map(|text| String::from_utf8_lossy(&text).into_owned());
    assert!(status.success(), "{script}\n{stdout}{stderr}");
    stdout
}

fn list_files(dir: &TestDir) -> Vec<std::ffi::OsString> {
    let entries = fs::read_dir(dir.path("")).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    names
}

/// Asserts that a script fails with a one-line error that contains all of `words`, and leaves no new file.
#[track_caller]
fn assert_script_fails(dir: &TestDir, script: &str, words: &[&str]) {
    let before = list_files(dir);
    let Output { status, stderr, .. } = try_sh(dir, script);
    let error = String::from_utf8(stderr).unwrap();
    assert_eq!((status.code(), error.lines().count()), (Some(1), 1), "{script}\n{error}");
    assert!(words.iter().all(|word| error.contains(word)), "{script}\n{error}");
    assert_eq!(list_files(dir), before, "{script}");
}

/// The command that creates the image for `assert_imports` and `assert_import_fails`.
const CREATE: &str = "sassd create new.sassd --capacity 8M";

/// Asserts that `script` creates `new.sassd` with the contents of the file `raw`, followed by zeros, and
/// leaves no other file. Deletes the image afterwards.
#[track_caller]
fn assert_imports(dir: &TestDir, script: &str, raw: &str) {
    let before = list_files(dir);
    sh(dir, script);
    let found = dir.run("export new.sassd -").stdout;
    let mut wanted = fs::read(dir.path(raw)).unwrap();
    wanted.resize(found.len().max(wanted.len()), 0);
    assert!(found == wanted, "{script}");
    fs::remove_file(dir.path("new.sassd")).unwrap();
    assert_eq!(list_files(dir), before, "{script}");
}

/// Runs `assert_imports` twice: with `file` given by name, and with `file` sent through a pipe.
#[track_caller]
fn assert_imports_from_file_and_pipe(dir: &TestDir, file: &str, raw: &str) {
    assert_imports(dir, &format!("{CREATE} --from {file}"), raw);
    assert_imports(dir, &format!("cat {file} | {CREATE} --from -"), raw);
}

#[track_caller]
fn assert_import_fails(dir: &TestDir, from: &str, words: &[&str]) {
    assert_script_fails(dir, &format!("{CREATE} --from {from}"), words);
}
