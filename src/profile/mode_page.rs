//! A mode page as a profile defines it: the default values, the changeable bits, and the values that MODE SELECT
//! accepts.

use std::ops::RangeInclusive;

use crate::scsi::mode_names::layouts;
use crate::scsi::wire::bits_if;
use crate::scsi::wire::mode::{PS, zeroed_page};
use crate::scsi::{ModeField, PageCode, fixed_fields};

/// Whether MODE SELECT can change a field.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Changeability {
    Fixed,
    Changeable,
    /// The new value is stored and reported, but the drive behaves as if the field had its default value.
    Ignored,
}

/// The values that MODE SELECT accepts for a field.
#[derive(Clone)]
pub enum ValueRule {
    /// The field is fixed, but MODE SELECT may send this value instead of the current value.
    Tolerates(u64),
    OneOf(Vec<u64>),
    Within(RangeInclusive<u64>),
    /// At least the value of another field, and at most this number.
    AtLeastField(ModeField, u64),
    /// The field may be nonzero only while another field is zero.
    Unless(ModeField),
    /// The field may be nonzero only while another field is nonzero.
    With(ModeField),
}

impl ValueRule {
    fn passes(&self, field: ModeField, page: &[u8]) -> bool {
        let value = field.get(page);
        match self {
            Self::Tolerates(_) => true,
            Self::OneOf(values) => values.contains(&value),
            Self::Within(range) => range.contains(&value),
            Self::AtLeastField(other, max) => (other.get(page)..=*max).contains(&value),
            Self::Unless(other) => value == 0 || other.get(page) == 0,
            Self::With(other) => value == 0 || other.get(page) != 0,
        }
    }
}

/// The definition of one mode page. The current and saved values are in `state::mode`.
#[derive(Clone)]
pub struct ModePage {
    pub code: PageCode,
    /// Whether MODE SENSE returns the page. The defaults of a hidden page still control the drive's behaviour.
    pub is_shown: bool,
    /// The profile gives the bytes of the page, so the drive does not fill in the fields that report its state.
    pub is_verbatim: bool,
    /// The whole page, including its header.
    defaults: Vec<u8>,
    /// A bit mask as long as `defaults`, with zeros in place of the header.
    changeable: Vec<u8>,
    /// A mask like `changeable`, for the fields that are [`Changeability::Ignored`].
    ignored: Vec<u8>,
    rules: Vec<(ModeField, ValueRule)>,
}

/// Returns `base`, with the bits that are set in `mask` taken from `overlay`.
fn blend(base: &[u8], overlay: &[u8], mask: &[u8]) -> Vec<u8> {
    base.iter()
        .zip(overlay)
        .zip(mask)
        .map(|((base, overlay), mask)| base & !mask | overlay & mask)
        .collect()
}

impl ModePage {
    /// A savable page in which every field is zero and fixed.
    pub fn new(code: PageCode, page_length: usize) -> Self {
        let defaults = zeroed_page(code, page_length);
        Self {
            code,
            is_shown: true,
            is_verbatim: false,
            changeable: vec![0; defaults.len()],
            ignored: vec![0; defaults.len()],
            defaults,
            rules: Vec::new(),
        }
    }

    /// Replaces all the defaults with `bytes`, which include the header. The size of the page may change.
    pub fn set_bytes(&mut self, bytes: Vec<u8>) {
        self.changeable.resize(bytes.len(), 0);
        self.ignored.resize(bytes.len(), 0);
        self.rules.retain(|(field, _)| field.fits(bytes.len()));
        (self.defaults, self.is_verbatim) = (bytes, true);
    }

    /// Replaces the mask of changeable bits. `mask` starts with a header, as MODE SENSE returns it.
    pub fn set_mask(&mut self, mut mask: Vec<u8>) {
        mask.resize(self.size(), 0);
        mask[..self.code.header_len()].fill(0);
        self.changeable = mask;
    }

    pub fn set_savable(&mut self, is_savable: bool) {
        self.defaults[0] = self.defaults[0] & !PS | bits_if(is_savable, PS);
    }

    pub fn set_default(&mut self, field: ModeField, value: u64) {
        field.set(&mut self.defaults, value);
    }

    pub fn set_changeability(
        &mut self,
        field: ModeField,
        changeability: Changeability,
        rule: Option<ValueRule>,
    ) {
        field.set(
            &mut self.changeable,
            if changeability == Changeability::Fixed { 0 } else { u64::MAX },
        );
        field.set(
            &mut self.ignored,
            if changeability == Changeability::Ignored { u64::MAX } else { 0 },
        );
        self.rules.retain(|(other, _)| *other != field);
        self.rules.extend(rule.map(|rule| (field, rule)));
    }

    pub fn is_savable(&self) -> bool {
        self.defaults[0] & PS != 0
    }

    /// The size in bytes, including the header.
    pub fn size(&self) -> usize {
        self.defaults.len()
    }

    pub fn defaults(&self) -> Vec<u8> {
        self.defaults.clone()
    }

    /// The changeable values as MODE SENSE returns them: the header, followed by the mask.
    pub fn changeable(&self) -> Vec<u8> {
        let header_len = self.code.header_len();
        [&self.defaults[..header_len], &self.changeable[header_len..]].concat()
    }

    /// Returns the defaults, with the changeable fields taken from `page`.
    pub fn merge(&self, page: &[u8]) -> Vec<u8> {
        blend(&self.defaults, page, &self.changeable)
    }

    /// Returns a saved page with each field cleared that breaks its [`ValueRule::With`] rule. Images of format 1 can
    /// contain such pages.
    pub fn without_invalid_dependents(&self, page: &[u8]) -> Vec<u8> {
        let mut page = page.to_vec();
        for (field, rule) in
            self.rules.iter().filter(|(_, rule)| matches!(rule, ValueRule::With(_)))
        {
            if page.len() == self.size() && !self.allows(*field, rule, &page) {
                field.set(&mut page, 0);
            }
        }
        page
    }

    /// The values that control the drive's behaviour: `page`, with the ignored fields reset to their defaults.
    pub fn effective_values(&self, page: &[u8]) -> Vec<u8> {
        blend(page, &self.defaults, &self.ignored)
    }

    /// The first fixed field that differs between `sent` and `current`. Each reserved bit counts as a separate field.
    pub fn changed_fixed_field(&self, sent: &[u8], current: &[u8]) -> Option<ModeField> {
        let mut sent = sent.to_vec();
        for (field, rule) in &self.rules {
            if matches!(rule, ValueRule::Tolerates(other) if field.get(&sent) == *other) {
                field.set(&mut sent, field.get(current));
            }
        }
        let changed_bits = |byte: usize| (sent[byte] ^ current[byte]) & !self.changeable[byte];
        let byte = (self.code.header_len()..sent.len()).find(|&byte| changed_bits(byte) != 0)?;
        let bit = (0..8).rfind(|bit| changed_bits(byte) >> bit & 1 != 0)?;
        let named = layouts()
            .into_iter()
            .flat_map(|layout| layout.fields)
            .flat_map(|(_, instances)| instances);
        let field = named
            .chain(fixed_fields::all())
            .find(|field| field.code == self.code && field.contains(byte, bit));
        field.or(Some(self.code.flag(byte, bit)))
    }

    /// Whether the field's value in `page` is valid. A default that breaks its own rule is accepted, so that an
    /// initiator can send back what MODE SENSE returned.
    fn allows(&self, field: ModeField, rule: &ValueRule, page: &[u8]) -> bool {
        rule.passes(field, page)
            || !rule.passes(field, &self.defaults) && field.get(page) == field.get(&self.defaults)
    }

    /// The first changeable field of `page` whose value is not allowed.
    pub fn invalid_field(&self, page: &[u8]) -> Option<ModeField> {
        let invalid = self.rules.iter().filter(|(field, rule)| !self.allows(*field, rule, page));
        invalid.map(|&(field, _)| field).min_by_key(|field| (field.byte, 7 - field.bit))
    }

    /// The fields whose default value breaks their own rule.
    pub fn fields_with_invalid_default(&self) -> impl Iterator<Item = ModeField> {
        let invalid =
            self.rules.iter().filter(|(field, rule)| !rule.passes(*field, &self.defaults));
        invalid.map(|&(field, _)| field)
    }
}
