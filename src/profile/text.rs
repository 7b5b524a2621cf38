//! Reads and decodes the text files that users supply (profiles and dumps), and reports errors by line.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::error::{AtPath, Error, Result, refuse};

/// An error or a warning about one line of a file.
#[derive(Clone, Debug)]
pub struct LineMessage {
    pub line: usize,
    pub text: String,
}

pub type LineResult<T> = Result<T, LineMessage>;

impl LineMessage {
    /// Formats the message with the name of the file and the line number.
    pub fn with_file(&self, file: &Path) -> String {
        format!("{file:?}, line {}: {}", self.line, self.text)
    }

    pub fn into_error(self, file: &Path) -> Error {
        Error::Refused(self.with_file(file))
    }
}

/// Quotes a word from a file for use in a message. A word of more than 40 characters is truncated.
pub fn quote(word: &str) -> String {
    let prefix: String = word.chars().take(40).collect();
    format!("{prefix:?}{}", if prefix.len() < word.len() { "..." } else { "" })
}

/// Reads a file of at most `max_mib` MiB, or stdin if the path is `-`. An error calls the file a `what`.
pub fn read(path: &Path, what: &str, max_mib: u64) -> Result<Vec<u8>> {
    let source: Box<dyn Read> = match path == "-" {
        true => Box::new(std::io::stdin()),
        false => Box::new(File::open(path).at(path)?),
    };
    let mut bytes = Vec::new();
    if source.take((max_mib << 20) + 1).read_to_end(&mut bytes).at(path)? as u64 > max_mib << 20 {
        refuse!("{path:?} is longer than {max_mib} MiB, the limit for a {what}");
    }
    Ok(bytes)
}

/// Decodes UTF-8 or UTF-16, with or without a byte order mark, and converts all line endings to `\n`. Invalid bytes
/// become U+FFFD.
pub fn decode(bytes: &[u8]) -> String {
    let guessed: &Encoding = match bytes {
        [1..=0xff, 0, ..] => UTF_16LE,
        [0, 1..=0xff, ..] => UTF_16BE,
        _ => UTF_8,
    };
    // A byte order mark overrides the guess. Concatenated files also have byte order marks in the middle.
    let text = guessed.decode(bytes).0.replace('\u{feff}', "");
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_and_line_ending_decodes_to_the_same_text() {
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(order).collect::<Vec<_>>()
        };
        for text in ["a = 'é'\nb\n", "\u{feff}a = 'é'\r\nb\r\n", "a = 'é'\rb\r"] {
            for bytes in [text.into(), utf16(text, u16::to_le_bytes), utf16(text, u16::to_be_bytes)]
            {
                assert_eq!(decode(&bytes), "a = 'é'\nb\n");
            }
        }
    }
}
