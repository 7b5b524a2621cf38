//! The errors that users see.

use std::io;
use std::path::{Path, PathBuf};

/// Why something that was asked of sassd could not be done. Each is one line of text.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The host refused an operation on a file.
    #[error("{path:?}: {source}")]
    File {
        /// The file.
        path: PathBuf,
        /// What the host said.
        source: io::Error,
    },
    /// Another process has the image open.
    #[error("{0:?} is in use by another process")]
    InUse(PathBuf),
    /// The file is not an image that this release can serve: foreign, newer, cut short or damaged.
    #[error("{path:?} {problem}")]
    BadImage {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        problem: String,
    },
    /// The request makes no sense, or passes a limit.
    #[error("{0}")]
    Refused(String),
}

/// A result with sassd's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Returns [`Error::Refused`] with a formatted reason.
macro_rules! refuse {
    ($($reason:tt)*) => {
        return Err($crate::Error::Refused(format!($($reason)*)))
    };
}
pub(crate) use refuse;

/// Names the file in a host error.
pub(crate) trait AtPath<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> AtPath<T> for Result<T, E> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|source| Error::File { path: path.to_owned(), source: source.into() })
    }
}
