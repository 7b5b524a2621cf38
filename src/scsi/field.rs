//! Big-endian fields (SSD400S.B §16.3), and the narrowing that wire formats ask for.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::{Result, refuse};

/// Bytes that JSON holds as hexadecimal.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hex(#[serde(with = "hex")] pub Vec<u8>);

/// Reads the field in bytes `at`. Bytes past the end read as zero.
pub fn get(bytes: &[u8], at: RangeInclusive<usize>) -> u64 {
    at.fold(0, |value, index| value << 8 | u64::from(bytes.get(index).copied().unwrap_or(0)))
}

/// Writes the field in bytes `at`. A value too large for it saturates, as SCSI's counters do.
pub fn put(bytes: &mut [u8], at: RangeInclusive<usize>, value: impl TryInto<u64>) {
    let field = &mut bytes[at];
    let value = value.try_into().unwrap_or(u64::MAX).to_be_bytes();
    let (high, low) = value.split_at(8 - field.len());
    if high.iter().all(|&byte| byte == 0) {
        field.copy_from_slice(low);
    } else {
        field.fill(0xff);
    }
}

/// Writes left-aligned text, padded with spaces.
pub fn put_text(bytes: &mut [u8], at: RangeInclusive<usize>, text: &str) {
    let padded = text.bytes().chain(std::iter::repeat(b' '));
    bytes[at].iter_mut().zip(padded).for_each(|(byte, letter)| *byte = letter);
}

/// Fills in a length field that counts the bytes after it.
pub fn with_length(mut bytes: Vec<u8>, at: RangeInclusive<usize>) -> Vec<u8> {
    let length = bytes.len() - at.end() - 1;
    put(&mut bytes, at, length);
    bytes
}

/// A count as a size in memory.
pub fn size(count: u64) -> usize {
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

/// A value that stops at 255.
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

/// Bytes from hexadecimal digits, padded with zeros; anything else in the text is spacing.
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

/// Bytes as people write them: pairs of digits, with any spacing, commas, colons and `0x`.
pub fn parse_hex(text: &str) -> Result<Vec<u8>> {
    let words = text.split(|letter: char| letter.is_whitespace() || ",:".contains(letter));
    let digits: String = words
        .map(|word| word.strip_prefix("0x").or(word.strip_prefix("0X")).unwrap_or(word))
        .collect();
    if let Some(letter) = digits.chars().find(|letter| !letter.is_ascii_hexdigit()) {
        refuse!("{letter:?} is not a hexadecimal digit");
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

/// Whether `text` fits an ASCII field of `len` bytes.
pub fn fits(text: &str, len: usize) -> bool {
    (1..=len).contains(&text.len()) && text.bytes().all(|byte| (b' '..=b'~').contains(&byte))
}

/// How far `now` is through a stretch of time, in 65536ths.
pub fn progress(start: Duration, length: Duration, now: Duration) -> u16 {
    let done = now.saturating_sub(start).as_nanos() * 0x1_0000 / length.as_nanos().max(1);
    u16::try_from(done).unwrap_or(u16::MAX)
}

/// Adds to a counter, which stops at its highest value.
pub fn count(counter: &mut u64, amount: u64) {
    *counter = counter.saturating_add(amount);
}
