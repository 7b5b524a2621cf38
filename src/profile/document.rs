//! A profile's TOML document as a tree, with typed accessors whose errors name the key and its line.
//!
//! The `toml` crate does the parsing. Profiles are more lenient than TOML: case does not matter in keys or in bare
//! values, and `_` equals `-` in keys. The tree holds every key in lower case, with hyphens.

use std::fmt;
use std::ops::RangeInclusive;

use toml::Spanned;
use toml::de::{DeTable, DeValue};
use toml_parser::lexer::TokenKind;

use super::text::{LineMessage, LineResult, quote};
use crate::scsi::field::parse_hex;

/// The TOML values that a profile can contain.
#[derive(Clone, Debug)]
pub enum TomlValue {
    Flag(bool),
    Number(u64),
    Text(String),
    /// Each item has the list's key, so that an error about the item can name that key.
    List(Vec<TomlNode>),
    Table(Vec<TomlNode>),
}

/// A key with its value and its line number. The root of a document is a table with an empty key.
#[derive(Clone, Debug)]
pub struct TomlNode {
    pub key: String,
    pub line: usize,
    pub value: TomlValue,
}

/// Converts the `toml` crate's tree to nodes, and its byte offsets to line numbers.
struct TreeBuilder {
    newline_offsets: Vec<usize>,
}

impl TreeBuilder {
    fn line_at(&self, offset: usize) -> usize {
        1 + self.newline_offsets.partition_point(|&end| end < offset)
    }

    fn table(&self, table: &DeTable) -> LineResult<TomlValue> {
        let entry = |(key, value): (&Spanned<toml::de::DeString>, &Spanned<DeValue>)| {
            self.node(
                &key.get_ref().to_lowercase().replace('_', "-"),
                key.span().start,
                value.get_ref(),
            )
        };
        let mut entries = table.iter().map(entry).collect::<LineResult<Vec<_>>>()?;
        // Keys that TOML tells apart, such as `a_b` and `A-B`, are the same key here.
        entries.sort_by(|a, b| (&a.key, a.line).cmp(&(&b.key, b.line)));
        if let Some([_, duplicate]) = entries.windows(2).find(|pair| pair[0].key == pair[1].key) {
            return Err(duplicate.message("appears twice"));
        }
        entries.sort_by_key(|entry| entry.line);
        Ok(TomlValue::Table(entries))
    }

    fn node(&self, key: &str, offset: usize, value: &DeValue) -> LineResult<TomlNode> {
        let node = |value| TomlNode {
            key: key.chars().take(64).collect(),
            line: self.line_at(offset),
            value,
        };
        let error = |cause| node(TomlValue::Flag(false)).message(cause);
        Ok(node(match value {
            DeValue::Boolean(flag) => TomlValue::Flag(*flag),
            DeValue::String(text) => TomlValue::Text(text.to_string()),
            DeValue::Integer(number) => {
                match u64::from_str_radix(number.as_str(), number.radix()) {
                    Ok(number) => TomlValue::Number(number),
                    Err(_) => return Err(error("must not be negative or larger than 64 bits")),
                }
            }
            DeValue::Array(items) => TomlValue::List(
                items
                    .iter()
                    .map(|item| self.node(key, item.span().start, item.get_ref()))
                    .collect::<LineResult<_>>()?,
            ),
            DeValue::Table(table) => self.table(table)?,
            DeValue::Float(_) | DeValue::Datetime(_) => {
                return Err(error(
                    "cannot be a fraction or a date; if it is text, put it in quotes",
                ));
            }
        }))
    }
}

/// Converts the unquoted words to lower case, because TOML rejects `TRUE` and `0X`. Byte offsets do not change.
fn lowercase_bare_words(text: &str) -> String {
    let mut lower = text.to_owned();
    for word in toml_parser::Source::new(text).lex().filter(|token| token.kind() == TokenKind::Atom)
    {
        lower.get_mut(word.span().start()..word.span().end()).map(str::make_ascii_lowercase);
    }
    lower
}

/// The error for a name that is not in `known`. The message suggests the most similar known name.
pub fn unknown_name<T: AsRef<str>>(
    line: usize,
    what: &str,
    name: &str,
    known: impl IntoIterator<Item = T>,
) -> LineMessage {
    let prefix: String = name.chars().take(64).collect();
    let similarity = |other: &T| {
        strsim::normalized_damerau_levenshtein(&prefix, other.as_ref())
            + strsim::jaro_winkler(&prefix, other.as_ref())
    };
    let nearest = known.into_iter().max_by(|a, b| similarity(a).total_cmp(&similarity(b)));
    let nearest =
        nearest.map(|known| format!("; the nearest is {:?}", known.as_ref())).unwrap_or_default();
    LineMessage { line, text: format!("{} is not a known {what}{nearest}", quote(name)) }
}

impl TomlNode {
    pub fn parse(text: &str) -> LineResult<Self> {
        let newline_offsets = text.match_indices('\n').map(|(offset, _)| offset).collect();
        let builder = TreeBuilder { newline_offsets };
        let text = lowercase_bare_words(text);
        let table = DeTable::parse(&text).map_err(|error| LineMessage {
            line: builder.line_at(error.span().map_or(0, |span| span.start)),
            text: format!("this is not TOML: {}", error.message()),
        })?;
        Ok(Self { key: String::new(), line: 1, value: builder.table(table.get_ref())? })
    }

    /// A document with no keys.
    pub fn empty() -> Self {
        Self { key: String::new(), line: 1, value: TomlValue::Table(Vec::new()) }
    }

    /// An error or a warning about this node. The message is the quoted key, followed by `predicate`.
    pub fn message(&self, predicate: impl fmt::Display) -> LineMessage {
        LineMessage { line: self.line, text: format!("{} {predicate}", quote(&self.key)) }
    }

    /// The value as a boolean. The numbers 0 and 1 are accepted too.
    pub fn flag(&self) -> LineResult<bool> {
        match self.value {
            TomlValue::Flag(flag) => Ok(flag),
            TomlValue::Number(bit @ 0..=1) => Ok(bit == 1),
            _ => Err(self.message("must be true or false")),
        }
    }

    /// The value as a number within `range`. If the range ends at 1, `true` and `false` are accepted too.
    pub fn number<T: TryFrom<u64>>(&self, range: RangeInclusive<u64>) -> LineResult<T> {
        let number = match self.value {
            TomlValue::Number(number) => Some(number),
            TomlValue::Flag(flag) if *range.end() == 1 => Some(flag.into()),
            _ => None,
        };
        let number = number
            .filter(|number| range.contains(number))
            .and_then(|number| number.try_into().ok());
        number.ok_or_else(|| {
            self.message(format_args!("must be a number from {} to {}", range.start(), range.end()))
        })
    }

    /// The value as a number that is one of `choices`.
    pub fn one_of<T: Copy + Into<u64> + fmt::Debug>(&self, choices: &[T]) -> LineResult<T> {
        let is_equal = |choice: &T| matches!(self.value, TomlValue::Number(number) if number == (*choice).into());
        choices
            .iter()
            .copied()
            .find(is_equal)
            .ok_or_else(|| self.message(format_args!("must be one of {choices:?}")))
    }

    pub fn text(&self) -> LineResult<&str> {
        match &self.value {
            TomlValue::Text(text) => Ok(text),
            _ => Err(self.message("must be text in quotes")),
        }
    }

    /// The value as a hexadecimal string of at most `max_len` bytes.
    pub fn bytes(&self, max_len: usize) -> LineResult<Vec<u8>> {
        match parse_hex(self.text()?) {
            Ok(bytes) if bytes.len() <= max_len => Ok(bytes),
            Ok(bytes) => {
                Err(self
                    .message(format_args!("has {} bytes, but the limit is {max_len}", bytes.len())))
            }
            Err(error) => Err(self.message(format_args!("is not hexadecimal: {error}"))),
        }
    }

    /// The items of a list. Any other value counts as a list with one item.
    pub fn items(&self) -> &[Self] {
        match &self.value {
            TomlValue::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    /// The entries of a table.
    pub fn entries(&self) -> LineResult<&[Self]> {
        match &self.value {
            TomlValue::Table(entries) => Ok(entries),
            _ => Err(self.message("must be a table, which starts with its name in brackets")),
        }
    }

    /// The entries of a table, after checking that every key is in `known`. An error calls the key a `what`.
    pub fn known_entries<T: AsRef<str>>(&self, what: &str, known: &[T]) -> LineResult<&[Self]> {
        match self.entries()?.iter().find(|entry| known.iter().all(|key| key.as_ref() != entry.key))
        {
            Some(entry) => Err(unknown_name(entry.line, what, &entry.key, known)),
            None => self.entries(),
        }
    }

    pub fn get(&self, key: &str) -> Option<&Self> {
        self.entries().ok()?.iter().find(|entry| entry.key == key)
    }

    /// The entry with this key. A missing entry is added as an empty table. If this node is not a table, it is first
    /// replaced with an empty table.
    pub fn entry(&mut self, key: &str) -> &mut Self {
        if self.entries().is_err() {
            self.value = TomlValue::Table(Vec::new());
        }
        let TomlValue::Table(entries) = &mut self.value else {
            unreachable!("the node has just become a table")
        };
        let index = entries.iter().position(|entry| entry.key == key).unwrap_or(entries.len());
        entries.resize(entries.len().max(index + 1), Self { key: key.into(), ..Self::empty() });
        &mut entries[index]
    }

    pub fn set(&mut self, key: &str, value: impl Into<TomlValue>) {
        self.entry(key).value = value.into();
    }

    /// Removes the entries of a table for which `should_remove` returns true.
    pub fn remove(&mut self, should_remove: impl Fn(&Self) -> bool) {
        if let TomlValue::Table(entries) = &mut self.value {
            entries.retain(|entry| !should_remove(entry));
        }
    }
}
