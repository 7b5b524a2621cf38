//! Parses and writes the key=value text of Login and Text PDUs (RFC 7143 6.1).

use std::fmt::Display;

use base64::prelude::{BASE64_STANDARD, Engine};

/// The limit on the text of one request, over all its PDUs.
pub const MAX_TEXT_LEN: usize = 64 << 10;
const MAX_KEY_LEN: usize = 63;
const MAX_NAME_LEN: usize = 223;

/// The keys and values of a request, in the order in which they were sent.
pub struct TextPairs<'a>(pub Vec<(&'a str, &'a str)>);

impl<'a> TextPairs<'a> {
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let items = std::str::from_utf8(text).ok()?.split('\0').filter(|item| !item.is_empty());
        let pair = |item: &'a str| {
            item.split_once('=').filter(|(key, _)| (1..=MAX_KEY_LEN).contains(&key.len()))
        };
        items.map(pair).collect::<Option<_>>().map(Self)
    }

    pub fn get(&self, key: &str) -> Option<&'a str> {
        self.0.iter().find(|pair| pair.0 == key).map(|pair| pair.1)
    }
}

/// Appends `key=value` and its terminating NUL to `text`.
pub fn add(text: &mut Vec<u8>, key: &str, value: impl Display) {
    text.extend(format!("{key}={value}\0").bytes());
}

/// Removes a prefix such as `0x` or `0X`, given its letter in lower case.
fn strip_radix_prefix(value: &str, character: char) -> Option<&str> {
    value.strip_prefix('0')?.strip_prefix([character, character.to_ascii_uppercase()])
}

/// Parses a decimal number, or a hexadecimal number that starts with `0x`.
pub fn parse_number(value: &str) -> Option<u32> {
    strip_radix_prefix(value, 'x')
        .map_or_else(|| value.parse(), |digits| u32::from_str_radix(digits, 16))
        .ok()
}

/// Parses a binary value: hexadecimal after `0x`, or base64 after `0b`.
pub fn parse_binary(value: &str) -> Option<Vec<u8>> {
    match strip_radix_prefix(value, 'x') {
        Some(digits) => hex::decode("0".repeat(digits.len() % 2) + digits).ok(),
        None => BASE64_STANDARD.decode(strip_radix_prefix(value, 'b')?).ok(),
    }
}

/// Checks an iSCSI name and converts it to lower case. The check is loose, because many initiators break the
/// detailed rules for names.
pub fn parse_name(value: &str) -> Option<String> {
    let is_allowed = |character: char| {
        character.is_alphanumeric()
            || (character.is_ascii_graphic() && !matches!(character, ',' | '#'))
    };
    ((1..=MAX_NAME_LEN).contains(&value.len()) && value.chars().all(is_allowed))
        .then(|| value.to_ascii_lowercase())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_parse_in_each_encoding() {
        assert_eq!(
            ["512", "0x200", "0X200", "", "-1"].map(parse_number),
            [Some(512), Some(512), Some(512), None, None]
        );
        assert_eq!(
            ["0x102", "0X0102", "0bAQI="].map(parse_binary),
            [(); 3].map(|()| Some(vec![1, 2]))
        );
        assert_eq!(
            (parse_name("IQN.a:B"), parse_name("a b"), parse_name("a\x1b[2J")),
            (Some("iqn.a:b".into()), None, None)
        );
        assert!(
            TextPairs::parse(b"a=b\0c\0").is_none()
                && TextPairs::parse(b"a=b=c\0\0").unwrap().get("a") == Some("b=c")
        );
    }
}
