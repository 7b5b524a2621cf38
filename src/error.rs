//! The error type of the library and of the `sassd` program.

use std::io;
use std::path::{Path, PathBuf};

/// An error from sassd. Its message is one line. Use [`Error::kind`] to tell errors apart.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A system call on a file failed.
    #[error("{path:?}: {source}")]
    File {
        /// The file.
        path: PathBuf,
        /// The operating system's error.
        source: io::Error,
    },
    /// Another process has the image open.
    #[error("{0:?} is in use by another process")]
    InUse(PathBuf),
    /// The file is not an image that this release can serve: it is another kind of file, or is newer, truncated or
    /// damaged.
    #[error("{path:?} {problem}")]
    BadImage {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        problem: String,
    },
    /// The request is invalid, exceeds a limit, or is impossible in the drive's current state.
    #[error("{0}")]
    Refused(String),
}

/// The category of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A system call on a file failed.
    Io(io::ErrorKind),
    /// Another process has the image open.
    InUse,
    /// The file is not a sassd image.
    NotAnImage,
    /// The image has a newer format version than this release supports.
    NewerFormat,
    /// The image is damaged or truncated. `sassd check --repair` may help.
    Damaged,
    /// There is no such snapshot, fault rule, profile, drive, initiator or enclosure part.
    NotFound,
    /// The file, snapshot or drive exists already.
    AlreadyExists,
    /// There are too many snapshots, fault rules, bad blocks or drives.
    LimitReached,
    /// The drive's personality or profile lacks the feature.
    Unsupported,
    /// The drive has no power.
    NoPower,
    /// The drive cannot do this now, for example because it is formatting or the port's link is down.
    WrongState,
    /// The change has taken effect, but could not be saved to the image.
    NotSaved,
    /// Any other refusal, such as a value that is out of range. A later release may give it a more specific kind.
    InvalidInput,
}

/// The words that give a message its kind. The first match counts. The variants of [`Error`] cannot gain a field
/// for the kind without breaking the programs that match on them, so this table is the one place that reads messages.
const KIND_PHRASES: &[(&str, ErrorKind)] = &[
    ("the change took effect, but could not be saved", ErrorKind::NotSaved),
    ("there is no drive", ErrorKind::NotFound),
    ("there is no fault rule", ErrorKind::NotFound),
    ("there is no initiator", ErrorKind::NotFound),
    ("; the index must be from 0", ErrorKind::NotFound),
    ("has no snapshot", ErrorKind::NotFound),
    ("is neither a file nor a built-in profile", ErrorKind::NotFound),
    ("already exists", ErrorKind::AlreadyExists),
    ("already has a snapshot", ErrorKind::AlreadyExists),
    ("there is a drive ", ErrorKind::AlreadyExists),
    ("has reached the limit of", ErrorKind::LimitReached),
    ("enclosure has room for", ErrorKind::LimitReached),
    ("the shelf has 256 drives", ErrorKind::LimitReached),
    ("has no ALUA", ErrorKind::Unsupported),
    ("does not support", ErrorKind::Unsupported),
    ("supports the block sizes", ErrorKind::Unsupported),
    ("cannot claim SPC-5", ErrorKind::Unsupported),
    ("the drive has no power", ErrorKind::NoPower),
    ("the drive has been removed", ErrorKind::WrongState),
    ("because its link is down", ErrorKind::WrongState),
    ("a format or sanitize is in progress", ErrorKind::WrongState),
];

impl Error {
    /// The error's category. Unlike the message, it stays the same in later releases.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::File { source, .. } => ErrorKind::Io(source.kind()),
            Self::InUse(_) => ErrorKind::InUse,
            Self::BadImage { problem, .. } if problem.starts_with("is not a sassd image") => {
                ErrorKind::NotAnImage
            }
            Self::BadImage { problem, .. } if problem.starts_with("has format version") => {
                ErrorKind::NewerFormat
            }
            Self::BadImage { .. } => ErrorKind::Damaged,
            Self::Refused(message) => {
                let message = without_quoted_text(message);
                let found = KIND_PHRASES.iter().find(|(phrase, _)| message.contains(phrase));
                found.map_or(ErrorKind::InvalidInput, |&(_, kind)| kind)
            }
        }
    }
}

/// Removes the names and paths that a message quotes with `{:?}`, because they may contain any words.
fn without_quoted_text(message: &str) -> String {
    message.replace(r"\\", "").replace(r#"\""#, "").split('"').step_by(2).collect()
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

/// Converts an I/O error to an [`Error::File`] for `path`.
pub(crate) trait AtPath<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> AtPath<T> for Result<T, E> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|source| Error::File { path: path.to_owned(), source: source.into() })
    }
}
