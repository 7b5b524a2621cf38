//! Parses one line of a hex dump from sg3_utils, even after an email or a web page has changed its formatting.
//!
//! A row has up to three columns: an address, up to 16 bytes in hex, and the same bytes as ASCII text. Web pages often
//! collapse each run of spaces to one space, which removes the gaps between the columns.

use crate::profile::text::quote;

/// The number of bytes in a full row.
const ROW_LEN: usize = 16;
/// A gap of at least this many spaces separates two columns.
const COLUMN_GAP: usize = 3;

#[derive(Debug, PartialEq)]
pub struct HexRow {
    pub address: Option<usize>,
    pub bytes: Vec<u8>,
}

/// Splits a line at whitespace and commas. Each word comes with the width of the gap before it.
fn split_words(line: &str) -> Vec<(usize, &str)> {
    let (mut words, mut gap) = (Vec::new(), 0);
    for piece in
        line.split_inclusive(|character: char| character.is_whitespace() || character == ',')
    {
        let word = piece.trim_end().trim_end_matches(',');
        if !word.is_empty() {
            words.push((std::mem::take(&mut gap), word));
        }
        gap += if piece.ends_with('\t') { COLUMN_GAP } else { 1 };
    }
    words
}

/// Parses a hexadecimal number whose count of digits is in the range `digits`.
fn parse_number(word: &str, digits: std::ops::RangeInclusive<usize>) -> Option<usize> {
    let word = word.strip_prefix("0x").unwrap_or(word);
    let is_hex =
        digits.contains(&word.len()) && word.bytes().all(|digit| digit.is_ascii_hexdigit());
    usize::from_str_radix(word, 16).ok().filter(|_| is_hex)
}

fn parse_byte(word: &str) -> Option<u8> {
    parse_number(word, 2..=2)?.try_into().ok()
}

/// Whether the spaces of a dump have been collapsed: the dump has rows with address zero, and none of those rows has a
/// column gap after the address.
pub fn has_collapsed_spaces(text: &str) -> bool {
    let is_first_row =
        |line: &&str| matches!(parse(line, None, false), Ok(Some(HexRow { address: Some(0), .. })));
    let mut first_rows = text.lines().map(strip_quoting).filter(is_first_row).peekable();
    first_rows.peek().is_some() && first_rows.all(|line| split_words(line)[1].0 < COLUMN_GAP)
}

/// Removes the quoting of email (`>`) and of Markdown (backticks) from a line.
pub fn strip_quoting(line: &str) -> &str {
    line.trim_start_matches(|character: char| character.is_whitespace() || ">`".contains(character))
        .trim_end()
        .trim_end_matches('`')
}

/// Parses a lower-case line. Returns `None` for ordinary text, and an error for a row that contains an invalid byte.
///
/// `next_address` is the address that would continue the previous row. If `is_collapsed` is true, a leading `00` is
/// taken as the address that starts a new response, and not as a byte.
pub fn parse(
    line: &str,
    next_address: Option<usize>,
    is_collapsed: bool,
) -> Result<Option<HexRow>, String> {
    let words = split_words(line);
    let leading_bytes = |words: &[(usize, &str)]| {
        words.iter().take_while(|(_, word)| parse_byte(word).is_some()).count()
    };
    let Some((&(_, first), rest)) = words.split_first() else { return Ok(None) };
    let has_columns = rest.first().is_some_and(|&(gap, _)| gap >= COLUMN_GAP);
    let address = parse_number(first.trim_end_matches(':'), 2..=8).filter(|&address| {
        // Without a column gap, an address looks like a byte. But 16 bytes after a leading 00 show that the 00 is an
        // address.
        let is_full = leading_bytes(rest) >= ROW_LEN
            && (rest.len() == ROW_LEN || leading_bytes(rest) < rest.len());
        let is_first_row = address == 0 && (is_full || is_collapsed);
        let is_longer_than_byte = parse_byte(first).is_none() && address.is_multiple_of(ROW_LEN);
        let is_in_own_column = has_columns && address.is_multiple_of(ROW_LEN);
        Some(address) == next_address && !rest.is_empty()
            || leading_bytes(rest) > 0 && (is_in_own_column || is_longer_than_byte || is_first_row)
    });
    let words = if address.is_some() { rest } else { &words };
    let ends_column = |(index, &(gap, word)): (usize, &(usize, &str))| {
        index > 0 && gap >= COLUMN_GAP
            || word.starts_with('#')
            || address.is_some() && index == ROW_LEN
    };
    // The column of bytes ends at a column gap, at a comment, or after a full row.
    let column = &words[..words.iter().enumerate().position(ends_column).unwrap_or(words.len())];
    let bytes: Vec<u8> = column.iter().map_while(|(_, word)| parse_byte(word)).collect();
    let byte_words = column.iter().filter(|(_, word)| parse_byte(word).is_some()).count();
    match column.get(bytes.len()) {
        None if bytes.is_empty() || address.is_none() && bytes.len() == 1 && words.len() > 1 => {
            Ok(None)
        }
        None => Ok(Some(HexRow { address, bytes })),
        // A short last row with collapsed spaces: the word that is not a byte starts the ASCII column.
        Some(_) if address.is_some() && !has_columns && byte_words == bytes.len() => {
            Ok(Some(HexRow { address, bytes }))
        }
        // A line with an address, or one that mostly consists of bytes, is a damaged row.
        Some((_, word))
            if address.is_some() || byte_words >= 3 && 3 * byte_words > 2 * column.len() =>
        {
            Err(format!("{} is not a hexadecimal byte", quote(word)))
        }
        Some(_) => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_address_and_the_ascii_column_are_not_taken_as_bytes() {
        let full: Vec<u8> = (0x30..0x40).collect();
        let digits = "30 31 32 33 34 35 36 37  38 39 3a 3b 3c 3d 3e 3f";
        for (line, next_address, address, bytes) in [
            (format!(" 00     {digits}    ab cd"), None, Some(0), &full[..]),
            (format!("00 {} 0123456789:;<=>?", digits.replace("  ", " ")), None, Some(0), &full),
            (format!("100 {digits}"), None, Some(0x100), &full),
            (digits.into(), None, None, &full),
            (" 10     31 32                      12".into(), None, Some(0x10), b"12"),
            ("10 41 42 43 abc".into(), Some(0x10), Some(0x10), b"ABC"),
            ("0x10, 0x41 # two".into(), None, None, b"\x10A"),
        ] {
            assert_eq!(
                parse(&line, next_address, false),
                Ok(Some(HexRow { address, bytes: bytes.into() })),
                "{line}"
            );
        }
        for prose in ["", "ad hoc", "block limits vpd page (sbc):", "12    blocks", "face 12 of 16"]
        {
            assert_eq!(parse(prose, None, false), Ok(None), "{prose}");
        }
        assert!(
            parse(" 00     00 0g 00", None, false).is_err()
                && parse("00 b1 0 3c 1c 20", None, false).is_err()
        );
    }
}
