//! Reading the text files that people write or paste, and saying what is wrong where.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::error::{AtPath, Error, Result, refuse};

/// An error or a warning about a line.
#[derive(Clone, Debug)]
pub struct Remark {
    pub line: usize,
    pub text: String,
}

pub type Parsed<T> = Result<T, Remark>;

impl Remark {
    pub fn about(&self, file: &Path) -> String {
        format!("{file:?}, line {}: {}", self.line, self.text)
    }

    pub fn into_error(self, file: &Path) -> Error {
        Error::Refused(self.about(file))
    }
}

/// A word from a file, short enough for a message.
pub fn quote(word: &str) -> String {
    let start: String = word.chars().take(40).collect();
    format!("{start:?}{}", if start.len() < word.len() { "..." } else { "" })
}

/// The bytes of a file, or with `-` of standard input.
pub fn read(path: &Path, what: &str, mebibytes: u64) -> Result<Vec<u8>> {
    let source: Box<dyn Read> = match path == "-" {
        true => Box::new(std::io::stdin()),
        false => Box::new(File::open(path).at(path)?),
    };
    let mut bytes = Vec::new();
    if source.take((mebibytes << 20) + 1).read_to_end(&mut bytes).at(path)? as u64 > mebibytes << 20
    {
        refuse!("{path:?} is longer than {mebibytes} MiB, the limit for a {what}");
    }
    Ok(bytes)
}

/// UTF-8 or UTF-16, with or without a byte order mark and with any line ends. What is neither becomes
/// U+FFFD.
pub fn decode(bytes: &[u8]) -> String {
    let unmarked: &Encoding = match bytes {
        [1..=0xff, 0, ..] => UTF_16LE,
        [0, 1..=0xff, ..] => UTF_16BE,
        _ => UTF_8,
    };
    // Files that were joined have a mark in the middle.
    let text = unmarked.decode(bytes).0.replace('\u{feff}', "");
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_a_text_gives_the_same_text() {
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
