//! The client side of the control socket, which `sassd ctl` and `sassd top` use.

use std::io::{self, BufRead, BufReader, ErrorKind};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::protocol::{self, ControlMessage};
use super::socket::CONTROL_SOCKET;
use crate::error::{AtPath, Result, refuse};

pub struct ControlClient {
    path: PathBuf,
    stream: BufReader<UnixStream>,
}

impl ControlClient {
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
    pub fn request(&mut self, message: &ControlMessage) -> Result<Value> {
        let sent = protocol::send(self.stream.get_ref(), message);
        // A server that rejects a client sends the reason and closes the connection, possibly before this request
        // was written. So after EPIPE there may still be a response to read.
        if sent.as_ref().is_err_and(|error| error.kind() != ErrorKind::BrokenPipe) {
            return sent.at(&self.path).map(|()| Value::Null);
        }
        match self.read_line::<Value>()? {
            Some(mut response) if response["ok"] == true => Ok(response["result"].take()),
            Some(response) => {
                refuse!(
                    "{}",
                    response["error"].as_str().unwrap_or("the server refused the request")
                )
            }
            None => {
                refuse!("the server on {:?} closed the connection without answering", self.path)
            }
        }
    }

    /// Reads and parses the next line of JSON. Returns `None` if the server has closed the connection.
    pub fn read_line<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        let mut line = String::new();
        match self.stream.read_line(&mut line).at(&self.path)? {
            0 => Ok(None),
            _ => serde_json::from_str(&line).map_err(io::Error::from).at(&self.path),
        }
    }
}
