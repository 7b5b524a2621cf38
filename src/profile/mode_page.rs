//! A mode page as a profile defines it. Its defaults, its mask and its checks all follow from that.

use std::ops::RangeInclusive;

use crate::scsi::field::put;
use crate::scsi::mode_names::layouts;
use crate::scsi::{ModeField, PageCode, fixed_fields};

pub const PS: u8 = 0x80;
pub const SPF: u8 = 0x40;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Changeability {
    Refused,
    Obeyed,
    /// The value is stored, while the drive goes by the default.
    Ignored,
}

/// What MODE SELECT may set a field to, besides its default.
#[derive(Clone)]
pub enum ValueRule {
    /// It cannot change, although this value may be sent in its place.
    Tolerates(u64),
    OneOf(Vec<u64>),
    Within(RangeInclusive<u64>),
    /// From the value of another field, up to this.
    From(ModeField, u64),
    /// Any value while another field is zero, and otherwise zero.
    Unless(ModeField),
    /// Any value while another field is not zero, and otherwise zero.
    With(ModeField),
}

impl ValueRule {
    fn passes(&self, field: ModeField, page: &[u8]) -> bool {
        let value = field.get(page);
        match self {
            Self::Tolerates(_) => true,
            Self::OneOf(values) => values.contains(&value),
            Self::Within(range) => range.contains(&value),
            Self::From(other, highest) => (other.get(page)..=*highest).contains(&value),
            Self::Unless(other) => value == 0 || other.get(page) == 0,
            Self::With(other) => value == 0 || other.get(page) != 0,
        }
    }
}

#[derive(Clone)]
pub struct ModePage {
    pub code: PageCode,
    /// A page that the drive lacks still has the defaults that it goes by.
    pub is_shown: bool,
    /// The profile has given its bytes, so none of them shows the drive's state.
    pub is_verbatim: bool,
    /// With the header. The two masks are as long, and have none.
    defaults: Vec<u8>,
    changeable: Vec<u8>,
    ignored: Vec<u8>,
    checks: Vec<(ModeField, ValueRule)>,
}

/// `under`, with the bits of `mask` from `over`.
fn blend(under: &[u8], over: &[u8], mask: &[u8]) -> Vec<u8> {
    under
        .iter()
        .zip(over)
        .zip(mask)
        .map(|((under, over), mask)| under & !mask | over & mask)
        .collect()
}

impl ModePage {
    /// One that can be saved, in which all is zero and stays so.
    pub fn new(code: PageCode, page_length: usize) -> Self {
        let zeros = vec![0; code.header_len() + page_length];
        let mut defaults = zeros.clone();
        defaults[..2].copy_from_slice(&[
            code.page | PS | if code.subpage == 0 { 0 } else { SPF },
            code.subpage,
        ]);
        put(&mut defaults, code.header_len() / 2..=code.header_len() - 1, page_length);
        Self {
            code,
            is_shown: true,
            is_verbatim: false,
            defaults,
            changeable: zeros.clone(),
            ignored: zeros,
            checks: Vec::new(),
        }
    }

    /// Takes all the defaults at once, with a header.
    pub fn set_bytes(&mut self, bytes: Vec<u8>) {
        self.changeable.resize(bytes.len(), 0);
        self.ignored.resize(bytes.len(), 0);
        self.checks.retain(|(field, _)| field.fits(bytes.len()));
        (self.defaults, self.is_verbatim) = (bytes, true);
    }

    /// Takes the changeable values as MODE SENSE gives them.
    pub fn set_mask(&mut self, mut mask: Vec<u8>) {
        mask.resize(self.size(), 0);
        mask[..self.code.header_len()].fill(0);
        self.changeable = mask;
    }

    pub fn set_savable(&mut self, is_savable: bool) {
        self.defaults[0] = self.defaults[0] & !PS | if is_savable { PS } else { 0 };
    }

    pub fn set_default(&mut self, field: ModeField, value: u64) {
        field.set(&mut self.defaults, value);
    }

    pub fn set_changeability(
        &mut self,
        field: ModeField,
        change: Changeability,
        check: Option<ValueRule>,
    ) {
        field.set(&mut self.changeable, if change == Changeability::Fixed { 0 } else { u64::MAX });
        field.set(&mut self.ignored, if change == Changeability::Ignored { u64::MAX } else { 0 });
        self.checks.retain(|(other, _)| *other != field);
        self.checks.extend(check.map(|check| (field, check)));
    }

    pub fn is_savable(&self) -> bool {
        self.defaults[0] & PS != 0
    }

    pub fn size(&self) -> usize {
        self.defaults.len()
    }

    pub fn defaults(&self) -> Vec<u8> {
        self.defaults.clone()
    }

    pub fn changeable(&self) -> Vec<u8> {
        let header_len = self.code.header_len();
        [&self.defaults[..header_len], &self.changeable[header_len..]].concat()
    }

    /// The defaults, with the changeable fields of `page`.
    pub fn merge(&self, page: &[u8]) -> Vec<u8> {
        blend(&self.defaults, page, &self.changeable)
    }

    /// A saved page, less any field that depends on one which is not set. Image format 1 has such pages.
    pub fn reconciled(&self, page: &[u8]) -> Vec<u8> {
        let mut page = page.to_vec();
        for (field, check) in
            self.checks.iter().filter(|(_, check)| matches!(check, ValueRule::With(_)))
        {
            if page.len() == self.size() && !self.allows(*field, check, &page) {
                field.set(&mut page, 0);
            }
        }
        page
    }

    /// The values of `page` that the drive goes by.
    pub fn obeyed(&self, page: &[u8]) -> Vec<u8> {
        blend(page, &self.defaults, &self.ignored)
    }

    /// The first field of `sent` that cannot change, and is not as in `current`. A reserved bit is a field
    /// of its own.
    pub fn altered_field(&self, sent: &[u8], current: &[u8]) -> Option<ModeField> {
        let mut sent = sent.to_vec();
        for (field, check) in &self.checks {
            if matches!(check, ValueRule::Tolerates(other) if field.get(&sent) == *other) {
                field.set(&mut sent, field.get(current));
            }
        }
        let altered = |byte: usize| (sent[byte] ^ current[byte]) & !self.changeable[byte];
        let byte = (self.code.header_len()..sent.len()).find(|&byte| altered(byte) != 0)?;
        let bit = (0..8).rfind(|bit| altered(byte) >> bit & 1 != 0)?;
        let named = layouts()
            .into_iter()
            .flat_map(|layout| layout.fields)
            .flat_map(|(_, instances)| instances);
        let field = named
            .chain(fixed_fields::all())
            .find(|field| field.code == self.code && field.contains(byte, bit));
        field.or(Some(self.code.flag(byte, bit)))
    }

    /// A default that fails its own check may still be sent back.
    fn allows(&self, field: ModeField, check: &ValueRule, page: &[u8]) -> bool {
        check.passes(field, page)
            || !check.passes(field, &self.defaults) && field.get(page) == field.get(&self.defaults)
    }

    /// The first changeable field of `page` whose value is not allowed.
    pub fn invalid_field(&self, page: &[u8]) -> Option<ModeField> {
        let invalid = self.checks.iter().filter(|(field, check)| !self.allows(*field, check, page));
        invalid.map(|&(field, _)| field).min_by_key(|field| (field.byte, 7 - field.bit))
    }

    /// The fields whose defaults fail their own checks.
    pub fn fields_with_invalid_default(&self) -> impl Iterator<Item = ModeField> {
        let odd = self.checks.iter().filter(|(field, check)| !check.passes(*field, &self.defaults));
        odd.map(|&(field, _)| field)
    }
}
