//! Restricts which other files an imported container may refer to (`--allow`).
//!
//! Without this check, a downloaded image could name any file on the host machine as its backing file, and so expose
//! that file to the guest.

use std::fs::File;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

use super::input::{InputFile, can_seek};
use crate::error::{AtPath, Result, refuse};

/// The allowed files and directories, with their symbolic links resolved.
pub struct AllowList(Vec<PathBuf>);

impl AllowList {
    pub fn new(paths: &[PathBuf]) -> Result<Self> {
        paths.iter().map(|path| path.canonicalize().at(path)).collect::<Result<_>>().map(Self)
    }

    /// Opens `path` if it is allowed. `container` and `role`, such as "backing file", are for error messages.
    pub fn open(&self, container: &Path, role: &str, path: &Path) -> Result<InputFile> {
        let resolved = match path.canonicalize() {
            Ok(resolved) => resolved,
            Err(error) => refuse!(
                "{container:?} needs the {role} {path:?}: {error}; put a local file at that path, and allow it with --allow"
            ),
        };
        if !self.0.iter().any(|allowed| resolved.starts_with(allowed)) {
            refuse!(
                "{container:?} needs the {role} {resolved:?}; if you want that file's data on the drive, pass the file or its directory to --allow"
            );
        } else if !can_seek(resolved.metadata().at(&resolved)?.file_type()) {
            refuse!(
                "{container:?} needs the {role} {resolved:?}, which is neither a file nor a block device"
            );
        }
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        InputFile::new(
            path,
            File::from(rustix::fs::open(&resolved, flags, Mode::empty()).at(&resolved)?),
        )
    }
}
