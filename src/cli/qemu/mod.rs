//! What QEMU and libvirt need to be told.

mod libvirt;
mod version;

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use clap::{Args, value_parser};

use super::{print, values};
use crate::error::{AtPath, Result, refuse};
use crate::scsi::Nexus;
use crate::server::{check_socket_path, socket_path};
pub use version::Version;

const DEFAULT_MEMORY: u64 = 1 << 30;

#[derive(Args)]
pub struct QemuArgs {
    /// The server's directory
    #[arg(long)]
    dir: PathBuf,
    /// Which host the VM is
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u8).range(..i64::from(Nexus::HOSTS)))]
    host: u8,
    /// The VM's memory, which has to be shared with the server
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = values::size)]
    memory: u64,
    /// Let the guest send protection information apart from the data
    #[arg(long)]
    t10_pi: bool,
    /// The QEMU that will run the VM, which is asked whether it can reconnect [default: the system's]
    #[arg(long, value_name = "PROGRAM")]
    qemu: Option<OsString>,
    /// Print the elements for a libvirt domain instead
    #[arg(long)]
    libvirt: bool,
}

impl QemuArgs {
    pub fn run(self) -> Result<()> {
        if self.memory == 0 || !self.memory.is_multiple_of(1 << 20) {
            refuse!(
                "the memory is a whole number of MiB, such as 2G, unlike {} bytes",
                self.memory
            );
        }
        let version = match &self.qemu {
            None => Version::installed(),
            Some(program) => match Version::of(program) {
                None => {
                    refuse!("{program:?}, given to --qemu, does not answer --version as QEMU does")
                }
                version => version,
            },
        };
        let properties = if self.t10_pi { ",t10_pi=on" } else { "" };
        let devices = devices(&self.usable_dir()?, self.host, version, properties);
        if self.libvirt {
            return print::bytes(libvirt::elements(self.memory, &devices)?.as_bytes());
        }
        let words = [size_argument(self.memory), shared_memory(self.memory), devices].concat();
        let quoted: Vec<Vec<u8>> = words.iter().map(|word| quote(word.as_bytes())).collect();
        print::bytes(&[quoted.join(&b' '), vec![b'\n']].concat())
    }

    /// The directory's absolute path or, if that is too long for a socket, the path as it was given.
    fn usable_dir(&self) -> Result<PathBuf> {
        let check = |dir: &Path| {
            let mut nexuses = Nexus::all().filter(|nexus| nexus.host() == self.host);
            nexuses.try_for_each(|nexus| check_socket_path(&socket_path(dir, nexus)))
        };
        let absolute = std::path::absolute(&self.dir).at(&self.dir)?;
        // libvirt starts QEMU in another working directory.
        let dir =
            if check(&absolute).is_ok() || self.libvirt { absolute } else { self.dir.clone() };
        check(&dir).map(|()| dir)
    }
}

/// Quotes a word only if it has to, because `$(...)` does not take quotes off.
fn quote(word: &[u8]) -> Vec<u8> {
    if word.iter().all(|byte| {
        byte.is_ascii_alphanumeric() || !byte.is_ascii() || b"-_=,./+:@%".contains(byte)
    }) {
        return word.into();
    }
    shlex::bytes::try_quote(word).unwrap_or_default().into()
}

fn size_argument(bytes: u64) -> Vec<OsString> {
    vec!["-m".into(), format!("{}M", bytes >> 20).into()]
}

fn shared_memory(bytes: u64) -> Vec<OsString> {
    let backend = format!(
        "memory-backend-memfd,id=sassd-memory,size={}K,share=on",
        bytes.next_multiple_of(8192) >> 10
    );
    vec!["-object".into(), backend.into(), "-machine".into(), "memory-backend=sassd-memory".into()]
}

/// The arguments that share the memory that QEMU's own arguments ask for, unless those do that.
pub fn memory_for(own: &[OsString]) -> Result<Vec<OsString>> {
    let own: Vec<_> = own.iter().map(|word| word.to_string_lossy()).collect();
    if own.iter().any(|word| {
        word.contains("memory-backend=") || word.contains("node,") && word.contains("memdev=")
    }) {
        return Ok(Vec::new());
    }
    let options = own
        .windows(2)
        .filter(|pair| matches!(&*pair[0], "-m" | "--m"))
        .flat_map(|pair| pair[1].split(','));
    let Some(size) = options
        .map(|option| option.trim_start_matches("size="))
        .rfind(|option| !option.contains('='))
    else {
        return Ok([size_argument(DEFAULT_MEMORY), shared_memory(DEFAULT_MEMORY)].concat());
    };
    // A bare number counts mebibytes.
    let unit = if size.ends_with(|last: char| last.is_ascii_digit()) { "M" } else { "" };
    match values::size(&format!("{size}{unit}")) {
        Ok(bytes @ ..0x100_0000_0000_0000) => Ok(shared_memory(bytes)),
        _ => refuse!("QEMU's memory size {size:?} is not one such as 512 or 2G"),
    }
}

/// A host adapter for each port.
pub fn devices(dir: &Path, host: u8, version: Option<Version>, properties: &str) -> Vec<OsString> {
    let adapter = |nexus: Nexus| {
        let id = format!("sassd-{}", nexus.port());
        let mut socket = format!("socket,id={id},path=").into_bytes();
        // QEMU takes a doubled comma for a comma in the value.
        for &byte in socket_path(dir, nexus).as_os_str().as_bytes() {
            socket.extend(std::iter::repeat_n(byte, if byte == b',' { 2 } else { 1 }));
        }
        socket.extend(version.map_or("", Version::reconnect_option).bytes());
        let device = format!("vhost-user-scsi-pci,chardev={id}{properties}");
        ["-chardev".into(), OsString::from_vec(socket), "-device".into(), device.into()]
    };
    Nexus::all().filter(|nexus| nexus.host() == host).flat_map(adapter).collect()
}
