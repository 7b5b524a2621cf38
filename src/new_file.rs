//! Creates a file atomically: the file appears only when it is complete, and it never replaces an existing file.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, OFlags};

use crate::error::{AtPath, Error, Result};

/// Returns the directory that contains `path`, which is `.` for a bare file name.
pub fn parent_dir(path: &Path) -> &Path {
    path.parent().filter(|parent| parent != &Path::new("")).unwrap_or(Path::new("."))
}

/// Creates the file `path` with the data that `write_contents` writes. With `durable`, the file and its directory
/// entry are synced to disk before this function returns.
pub fn write_new(
    path: &Path,
    durable: bool,
    write_contents: impl FnOnce(File) -> Result<()>,
) -> Result<()> {
    let sync = |file: &File| if durable { file.sync_all() } else { Ok(()) };
    let already_exists = || {
        Error::Refused(format!(
            "{path:?} already exists, and sassd never overwrites a file; remove it or choose another name"
        ))
    };
    if path.symlink_metadata().is_ok() {
        return Err(already_exists());
    }
    let directory = parent_dir(path);
    let directory_file = File::open(directory).at(directory)?;
    // Prefer O_TMPFILE, which leaves nothing behind if the process is killed. Fall back to a named temporary file if
    // the file system lacks O_TMPFILE, as NFS does, or if /proc is not mounted.
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let unnamed = rustix::fs::open(directory, flags, 0o666.into()).ok().map(|temporary| {
        (format!("/proc/self/fd/{}", temporary.as_raw_fd()), File::from(temporary))
    });
    let linked = match unnamed.filter(|(proc_path, _)| Path::new(proc_path).exists()) {
        Some((proc_path, temporary)) => {
            write_contents(temporary.try_clone().at(path)?)
                .and_then(|()| sync(&temporary).at(path))?;
            rustix::fs::linkat(CWD, proc_path, CWD, path, AtFlags::SYMLINK_FOLLOW)
                .map_err(io::Error::from)
        }
        None => {
            let mut builder = tempfile::Builder::new();
            builder.prefix(".sassd-").permissions(PermissionsExt::from_mode(0o666));
            let temporary = builder.tempfile_in(directory).at(path)?;
            write_contents(temporary.reopen().at(path)?)
                .and_then(|()| sync(temporary.as_file()).at(path))?;
            temporary.persist_noclobber(path).map(drop).map_err(io::Error::from)
        }
    };
    match linked {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(already_exists()),
        linked => linked.and_then(|()| sync(&directory_file)).at(path),
    }
}
