//! The command given to `--script`. If the command starts with a file on the host machine, this module makes that
//! file available in the guest.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::error::{AtPath, Result, refuse};

pub struct GuestScript {
    command: Vec<u8>,
    /// The start of the command if that names a file of the host machine, and where the guest finds
    /// that file. The guest uses it only if it has no command or file of that name itself.
    host_file: Option<(Vec<u8>, PathBuf)>,
    /// The directory on the host machine that has a copy of the file in `host_file`. `None` if there is no such
    /// file, or if the file is in the shared directory.
    pub copy_directory: Option<PathBuf>,
}

fn path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

impl GuestScript {
    /// `share` is the canonical path of the shared directory. A script file outside it is copied into `work_dir`.
    pub fn new(command: &OsStr, share: Option<&Path>, work_dir: &Path) -> Result<Self> {
        let command = if command.is_empty() { b":" } else { command.as_bytes() };
        let first_word = command.split(u8::is_ascii_whitespace).next().unwrap_or_default();
        let mut script = Self { command: command.into(), host_file: None, copy_directory: None };
        let Some(name) = [command, first_word].into_iter().find(|name| path(name).is_file()) else {
            if share.is_none() && first_word.starts_with(b"./") {
                let name = path(first_word);
                refuse!(
                    "there is no file {name:?} here, and the guest has other files only in a shared folder"
                );
            }
            return Ok(script);
        };
        let file = path(name).canonicalize().at(path(name))?;
        let guest_path = match share.and_then(|share| file.strip_prefix(share).ok()) {
            Some(relative) => Path::new("/share").join(relative),
            None => {
                let directory = script.copy_directory.insert(work_dir.join("script"));
                let file_name = path(name).file_name().unwrap_or_default();
                let copy = directory.join(file_name);
                std::fs::create_dir(&directory).at(directory)?;
                std::fs::copy(&file, &copy).at(&file)?;
                std::fs::set_permissions(&copy, PermissionsExt::from_mode(0o755)).at(&copy)?;
                Path::new("/run/host-script").join(file_name)
            }
        };
        script.host_file = Some((name.into(), guest_path));
        Ok(script)
    }

    /// The fields that the guest's `join-host` reads as `script`, `host_name` and `host_file`.
    pub fn fields(&self) -> [&[u8]; 3] {
        match &self.host_file {
            Some((name, guest_path)) => [&self.command, name, guest_path.as_os_str().as_bytes()],
            None => [&self.command, b"", b""],
        }
    }
}
