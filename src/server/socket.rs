//! Listening Unix sockets. Only the owner may connect to a socket, and its file is removed when it is dropped.

use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::{Path, PathBuf};

use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, sockopt};
use vhost::vhost_user::Listener;

use crate::error::{AtPath, Result, refuse};
use crate::scsi::Nexus;

pub const CONTROL_SOCKET: &str = "control.sock";
/// The size of `sockaddr_un.sun_path`, without the terminating NUL.
const MAX_PATH_LEN: usize = 107;

pub fn socket_path(directory: &Path, nexus: Nexus) -> PathBuf {
    directory.join(format!("{nexus}.sock"))
}

pub struct ListeningSocket {
    pub listener: Listener,
    /// The path at which the socket was bound, by this process or by the process that passed it in.
    pub path: Option<PathBuf>,
    /// The file to remove on drop. An inherited socket has none, because its creator removes it.
    path_to_remove: Option<PathBuf>,
}

/// Fails if `path` is too long for a Unix socket.
pub fn check_socket_path(path: &Path) -> Result<()> {
    if path.as_os_str().len() > MAX_PATH_LEN {
        refuse!(
            "{path:?} is longer than {MAX_PATH_LEN} bytes, the limit for a socket path; use a \
             directory with a shorter path, or a short symbolic link to the directory"
        );
    }
    Ok(())
}

/// Removes the socket at `path` if no process listens on it. Fails if the socket is in use, or if the file is not a
/// socket.
pub fn remove_stale(path: &Path) -> Result<()> {
    check_socket_path(path)?;
    match path.symlink_metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Ok(metadata) if !metadata.file_type().is_socket() => {
            refuse!("{path:?} exists and is not a socket; move it away")
        }
        metadata => metadata.at(path)?,
    };
    // Connecting a datagram socket gives ECONNREFUSED if the socket is stale, and EPROTOTYPE if a server listens on
    // it. Unlike a stream connection, this probe is invisible to that server.
    match UnixDatagram::unbound().and_then(|probe| probe.connect(path)) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
            std::fs::remove_file(path).at(path)
        }
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Err(error).at(path),
        _ => refuse!(
            "{path:?} is in use by a running server; stop that server, or use another directory"
        ),
    }
}

impl ListeningSocket {
    pub fn bind(path: &Path) -> Result<Self> {
        remove_stale(path)?;
        let fd = rustix::net::socket_with(
            AddressFamily::UNIX,
            SocketType::STREAM,
            SocketFlags::CLOEXEC,
            None,
        )
        .at(path)?;
        // Linux creates the file with the mode that the socket has at the time of `bind`.
        rustix::fs::fchmod(&fd, 0o600.into()).at(path)?;
        rustix::net::bind(&fd, &SocketAddrUnix::new(path).at(path)?).at(path)?;
        let listening = rustix::net::listen(&fd, 128);
        let socket = Self {
            listener: UnixListener::from(fd).into(),
            path: Some(path.into()),
            path_to_remove: Some(path.into()),
        };
        listening.at(path).map(|()| socket)
    }

    /// Binds to a temporary name and then renames, so that the socket is already listening when it appears at
    /// `path`.
    pub fn bind_atomically(path: &Path) -> Result<Self> {
        let temporary_path = path.with_extension("new");
        let mut socket = Self::bind(&temporary_path)?;
        std::fs::rename(&temporary_path, path).at(path)?;
        socket.path_to_remove = Some(path.into());
        Ok(socket)
    }

    /// Takes over an inherited listening socket.
    pub fn from_fd(fd: OwnedFd) -> Result<Self> {
        if sockopt::socket_domain(&fd) != Ok(AddressFamily::UNIX)
            || sockopt::socket_acceptconn(&fd) != Ok(true)
        {
            refuse!("the descriptor given to --fd is not a listening Unix socket");
        }
        let listener = UnixListener::from(fd);
        let path = listener
            .local_addr()
            .ok()
            .and_then(|address| address.as_pathname()?.canonicalize().ok());
        Ok(Self { listener: listener.into(), path, path_to_remove: None })
    }
}

impl Drop for ListeningSocket {
    fn drop(&mut self) {
        self.path_to_remove.iter().for_each(|path| drop(std::fs::remove_file(path)));
    }
}
