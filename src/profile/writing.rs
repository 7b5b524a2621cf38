//! From a profile's tree to TOML that is safe to print.

use std::fmt::{self, Display, Formatter};

use super::document::{Node, Value};
use crate::terminal;

impl From<bool> for Value {
    fn from(flag: bool) -> Self {
        Self::Flag(flag)
    }
}

impl From<u64> for Value {
    fn from(number: u64) -> Self {
        Self::Number(number)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

/// Hexadecimal, in words of four bytes and lines of eight words.
impl From<&[u8]> for Value {
    fn from(bytes: &[u8]) -> Self {
        let line = |line: &[u8]| line.chunks(4).map(hex::encode).collect::<Vec<_>>().join(" ");
        Self::Text(bytes.chunks(32).map(line).collect::<Vec<_>>().join("\n"))
    }
}

/// TOML's strings can be written as JSON's are.
fn string(text: &str) -> String {
    terminal::quoted(&serde_json::Value::from(text).to_string())
}

fn key(key: &str) -> String {
    let is_bare =
        !key.is_empty() && key.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    if is_bare { key.into() } else { string(key) }
}

impl Display for Value {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let is_hex = |letter: char| letter.is_ascii_hexdigit() || " \n".contains(letter);
        let joined = |nodes: &[Node], each: fn(&Node) -> String| {
            nodes.iter().map(each).collect::<Vec<_>>().join(", ")
        };
        match self {
            Self::Flag(flag) => write!(out, "{flag}"),
            Self::Number(number) => write!(out, "{number}"),
            Self::Text(text) if text.contains('\n') && text.chars().all(is_hex) => {
                write!(out, "\"\"\"\n{text}\"\"\"")
            }
            Self::Text(text) => write!(out, "{}", string(text)),
            Self::List(items) => write!(out, "[{}]", joined(items, |item| item.value.to_string())),
            Self::Table(entries) => write!(
                out,
                "{{ {} }}",
                joined(entries, |it| format!("{} = {}", key(&it.key), it.value))
            ),
        }
    }
}

/// Writes a table's plain entries, and then as sections its tables, down to those of the mode pages.
fn section(out: &mut Formatter, path: &[String], table: &Node) -> fmt::Result {
    let entries = table.entries().unwrap_or_default().iter();
    let (sections, plain): (Vec<_>, Vec<_>) =
        entries.partition(|entry| entry.entries().is_ok() && path.len() < 2);
    if !path.is_empty() && (!plain.is_empty() || sections.is_empty()) {
        writeln!(out, "\n[{}]", path.join("."))?;
    }
    plain.iter().try_for_each(|entry| writeln!(out, "{} = {}", key(&entry.key), entry.value))?;
    sections.iter().try_for_each(|entry| section(out, &[path, &[key(&entry.key)]].concat(), entry))
}

impl Display for Node {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        section(out, &[], self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_is_written_in_one_form_whatever_its_case_and_keeps_its_letters() {
        let text = "MODE.Caching.WCE = {Default = TRUE}\nBlock_Size = 0X200\nv = '\"A\u{202e}\\'\n[log]\n'0D,01' = [1, \"\\u001b\\u007f\"]";
        let written = Node::parse(text).unwrap().to_string();
        assert_eq!(
            written,
            "block-size = 512\nv = \"\\\"A\\u202e\\\\\"\n\n[mode.caching]\nwce = { default = true }\n\n[log]\n\"0d,01\" = [1, \"\\u001b\\u007f\"]\n"
        );
        assert_eq!(Node::parse(&written).unwrap().to_string(), written);
    }

    #[test]
    fn what_no_profile_can_hold_is_refused_with_its_line() {
        for text in ["\n\na = ", "a = 1\n\n'A' = 2", "a = [\n1,\n-1]", "\n\na = 1.5"] {
            assert_eq!(Node::parse(text).unwrap_err().line, 3, "{text}");
        }
    }
}
