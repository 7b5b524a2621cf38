//! Which other files a container may draw on.
//!
//! A downloaded image can name any file of the host as its backing file, and so hand it to the guest.

use std::fs::File;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

use super::input::{Input, can_seek};
use crate::error::{AtPath, Result, refuse};

/// Files and folders, with their symbolic links resolved.
pub struct Allowed(Vec<PathBuf>);

impl Allowed {
    pub fn new(paths: &[PathBuf]) -> Result<Self> {
        paths.iter().map(|path| path.canonicalize().at(path)).collect::<Result<_>>().map(Self)
    }

    /// Opens `path`, which the container `by` names as its `role`.
    pub fn open(&self, by: &Path, role: &str, path: &Path) -> Result<Input> {
        let real = match path.canonicalize() {
            Ok(real) => real,
            Err(error) => refuse!(
                "{by:?} needs the {role} {path:?}: {error}; put a local file at that path, and allow it with --allow"
            ),
        };
        if !self.0.iter().any(|allowed| real.starts_with(allowed)) {
            refuse!(
                "{by:?} needs the {role} {real:?}; if you want that file's data on the drive, pass the file or its directory to --allow"
            );
        } else if !can_seek(real.metadata().at(&real)?.file_type()) {
            refuse!("{by:?} needs the {role} {real:?}, which is neither a file nor a block device");
        }
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Input::new(path, File::from(rustix::fs::open(&real, flags, Mode::empty()).at(&real)?))
    }
}
