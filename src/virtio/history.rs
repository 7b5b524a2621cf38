//! Facts about the VMs on a socket that a restarted server needs. They are stored in a small file beside the socket,
//! which exists only while more than one VM is involved.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::new_file::parent_dir;

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SocketHistory {
    /// Other VMs were waiting while one VM owned the nexus.
    pub is_contested: bool,
    /// The memory IDs of the VMs that have migrated away and are still connected.
    pub migrated_away: Vec<u64>,
}

/// A history and its file. The default value has no file, so its history does not survive a restart.
#[derive(Default)]
pub struct HistoryFile {
    path: Option<PathBuf>,
    saved: SocketHistory,
}

fn read(path: &Path) -> io::Result<SocketHistory> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let file = File::options().read(true).custom_flags(flags).open(path)?;
    Ok(serde_json::from_reader(io::BufReader::new(file.take(4096)))?)
}

fn write(path: &Path, history: &SocketHistory) -> io::Result<()> {
    if *history == SocketHistory::default() {
        return std::fs::remove_file(path);
    }
    let temporary = tempfile::NamedTempFile::new_in(parent_dir(path))?;
    serde_json::to_writer(&temporary, history)?;
    Ok(temporary.persist(path).map(drop)?)
}

impl HistoryFile {
    pub fn for_socket(socket: &Path) -> Self {
        let path = socket.with_added_extension("vms");
        Self { saved: read(&path).unwrap_or_default(), path: Some(path) }
    }

    pub fn get(&self) -> &SocketHistory {
        &self.saved
    }

    pub fn update(&mut self, change: impl FnOnce(&mut SocketHistory)) {
        let old = self.saved.clone();
        change(&mut self.saved);
        if let Some(path) = self.path.as_ref().filter(|_| self.saved != old)
            && let Err(error) = write(path, &self.saved)
        {
            log::warn!("{path:?}: {error}; after a restart the wrong VM may get this socket");
        }
    }
}
