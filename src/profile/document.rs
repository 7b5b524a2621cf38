//! A profile's TOML as a tree whose nodes know their lines. Keys are in lower case, with hyphens.

use std::fmt;
use std::ops::RangeInclusive;

use toml::Spanned;
use toml::de::{DeTable, DeValue};
use toml_parser::lexer::TokenKind;

use super::text::{Parsed, Remark, quote};
use crate::scsi::field::parse_hex;

#[derive(Clone, Debug)]
pub enum Value {
    Flag(bool),
    Number(u64),
    Text(String),
    /// The items have the key of their list.
    List(Vec<Node>),
    Table(Vec<Node>),
}

#[derive(Clone, Debug)]
pub struct Node {
    pub key: String,
    pub line: usize,
    pub value: Value,
}

/// Where each line of a text ends.
struct Lines(Vec<usize>);

impl Lines {
    fn of(&self, offset: usize) -> usize {
        1 + self.0.partition_point(|&end| end < offset)
    }

    fn table(&self, table: &DeTable) -> Parsed<Value> {
        let entry = |(key, value): (&Spanned<toml::de::DeString>, &Spanned<DeValue>)| {
            self.node(
                &key.get_ref().to_lowercase().replace('_', "-"),
                key.span().start,
                value.get_ref(),
            )
        };
        let mut entries = table.iter().map(entry).collect::<Parsed<Vec<_>>>()?;
        entries.sort_by(|one, other| (&one.key, one.line).cmp(&(&other.key, other.line)));
        if let Some([_, again]) = entries.windows(2).find(|pair| pair[0].key == pair[1].key) {
            return Err(again.remark("appears twice"));
        }
        entries.sort_by_key(|entry| entry.line);
        Ok(Value::Table(entries))
    }

    fn node(&self, key: &str, offset: usize, value: &DeValue) -> Parsed<Node> {
        let node =
            |value| Node { key: key.chars().take(64).collect(), line: self.of(offset), value };
        let refusal = |cause| node(Value::Flag(false)).remark(cause);
        Ok(node(match value {
            DeValue::Boolean(flag) => Value::Flag(*flag),
            DeValue::String(text) => Value::Text(text.to_string()),
            DeValue::Integer(number) => {
                match u64::from_str_radix(number.as_str(), number.radix()) {
                    Ok(number) => Value::Number(number),
                    Err(_) => return Err(refusal("must not be negative or larger than 64 bits")),
                }
            }
            DeValue::Array(items) => Value::List(
                items
                    .iter()
                    .map(|item| self.node(key, item.span().start, item.get_ref()))
                    .collect::<Parsed<_>>()?,
            ),
            DeValue::Table(table) => self.table(table)?,
            DeValue::Float(_) | DeValue::Datetime(_) => {
                return Err(refusal(
                    "cannot be a fraction or a date; if it is text, put it in quotes",
                ));
            }
        }))
    }
}

/// TOML wants `true` and `0x` in lower case. Every byte stays in its place.
fn with_bare_words_in_lower_case(text: &str) -> String {
    let mut lower = text.to_owned();
    for word in toml_parser::Source::new(text).lex().filter(|token| token.kind() == TokenKind::Atom)
    {
        lower.get_mut(word.span().start()..word.span().end()).map(str::make_ascii_lowercase);
    }
    lower
}

/// The error for a name that is not among `known`.
pub fn unknown<T: AsRef<str>>(
    line: usize,
    what: &str,
    name: &str,
    known: impl IntoIterator<Item = T>,
) -> Remark {
    let start: String = name.chars().take(64).collect();
    let likeness = |other: &T| {
        strsim::normalized_damerau_levenshtein(&start, other.as_ref())
            + strsim::jaro_winkler(&start, other.as_ref())
    };
    let nearest = known.into_iter().max_by(|one, other| likeness(one).total_cmp(&likeness(other)));
    let nearest =
        nearest.map(|it| format!("; the nearest is {:?}", it.as_ref())).unwrap_or_default();
    Remark { line, text: format!("{} is not a known {what}{nearest}", quote(name)) }
}

impl Node {
    pub fn parse(text: &str) -> Parsed<Self> {
        let lines = Lines(text.match_indices('\n').map(|(at, _)| at).collect());
        let text = with_bare_words_in_lower_case(text);
        let table = DeTable::parse(&text).map_err(|error| Remark {
            line: lines.of(error.span().map_or(0, |span| span.start)),
            text: format!("this is not TOML: {}", error.message()),
        })?;
        Ok(Self { key: String::new(), line: 1, value: lines.table(table.get_ref())? })
    }

    pub fn empty() -> Self {
        Self { key: String::new(), line: 1, value: Value::Table(Vec::new()) }
    }

    /// Something to say of this key, in words that follow its name.
    pub fn remark(&self, words: impl fmt::Display) -> Remark {
        Remark { line: self.line, text: format!("{} {words}", quote(&self.key)) }
    }

    pub fn flag(&self) -> Parsed<bool> {
        match self.value {
            Value::Flag(flag) => Ok(flag),
            Value::Number(bit @ 0..=1) => Ok(bit == 1),
            _ => Err(self.remark("must be true or false")),
        }
    }

    pub fn number<T: TryFrom<u64>>(&self, range: RangeInclusive<u64>) -> Parsed<T> {
        let number = match self.value {
            Value::Number(number) => Some(number),
            Value::Flag(flag) if *range.end() == 1 => Some(flag.into()),
            _ => None,
        };
        let number =
            number.filter(|number| range.contains(number)).and_then(|it| it.try_into().ok());
        number.ok_or_else(|| {
            self.remark(format_args!("must be a number from {} to {}", range.start(), range.end()))
        })
    }

    /// A number among `choices`.
    pub fn one_of<T: Copy + Into<u64> + fmt::Debug>(&self, choices: &[T]) -> Parsed<T> {
        let is_it =
            |choice: &T| matches!(self.value, Value::Number(number) if number == (*choice).into());
        choices
            .iter()
            .copied()
            .find(is_it)
            .ok_or_else(|| self.remark(format_args!("must be one of {choices:?}")))
    }

    pub fn text(&self) -> Parsed<&str> {
        match &self.value {
            Value::Text(text) => Ok(text),
            _ => Err(self.remark("must be text in quotes")),
        }
    }

    pub fn bytes(&self, most: usize) -> Parsed<Vec<u8>> {
        match parse_hex(self.text()?) {
            Ok(bytes) if bytes.len() <= most => Ok(bytes),
            Ok(bytes) => {
                Err(self.remark(format_args!("has {} bytes, but the limit is {most}", bytes.len())))
            }
            Err(error) => Err(self.remark(format_args!("is not hexadecimal: {error}"))),
        }
    }

    /// The items of a list. Anything else is a list of one.
    pub fn items(&self) -> &[Self] {
        match &self.value {
            Value::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    pub fn entries(&self) -> Parsed<&[Self]> {
        match &self.value {
            Value::Table(entries) => Ok(entries),
            _ => Err(self.remark("must be a table, which starts with its name in brackets")),
        }
    }

    /// The entries of a table that may have these keys.
    pub fn entries_among<T: AsRef<str>>(&self, what: &str, known: &[T]) -> Parsed<&[Self]> {
        match self.entries()?.iter().find(|entry| known.iter().all(|key| key.as_ref() != entry.key))
        {
            Some(entry) => Err(unknown(entry.line, what, &entry.key, known)),
            None => self.entries(),
        }
    }

    pub fn get(&self, key: &str) -> Option<&Self> {
        self.entries().ok()?.iter().find(|entry| entry.key == key)
    }

    /// The entry of a table, which is an empty table if it is new.
    pub fn entry(&mut self, key: &str) -> &mut Self {
        if self.entries().is_err() {
            self.value = Value::Table(Vec::new());
        }
        let Value::Table(entries) = &mut self.value else {
            unreachable!("it has just become a table")
        };
        let at = entries.iter().position(|entry| entry.key == key).unwrap_or(entries.len());
        entries.resize(entries.len().max(at + 1), Self { key: key.into(), ..Self::empty() });
        &mut entries[at]
    }

    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.entry(key).value = value.into();
    }

    pub fn remove(&mut self, picked: impl Fn(&Self) -> bool) {
        if let Value::Table(entries) = &mut self.value {
            entries.retain(|entry| !picked(entry));
        }
    }
}
