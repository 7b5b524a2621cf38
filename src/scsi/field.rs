//! Helpers for single fields: big-endian numbers (SSD400S.B §16.3), integer narrowing, ASCII text and hexadecimal.
//!
//! Whole structures are in [`super::wire`].

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::{Result, refuse};

/// Bytes that are serialised as a hexadecimal string.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct HexBytes(#[serde(with = "hex")] pub Vec<u8>);

/// Reads the big-endian field at `range`. Bytes past the end of `bytes` read as zero.
pub fn get(bytes: &[u8], range: RangeInclusive<usize>) -> u64 {
    range.fold(0, |value, index| value << 8 | u64::from(bytes.get(index).copied().unwrap_or(0)))
}

/// Writes the big-endian field at `range`. A value that is too large saturates, as SCSI's counters do.
pub fn put(bytes: &mut [u8], range: RangeInclusive<usize>, value: impl TryInto<u64>) {
    let field = &mut bytes[range];
    let value = value.try_into().unwrap_or(u64::MAX).to_be_bytes();
    let (high, low) = value.split_at(8 - field.len());
    if high.iter().all(|&byte| byte == 0) {
        field.copy_from_slice(low);
    } else {
        field.fill(0xff);
    }
}

/// Sets the length field at `range` to the number of bytes that follow the field.
pub fn with_length(mut bytes: Vec<u8>, range: RangeInclusive<usize>) -> Vec<u8> {
    let length = bytes.len() - range.end() - 1;
    put(&mut bytes, range, length);
    bytes
}

/// Converts to `usize`. A larger value becomes `usize::MAX`.
pub fn to_usize(count: u64) -> usize {
    usize::try_from(count).unwrap_or(usize::MAX)
}

/// The low 32 bits.
pub fn low32(value: u64) -> u32 {
    (value & 0xffff_ffff) as u32
}

/// The low 16 bits.
pub fn low16(value: u64) -> u16 {
    (value & 0xffff) as u16
}

/// Converts to `u8`. A larger value becomes FFh.
pub fn saturate8(value: u64) -> u8 {
    u8::try_from(value).unwrap_or(u8::MAX)
}

/// Converts to `u16`. A larger value becomes FFFFh.
pub fn saturate16(value: impl TryInto<u16>) -> u16 {
    value.try_into().unwrap_or(u16::MAX)
}

/// Converts to `u32`. A larger value becomes FFFF_FFFFh.
pub fn saturate32(value: impl TryInto<u32>) -> u32 {
    value.try_into().unwrap_or(u32::MAX)
}

/// Decodes lower-case hexadecimal at compile time, and skips all other characters. Returns the bytes, padded with
/// zeros, and the number of bytes in `text`.
pub const fn from_hex<const N: usize>(text: &str) -> ([u8; N], usize) {
    let text = text.as_bytes();
    let (mut bytes, mut digits, mut index) = ([0; N], 0, 0);
    while index < text.len() {
        let digit = match text[index] {
            digit @ b'0'..=b'9' => Some(digit - b'0'),
            digit @ b'a'..=b'f' => Some(digit - b'a' + 10),
            _ => None,
        };
        if let Some(digit) = digit {
            bytes[digits / 2] = bytes[digits / 2] << 4 | digit;
            digits += 1;
        }
        index += 1;
    }
    (bytes, digits / 2)
}

/// Parses hexadecimal from the user: pairs of digits, with any whitespace, commas, colons and `0x` prefixes.
pub fn parse_hex(text: &str) -> Result<Vec<u8>> {
    let words = text.split(|character: char| character.is_whitespace() || ",:".contains(character));
    let digits: String = words
        .map(|word| word.strip_prefix("0x").or(word.strip_prefix("0X")).unwrap_or(word))
        .collect();
    if let Some(character) = digits.chars().find(|character| !character.is_ascii_hexdigit()) {
        refuse!("{character:?} is not a hexadecimal digit");
    }
    match hex::decode(digits) {
        Ok(bytes) => Ok(bytes),
        Err(_) => refuse!("each byte needs two hexadecimal digits, but one digit is left over"),
    }
}

/// Whether every byte is zero.
pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.chunks(256).all(|chunk| chunk.iter().fold(0, |all, byte| all | byte) == 0)
}

/// Whether `text` is printable ASCII, is not empty and fits in a field of `len` bytes.
pub fn fits_ascii_field(text: &str, len: usize) -> bool {
    (1..=len).contains(&text.len()) && text.bytes().all(|byte| (b' '..=b'~').contains(&byte))
}

/// The PROGRESS INDICATION, in units of 1/65536, of an operation that began at `start` and lasts for `length`.
pub fn progress(start: Duration, length: Duration, now: Duration) -> u16 {
    let done = now.saturating_sub(start).as_nanos() * 0x1_0000 / length.as_nanos().max(1);
    u16::try_from(done).unwrap_or(u16::MAX)
}

/// Adds to a counter, which saturates at `u64::MAX`.
pub fn add_saturating(counter: &mut u64, amount: u64) {
    *counter = counter.saturating_add(amount);
}
