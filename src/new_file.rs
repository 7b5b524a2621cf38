//! Making a file that appears only once it is whole, and never in another's place.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, OFlags};

use crate::error::{AtPath, Error, Result};

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| parent != &Path::new("")).unwrap_or(Path::new("."))
}

/// With `durable`, the file and its name are on disk when this returns.
pub fn write_new(path: &Path, durable: bool, fill: impl FnOnce(File) -> Result<()>) -> Result<()> {
    let sync = |file: &File| if durable { file.sync_all() } else { Ok(()) };
    let exists = || {
        Error::Refused(format!(
            "{path:?} already exists, and sassd never overwrites a file; remove it or choose another name"
        ))
    };
    if path.symlink_metadata().is_ok() {
        return Err(exists());
    }
    let directory = folder_of(path);
    let handle = File::open(directory).at(directory)?;
    // A file without a name goes with the process, however that ends. NFS, for one, has none.
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let unnamed = rustix::fs::open(directory, flags, 0o666.into())
        .ok()
        .map(|draft| (format!("/proc/self/fd/{}", draft.as_raw_fd()), File::from(draft)));
    let named = match unnamed.filter(|(link, _)| Path::new(link).exists()) {
        Some((link, draft)) => {
            fill(draft.try_clone().at(path)?).and_then(|()| sync(&draft).at(path))?;
            rustix::fs::linkat(CWD, link, CWD, path, AtFlags::SYMLINK_FOLLOW)
                .map_err(io::Error::from)
        }
        None => {
            let mut builder = tempfile::Builder::new();
            builder.prefix(".sassd-").permissions(PermissionsExt::from_mode(0o666));
            let draft = builder.tempfile_in(directory).at(path)?;
            fill(draft.reopen().at(path)?).and_then(|()| sync(draft.as_file()).at(path))?;
            draft.persist_noclobber(path).map(drop).map_err(io::Error::from)
        }
    };
    match named {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(exists()),
        named => named.and_then(|()| sync(&handle)).at(path),
    }
}
