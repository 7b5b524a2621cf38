//! Listening sockets that only their owner can reach, and that go when they are dropped.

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
const MAX_PATH_LEN: usize = 107;

pub fn socket_path(directory: &Path, nexus: Nexus) -> PathBuf {
    directory.join(format!("{nexus}.sock"))
}

pub struct Socket {
    pub listener: Listener,
    /// Its path, even if another process has made it and will remove it.
    pub name: Option<PathBuf>,
    path: Option<PathBuf>,
}

pub fn check_socket_path(path: &Path) -> Result<()> {
    if path.as_os_str().len() > MAX_PATH_LEN {
        refuse!(
            "{path:?} is longer than {MAX_PATH_LEN} bytes, the limit for a socket path; use a \
             directory with a shorter path, or a short symbolic link to the directory"
        );
    }
    Ok(())
}

/// Removes a socket that nobody listens on. Anything else at `path` is an error.
pub fn clear(path: &Path) -> Result<()> {
    check_socket_path(path)?;
    match path.symlink_metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Ok(metadata) if !metadata.file_type().is_socket() => {
            refuse!("{path:?} exists and is not a socket; move it away")
        }
        metadata => metadata.at(path)?,
    };
    // A datagram tells a dead socket from a live one without troubling its server.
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

impl Socket {
    pub fn bind(path: &Path) -> Result<Self> {
        clear(path)?;
        let fd = rustix::net::socket_with(
            AddressFamily::UNIX,
            SocketType::STREAM,
            SocketFlags::CLOEXEC,
            None,
        )
        .at(path)?;
        // Linux gives the file the mode that the socket has as it is bound.
        rustix::fs::fchmod(&fd, 0o600.into()).at(path)?;
        rustix::net::bind(&fd, &SocketAddrUnix::new(path).at(path)?).at(path)?;
        let listening = rustix::net::listen(&fd, 128);
        let name = Some(path.into());
        let socket =
            Self { listener: UnixListener::from(fd).into(), name, path: Some(path.into()) };
        listening.at(path).map(|()| socket)
    }

    /// Makes a socket that already listens when it appears at `path`.
    pub fn bind_unseen(path: &Path) -> Result<Self> {
        let draft = path.with_extension("new");
        let mut socket = Self::bind(&draft)?;
        std::fs::rename(&draft, path).at(path)?;
        socket.path = Some(path.into());
        Ok(socket)
    }

    pub fn adopt(fd: OwnedFd) -> Result<Self> {
        if sockopt::socket_domain(&fd) != Ok(AddressFamily::UNIX)
            || sockopt::socket_acceptconn(&fd) != Ok(true)
        {
            refuse!("the descriptor given to --fd is not a listening Unix socket");
        }
        let listener = UnixListener::from(fd);
        let name = listener
            .local_addr()
            .ok()
            .and_then(|address| address.as_pathname()?.canonicalize().ok());
        Ok(Self { listener: listener.into(), name, path: None })
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.path.iter().for_each(|path| drop(std::fs::remove_file(path)));
    }
}
