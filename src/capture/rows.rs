//! The lines of a hex dump, in the forms that sg3_utils prints and that pasting makes of them.

use crate::profile::text::quote;

const ROW_LEN: usize = 16;
/// This much space sets the address and the text apart from the bytes.
const COLUMN_GAP: usize = 3;

#[derive(Debug, PartialEq)]
pub struct Row {
    pub address: Option<usize>,
    pub bytes: Vec<u8>,
}

/// Each word, with the space before it.
fn words(line: &str) -> Vec<(usize, &str)> {
    let (mut words, mut gap) = (Vec::new(), 0);
    for piece in line.split_inclusive(|letter: char| letter.is_whitespace() || letter == ',') {
        let word = piece.trim_end().trim_end_matches(',');
        if !word.is_empty() {
            words.push((std::mem::take(&mut gap), word));
        }
        gap += if piece.ends_with('\t') { COLUMN_GAP } else { 1 };
    }
    words
}

fn number(word: &str, digits: std::ops::RangeInclusive<usize>) -> Option<usize> {
    let word = word.strip_prefix("0x").unwrap_or(word);
    let is_hex =
        digits.contains(&word.len()) && word.bytes().all(|digit| digit.is_ascii_hexdigit());
    usize::from_str_radix(word, 16).ok().filter(|_| is_hex)
}

fn byte(word: &str) -> Option<u8> {
    number(word, 2..=2)?.try_into().ok()
}

/// Whether a text has rows with addresses, and none of them in columns.
pub fn are_closed_up(text: &str) -> bool {
    let is_first_row =
        |line: &&str| matches!(parse(line, None, false), Ok(Some(Row { address: Some(0), .. })));
    let mut first_rows = text.lines().map(unquoted).filter(is_first_row).peekable();
    first_rows.peek().is_some() && first_rows.all(|line| words(line)[1].0 < COLUMN_GAP)
}

/// A line without the marks with which mail and Markdown quote.
pub fn unquoted(line: &str) -> &str {
    line.trim_start_matches(|letter: char| letter.is_whitespace() || ">`".contains(letter))
        .trim_end()
        .trim_end_matches('`')
}

/// The row on a line in lower case, if it has one. `next` is the address that would continue a dump.
/// Where the spaces are `closed_up`, a first byte of zero is the address of a new one.
pub fn parse(line: &str, next: Option<usize>, closed_up: bool) -> Result<Option<Row>, String> {
    let words = words(line);
    let leading =
        |words: &[(usize, &str)]| words.iter().take_while(|(_, word)| byte(word).is_some()).count();
    let Some((&(_, first), rest)) = words.split_first() else { return Ok(None) };
    let has_columns = rest.first().is_some_and(|&(gap, _)| gap >= COLUMN_GAP);
    let address = number(first.trim_end_matches(':'), 2..=8).filter(|&address| {
        // Outside a code block, web pages close up the spaces.
        let is_full =
            leading(rest) >= ROW_LEN && (rest.len() == ROW_LEN || leading(rest) < rest.len());
        let is_first_row = address == 0 && (is_full || closed_up);
        let is_long = byte(first).is_none() && address.is_multiple_of(ROW_LEN);
        let is_set_apart = has_columns && address.is_multiple_of(ROW_LEN);
        Some(address) == next && !rest.is_empty()
            || leading(rest) > 0 && (is_set_apart || is_long || is_first_row)
    });
    let words = if address.is_some() { rest } else { &words };
    let ends = |(at, &(gap, word)): (usize, &(usize, &str))| {
        at > 0 && gap >= COLUMN_GAP || word.starts_with('#') || address.is_some() && at == ROW_LEN
    };
    let column = &words[..words.iter().enumerate().position(ends).unwrap_or(words.len())];
    let bytes: Vec<u8> = column.iter().map_while(|(_, word)| byte(word)).collect();
    let alike = column.iter().filter(|(_, word)| byte(word).is_some()).count();
    match column.get(bytes.len()) {
        None if bytes.is_empty() || address.is_none() && bytes.len() == 1 && words.len() > 1 => {
            Ok(None)
        }
        None => Ok(Some(Row { address, bytes })),
        // The text of a last row that has lost its columns.
        Some(_) if address.is_some() && !has_columns && alike == bytes.len() => {
            Ok(Some(Row { address, bytes }))
        }
        Some((_, word)) if address.is_some() || alike >= 3 && 3 * alike > 2 * column.len() => {
            Err(format!("{} is not a hexadecimal byte", quote(word)))
        }
        Some(_) => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_address_and_the_text_are_told_from_the_bytes() {
        let full: Vec<u8> = (0x30..0x40).collect();
        let digits = "30 31 32 33 34 35 36 37  38 39 3a 3b 3c 3d 3e 3f";
        for (line, next, address, bytes) in [
            (format!(" 00     {digits}    ab cd"), None, Some(0), &full[..]),
            (format!("00 {} 0123456789:;<=>?", digits.replace("  ", " ")), None, Some(0), &full),
            (format!("100 {digits}"), None, Some(0x100), &full),
            (digits.into(), None, None, &full),
            (" 10     31 32                      12".into(), None, Some(0x10), b"12"),
            ("10 41 42 43 abc".into(), Some(0x10), Some(0x10), b"ABC"),
            ("0x10, 0x41 # two".into(), None, None, b"\x10A"),
        ] {
            assert_eq!(
                parse(&line, next, false),
                Ok(Some(Row { address, bytes: bytes.into() })),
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
