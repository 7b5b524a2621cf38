//! The guest's memory, all of which the server has to be able to map.

use std::ffi::OsString;
use std::path::Path;

use super::options::{Options, is_on};
use super::version::Version;
use crate::cli::parse;
use crate::error::{Result, refuse};

const DEFAULT: u64 = 1 << 30;

/// A value in one of QEMU's options, in which a comma is doubled.
pub fn escaped(path: &Path) -> Vec<u8> {
    let bytes = path.as_os_str().as_encoded_bytes().iter();
    bytes.flat_map(|&byte| std::iter::repeat_n(byte, if byte == b',' { 2 } else { 1 })).collect()
}

pub fn size_argument(bytes: u64) -> Vec<OsString> {
    vec!["-m".into(), format!("{}M", bytes >> 20).into()]
}

/// The arguments for the VM's main memory, which with `directory` is in a file there.
pub fn shared(bytes: u64, directory: Option<&Path>) -> Vec<OsString> {
    use std::os::unix::ffi::OsStringExt;
    let (kind, size) = (directory.map_or("memfd", |_| "file"), bytes.next_multiple_of(8192) >> 10);
    let mut backend =
        format!("memory-backend-{kind},id=sassd-memory,size={size}K,share=on").into_bytes();
    backend.extend(
        directory
            .into_iter()
            .flat_map(|directory| [b",mem-path=".into(), escaped(directory)].concat()),
    );
    vec![
        "-object".into(),
        OsString::from_vec(backend),
        "-machine".into(),
        "memory-backend=sassd-memory".into(),
    ]
}

/// A number without a unit counts mebibytes after `-m`, and bytes after `-machine`.
fn size(options: &Options) -> Result<Option<u64>> {
    let given = |text: &&str| parse::size(text) != Ok(0);
    let (text, bare_unit) = match (
        options.last("memory", "size").filter(given),
        options.last("machine", "memory.size"),
    ) {
        (Some(text), _) => (text, "M"),
        (None, Some(text)) => (text, ""),
        (None, None) => return Ok(None),
    };
    let bytes = match text.strip_prefix("0x").map(|digits| u64::from_str_radix(digits, 16)) {
        Some(bytes) => bytes.ok().filter(|_| bare_unit.is_empty()),
        None if text.ends_with(|last: char| last.is_ascii_digit()) => {
            parse::size(&format!("{text}{bare_unit}")).ok()
        }
        None => parse::size(text).ok(),
    };
    match bytes {
        Some(bytes @ 1..0x100_0000_0000_0000) => Ok(Some(bytes)),
        _ => refuse!("QEMU's memory size {text:?} is invalid; use a size such as 512M or 2G"),
    }
}

fn check_shared(options: &Options, id: &str, version: Option<Version>) -> Result<()> {
    let Some(backend) = options.all("object").find(|object| object.get("id") == Some(id)) else {
        return Ok(());
    };
    let is_shared = match (backend.get("qom-type").unwrap_or(""), backend.get("share").map(is_on)) {
        ("memory-backend-memfd" | "memory-backend-shm", share) => share != Some(false),
        // Before QEMU 10 it has no descriptor to pass on.
        ("memory-backend-ram", _) if version < Some(Version(10, 0)) => false,
        (_, share) => share == Some(true),
    };
    if !is_shared {
        refuse!(
            "QEMU's memory back end {id:?} is not shared with sassd; use memory-backend-memfd or memory-backend-file with share=on"
        );
    }
    Ok(())
}

/// Makes `words`, which `options` was read from, share all the memory that they ask for. A script may
/// have a size of its own, which QEMU then refuses and ours must not override.
pub fn share(
    words: &mut Vec<OsString>,
    options: &Options,
    version: Option<Version>,
    is_script: bool,
) -> Result<()> {
    let nodes = options.all("numa").filter_map(|node| node.get("memdev"));
    let main: Vec<&str> =
        options.last("machine", "memory-backend").into_iter().chain(nodes).collect();
    let is_ram = |driver: &str| {
        ["pc-dimm", "nvdimm", "virtio-mem", "virtio-pmem"]
            .iter()
            .any(|kind| driver.starts_with(kind))
    };
    let modules = options.all("device").filter(|device| device.get("driver").is_some_and(is_ram));
    for id in main.iter().copied().chain(modules.filter_map(|module| module.get("memdev"))) {
        check_shared(options, id, version)?;
    }
    if !main.is_empty() {
        return Ok(());
    }
    let mut directory = None;
    for option in options
        .all("mem-path")
        .rev()
        .filter(|option| option.at + 1 < words.len())
        .collect::<Vec<_>>()
    {
        directory = directory.or(words.drain(option.at..option.at + 2).next_back());
    }
    let directory = directory.as_deref().map(Path::new);
    if let Some(path) = directory.filter(|path| !path.is_dir()) {
        refuse!(
            "{path:?}, given to -mem-path, is not a directory; to share a file, use memory-backend-file with share=on"
        );
    }
    let size = size(options)?;
    if size.is_none() && !is_script {
        words.extend(size_argument(DEFAULT));
    }
    words.extend(shared(size.unwrap_or(DEFAULT), directory));
    Ok(())
}
