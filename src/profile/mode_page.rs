//! A mode page as a profile defines it. Its defaults, its mask and its checks all follow from that.

use std::ops::RangeInclusive;

use crate::scsi::field::put;
use crate::scsi::{ModeField, PageCode, fixed_fields};

pub const PS: u8 = 0x80;
pub const SPF: u8 = 0x40;

/// What MODE SELECT may set a field to.
#[derive(Clone)]
pub enum Allowed {
    Unchanged,
    /// Unchanged too, although this value may be sent in its place.
    UnchangedOr(u64),
    Any,
    /// Any value, which is stored, while the drive goes by the default.
    Ignored,
    OneOf(Vec<u64>),
    Within(RangeInclusive<u64>),
    /// From the value of another field, up to this.
    From(ModeField, u64),
    /// Any value while another field is zero, and otherwise zero.
    Unless(ModeField),
    /// Any value while another field is not zero, and otherwise zero.
    With(ModeField),
}

#[derive(Clone)]
pub struct Parameter {
    pub field: ModeField,
    pub default: u64,
    pub allowed: Allowed,
}

impl Parameter {
    fn is_allowed(&self, page: &[u8]) -> bool {
        let value = self.field.get(page);
        match &self.allowed {
            Allowed::Unchanged | Allowed::UnchangedOr(_) | Allowed::Any | Allowed::Ignored => true,
            Allowed::OneOf(values) => values.contains(&value),
            Allowed::Within(range) => range.contains(&value),
            Allowed::From(other, highest) => (other.get(page)..=*highest).contains(&value),
            Allowed::Unless(other) => value == 0 || other.get(page) == 0,
            Allowed::With(other) => value == 0 || other.get(page) != 0,
        }
    }
}

#[derive(Clone)]
pub struct ModePage {
    pub code: PageCode,
    pub page_length: usize,
    pub savable: bool,
    /// What no parameter covers is zero, and stays so.
    pub parameters: Vec<Parameter>,
}

impl ModePage {
    pub fn header_len(&self) -> usize {
        if self.code.subpage == 0 { 2 } else { 4 }
    }

    pub fn size(&self) -> usize {
        self.header_len() + self.page_length
    }

    /// The header, and each parameter as `value` has it.
    fn with(&self, value: impl Fn(&Parameter) -> u64) -> Vec<u8> {
        let mut page = vec![0; self.size()];
        page[0] = self.code.page | if self.savable { PS } else { 0 };
        if self.code.subpage != 0 {
            (page[0], page[1]) = (page[0] | SPF, self.code.subpage);
        }
        put(&mut page, self.header_len() / 2..=self.header_len() - 1, self.page_length);
        for parameter in &self.parameters {
            parameter.field.set(&mut page, value(parameter));
        }
        page
    }

    pub fn defaults(&self) -> Vec<u8> {
        self.with(|parameter| parameter.default)
    }

    pub fn changeable(&self) -> Vec<u8> {
        self.with(|parameter| match parameter.allowed {
            Allowed::Unchanged | Allowed::UnchangedOr(_) => 0,
            _ => parameter.field.highest(),
        })
    }

    /// The defaults, with the changeable fields of `page`.
    pub fn merge(&self, page: &[u8]) -> Vec<u8> {
        self.with(|parameter| match parameter.allowed {
            Allowed::Unchanged | Allowed::UnchangedOr(_) => parameter.default,
            _ => parameter.field.get(page),
        })
    }

    /// A saved page, less any field that depends on one which is not set. Image format 1 has such pages.
    pub fn reconciled(&self, page: &[u8]) -> Vec<u8> {
        let mut page = page.to_vec();
        for parameter in self.parameters.iter().filter(|it| matches!(it.allowed, Allowed::With(_)))
        {
            if page.len() == self.size() && !parameter.is_allowed(&page) {
                parameter.field.set(&mut page, 0);
            }
        }
        page
    }

    /// The values of `page` that the drive goes by.
    pub fn obeyed(&self, page: &[u8]) -> Vec<u8> {
        self.with(|parameter| match parameter.allowed {
            Allowed::Ignored => parameter.default,
            _ => parameter.field.get(page),
        })
    }

    /// The first field of `sent` that cannot change, and is not as in `current`. A reserved bit is a field
    /// of its own.
    pub fn altered_field(&self, sent: &[u8], current: &[u8]) -> Option<ModeField> {
        let (mut sent, changeable) = (sent.to_vec(), self.changeable());
        for &Parameter { field, default, ref allowed } in &self.parameters {
            if matches!(allowed, Allowed::UnchangedOr(other) if field.get(&sent) == *other) {
                field.set(&mut sent, default);
            }
        }
        let altered = |byte: usize| (sent[byte] ^ current[byte]) & !changeable[byte];
        let byte = (self.header_len()..sent.len()).find(|&byte| altered(byte) != 0)?;
        let bit = (0..8).rfind(|bit| altered(byte) >> bit & 1 != 0)?;
        let mut fields =
            self.parameters.iter().map(|parameter| parameter.field).chain(fixed_fields::all());
        let named = fields.find(|field| field.code == self.code && field.contains(byte, bit));
        named.or(Some(self.code.flag(byte, bit)))
    }

    /// The first changeable field of `page` whose value is not allowed.
    pub fn invalid_field(&self, page: &[u8]) -> Option<ModeField> {
        let invalid = self.parameters.iter().filter(|parameter| !parameter.is_allowed(page));
        invalid.map(|parameter| parameter.field).min_by_key(|field| (field.byte, 7 - field.bit))
    }
}
