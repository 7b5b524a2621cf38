//! Writes a profile's tree as TOML, which `sassd profile` prints and which images store.
//!
//! Strings may come from a real drive or from an untrusted image, so characters that would affect a terminal are
//! escaped.

use std::fmt::{self, Display, Formatter};

use super::document::{TomlNode, TomlValue};
use crate::terminal;

impl From<bool> for TomlValue {
    fn from(flag: bool) -> Self {
        Self::Flag(flag)
    }
}

impl From<u64> for TomlValue {
    fn from(number: u64) -> Self {
        Self::Number(number)
    }
}

impl From<&str> for TomlValue {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

/// Bytes become a hexadecimal string, with four bytes in a group and eight groups on a line.
impl From<&[u8]> for TomlValue {
    fn from(bytes: &[u8]) -> Self {
        let line = |line: &[u8]| line.chunks(4).map(hex::encode).collect::<Vec<_>>().join(" ");
        Self::Text(bytes.chunks(32).map(line).collect::<Vec<_>>().join("\n"))
    }
}

/// Quotes a string. Every JSON string is also a valid TOML basic string.
fn quote_string(text: &str) -> String {
    terminal::escape_controls_in_strings(&serde_json::Value::from(text).to_string())
}

/// Quotes a key unless it can be written bare.
fn format_key(key: &str) -> String {
    let is_bare =
        !key.is_empty() && key.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    if is_bare { key.into() } else { quote_string(key) }
}

impl Display for TomlValue {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let is_hex = |character: char| character.is_ascii_hexdigit() || " \n".contains(character);
        let joined = |nodes: &[TomlNode], format: fn(&TomlNode) -> String| {
            nodes.iter().map(format).collect::<Vec<_>>().join(", ")
        };
        match self {
            Self::Flag(flag) => write!(out, "{flag}"),
            Self::Number(number) => write!(out, "{number}"),
            Self::Text(text) if text.contains('\n') && text.chars().all(is_hex) => {
                write!(out, "\"\"\"\n{text}\"\"\"")
            }
            Self::Text(text) => write!(out, "{}", quote_string(text)),
            Self::List(items) => write!(out, "[{}]", joined(items, |item| item.value.to_string())),
            Self::Table(entries) => write!(
                out,
                "{{ {} }}",
                joined(entries, |entry| format!("{} = {}", format_key(&entry.key), entry.value))
            ),
        }
    }
}

/// Writes a table's plain values, and then each nested table as a `[section]`. Sections nest two levels deep, as in
/// `[mode.caching]`. Deeper tables are written inline.
fn write_section(out: &mut Formatter, path: &[String], table: &TomlNode) -> fmt::Result {
    let entries = table.entries().unwrap_or_default().iter();
    let (sections, plain): (Vec<_>, Vec<_>) =
        entries.partition(|entry| entry.entries().is_ok() && path.len() < 2);
    if !path.is_empty() && (!plain.is_empty() || sections.is_empty()) {
        writeln!(out, "\n[{}]", path.join("."))?;
    }
    plain
        .iter()
        .try_for_each(|entry| writeln!(out, "{} = {}", format_key(&entry.key), entry.value))?;
    sections.iter().try_for_each(|entry| {
        write_section(out, &[path, &[format_key(&entry.key)]].concat(), entry)
    })
}

impl Display for TomlNode {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write_section(out, &[], self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_normalised_and_strings_survive_a_round_trip() {
        let text = "MODE.Caching.WCE = {Default = TRUE}\nBlock_Size = 0X200\nv = '\"A\u{202e}\\'\n[log]\n'0D,01' = [1, \"\\u001b\\u007f\"]";
        let written = TomlNode::parse(text).unwrap().to_string();
        assert_eq!(
            written,
            "block-size = 512\nv = \"\\\"A\\u202e\\\\\"\n\n[mode.caching]\nwce = { default = true }\n\n[log]\n\"0d,01\" = [1, \"\\u001b\\u007f\"]\n"
        );
        assert_eq!(TomlNode::parse(&written).unwrap().to_string(), written);
    }

    #[test]
    fn an_invalid_document_is_refused_with_the_line_number() {
        for text in ["\n\na = ", "a = 1\n\n'A' = 2", "a = [\n1,\n-1]", "\n\na = 1.5"] {
            assert_eq!(TomlNode::parse(text).unwrap_err().line, 3, "{text}");
        }
    }
}
