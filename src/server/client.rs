//! The other end of the control socket.

use std::io::{self, BufRead, BufReader, ErrorKind};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::protocol::{self, Message};
use super::socket::CONTROL_SOCKET;
use crate::error::{AtPath, Result, refuse};

pub struct Client {
    path: PathBuf,
    stream: BufReader<UnixStream>,
}

impl Client {
    pub fn connect(directory: &Path) -> Result<Self> {
        let path = directory.join(CONTROL_SOCKET);
        match UnixStream::connect(&path) {
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::ConnectionRefused
                ) =>
            {
                refuse!(
                    "no server listens on {path:?}; check the directory, or start a server with `sassd serve --dir DIR IMAGE`"
                )
            }
            stream => Ok(Self { stream: BufReader::new(stream.at(&path)?), path }),
        }
    }

    /// Sends a request, and returns its result.
    pub fn ask(&mut self, message: &Message) -> Result<Value> {
        let sent = protocol::send(self.stream.get_ref(), message);
        // A server that turns a client away says why, and may have hung up before the request.
        if sent.as_ref().is_err_and(|error| error.kind() != ErrorKind::BrokenPipe) {
            return sent.at(&self.path).map(|()| Value::Null);
        }
        match self.next::<Value>()? {
            Some(mut answer) if answer["ok"] == true => Ok(answer["result"].take()),
            Some(answer) => {
                refuse!("{}", answer["error"].as_str().unwrap_or("the server refused the request"))
            }
            None => {
                refuse!("the server on {:?} closed the connection without answering", self.path)
            }
        }
    }

    /// The next line from the server, unless it has hung up.
    pub fn next<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        let mut line = String::new();
        match self.stream.read_line(&mut line).at(&self.path)? {
            0 => Ok(None),
            _ => serde_json::from_str(&line).map_err(io::Error::from).at(&self.path),
        }
    }
}
