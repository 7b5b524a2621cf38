//! QEMU's memory arguments. All of the guest's memory must be shared, so that the server can map it.

use std::ffi::OsString;
use std::path::Path;

use super::command_line::{QemuOptions, is_on};
use super::version::QemuVersion;
use crate::cli::parse;
use crate::error::{Result, refuse};

/// The VM's memory in bytes, if the user's options give no size.
const DEFAULT_SIZE: u64 = 1 << 30;

/// Escapes a path for use in the value of a QEMU option, by doubling each comma.
pub fn escape_commas(path: &Path) -> Vec<u8> {
    let bytes = path.as_os_str().as_encoded_bytes().iter();
    bytes.flat_map(|&byte| std::iter::repeat_n(byte, if byte == b',' { 2 } else { 1 })).collect()
}

pub fn size_argument(bytes: u64) -> Vec<OsString> {
    vec!["-m".into(), format!("{}M", bytes >> 20).into()]
}

/// Returns the arguments that put the VM's main memory in a shared memfd or, with `directory`, in a shared file
/// there.
pub fn shared_backend_arguments(bytes: u64, directory: Option<&Path>) -> Vec<OsString> {
    use std::os::unix::ffi::OsStringExt;
    let (kind, size) = (directory.map_or("memfd", |_| "file"), bytes.next_multiple_of(8192) >> 10);
    let mut backend =
        format!("memory-backend-{kind},id=sassd-memory,size={size}K,share=on").into_bytes();
    backend.extend(
        directory
            .into_iter()
            .flat_map(|directory| [b",mem-path=".into(), escape_commas(directory)].concat()),
    );
    vec![
        "-object".into(),
        OsString::from_vec(backend),
        "-machine".into(),
        "memory-backend=sassd-memory".into(),
    ]
}

/// Returns the memory size in bytes that the user's options ask for, if any. A number without a unit is in MiB after
/// `-m`, and in bytes after `-machine`.
fn requested_size(options: &QemuOptions) -> Result<Option<u64>> {
    let is_nonzero = |text: &&str| parse::parse_size(text) != Ok(0);
    let (text, default_unit) = match (
        options.last("memory", "size").filter(is_nonzero),
        options.last("machine", "memory.size"),
    ) {
        (Some(text), _) => (text, "M"),
        (None, Some(text)) => (text, ""),
        (None, None) => return Ok(None),
    };
    let bytes = match text.strip_prefix("0x").map(|digits| u64::from_str_radix(digits, 16)) {
        Some(bytes) => bytes.ok().filter(|_| default_unit.is_empty()),
        None if text.ends_with(|last: char| last.is_ascii_digit()) => {
            parse::parse_size(&format!("{text}{default_unit}")).ok()
        }
        None => parse::parse_size(text).ok(),
    };
    match bytes {
        Some(bytes @ 1..0x100_0000_0000_0000) => Ok(Some(bytes)),
        _ => refuse!("QEMU's memory size {text:?} is invalid; use a size such as 512M or 2G"),
    }
}

/// Fails if the user's memory back end `id` is not shared.
fn check_shared(options: &QemuOptions, id: &str, version: Option<QemuVersion>) -> Result<()> {
    let Some(backend) = options.all("object").find(|object| object.get("id") == Some(id)) else {
        return Ok(());
    };
    let is_shared = match (backend.get("qom-type").unwrap_or(""), backend.get("share").map(is_on)) {
        ("memory-backend-memfd" | "memory-backend-shm", share) => share != Some(false),
        // Before QEMU 10, this back end has no file descriptor that QEMU could send to the server.
        ("memory-backend-ram", _) if version < Some(QemuVersion(10, 0)) => false,
        (_, share) => share == Some(true),
    };
    if !is_shared {
        refuse!(
            "QEMU's memory back end {id:?} is not shared with sassd; use memory-backend-memfd or memory-backend-file with share=on"
        );
    }
    Ok(())
}

/// Changes `args` so that all of the VM's memory is shared. `options` is the parsed form of `args`.
///
/// `is_script` says that the QEMU program is a wrapper script, which may add its own `-m`. No default `-m` is added
/// then, because it would silently override the script's size. If the script's size differs from that of the shared
/// back end, QEMU fails to start.
pub fn make_shared(
    args: &mut Vec<OsString>,
    options: &QemuOptions,
    version: Option<QemuVersion>,
    is_script: bool,
) -> Result<()> {
    let numa_backends = options.all("numa").filter_map(|node| node.get("memdev"));
    let main_backends: Vec<&str> =
        options.last("machine", "memory-backend").into_iter().chain(numa_backends).collect();
    let is_ram = |driver: &str| {
        ["pc-dimm", "nvdimm", "virtio-mem", "virtio-pmem"]
            .iter()
            .any(|kind| driver.starts_with(kind))
    };
    let memory_devices =
        options.all("device").filter(|device| device.get("driver").is_some_and(is_ram));
    for id in main_backends
        .iter()
        .copied()
        .chain(memory_devices.filter_map(|device| device.get("memdev")))
    {
        check_shared(options, id, version)?;
    }
    if !main_backends.is_empty() {
        return Ok(());
    }
    // Replace `-mem-path`, whose memory is private, with a shared file in the same directory.
    let mut directory = None;
    for option in options
        .all("mem-path")
        .rev()
        .filter(|option| option.arg_index + 1 < args.len())
        .collect::<Vec<_>>()
    {
        directory = directory.or(args.drain(option.arg_index..option.arg_index + 2).next_back());
    }
    let directory = directory.as_deref().map(Path::new);
    if let Some(path) = directory.filter(|path| !path.is_dir()) {
        refuse!(
            "{path:?}, given to -mem-path, is not a directory; to share a file, use memory-backend-file with share=on"
        );
    }
    let size = requested_size(options)?;
    if size.is_none() && !is_script {
        args.extend(size_argument(DEFAULT_SIZE));
    }
    args.extend(shared_backend_arguments(size.unwrap_or(DEFAULT_SIZE), directory));
    Ok(())
}
