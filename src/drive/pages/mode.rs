//! The mode pages (SSD400S.B §16.10.2 to §16.10.14), with their current and saved values.

use std::collections::BTreeMap;
use std::io;

use super::phy;
use super::settings::Settings;
pub use super::settings::{QueueError, Reordering};
use crate::drive::personality::Profile;
use crate::drive::saved::Hex;
use crate::drive::unit::Unit;
use crate::image::damage;
use crate::scsi::field::{from_hex, get, put, size};
use crate::scsi::sense::invalid_parameter;
use crate::scsi::{Nexus, Sense};

const SAVABLE: u8 = 0x80;
const SUBPAGE_FORMAT: u8 = 0x40;

/// The byte and the highest bit of a field whose value is not allowed.
type Invalid = Option<(usize, u8)>;

#[derive(Clone)]
pub struct Page {
    default: Vec<u8>,
    /// Zero in the header.
    changeable: Vec<u8>,
    /// Fills in what depends on the drive's state.
    live: fn(&Unit, Nexus, &mut [u8]),
    validate: fn(&[u8]) -> Invalid,
}

/// The length of the header that `bytes` starts with, and of its whole page.
fn lengths(bytes: &[u8]) -> (usize, usize) {
    if bytes[0] & SUBPAGE_FORMAT != 0 {
        (4, 4 + size(get(bytes, 2..=3)))
    } else {
        (2, 2 + size(get(bytes, 1..=1)))
    }
}

impl Page {
    /// The default page and the mask of changeable bits, in hexadecimal without the zeros at the end.
    fn new(default: &str, changeable: &str) -> Self {
        let ((default, _), (changeable, _)) =
            (from_hex::<104>(default), from_hex::<104>(changeable));
        let (_, len) = lengths(&default);
        Self {
            default: default[..len].into(),
            changeable: changeable[..len].into(),
            live: |_, _, _| (),
            validate: |_| None,
        }
    }

    fn live(self, live: fn(&Unit, Nexus, &mut [u8])) -> Self {
        Self { live, ..self }
    }

    fn validate(self, validate: fn(&[u8]) -> Invalid) -> Self {
        Self { validate, ..self }
    }

    pub fn code(&self) -> u8 {
        self.default[0] & 0x3f
    }

    pub fn subpage(&self) -> u8 {
        if self.default[0] & SUBPAGE_FORMAT != 0 { self.default[1] } else { 0 }
    }

    fn key(&self) -> u16 {
        u16::from_be_bytes([self.code(), self.subpage()])
    }

    /// The defaults, with the changeable bits of `bytes`.
    fn merge(&self, bytes: &[u8]) -> Vec<u8> {
        let parts = self.default.iter().zip(&self.changeable).zip(bytes);
        parts.map(|((default, mask), byte)| default & !mask | byte & mask).collect()
    }
}

fn self_test_time(unit: &Unit, _: Nexus, page: &mut [u8]) {
    put(page, 10..=11, unit.self_test_time(true).as_secs());
}

fn validate_control(page: &[u8]) -> Invalid {
    if !matches!(page[3] >> 4, 0x0 | 0x1 | 0x8) {
        Some((3, 7))
    } else if page[3] & 0x06 == 0x04 {
        Some((3, 2))
    } else {
        (page[4] & 0x30 == 0x10).then_some((4, 5))
    }
}

fn validate_rates(page: &[u8]) -> Invalid {
    [40, 88].into_iter().find_map(|at| {
        let (lowest, highest) = (page[at] >> 4, page[at + 1] >> 4);
        if !(0x8..=0xa).contains(&lowest) {
            Some((at, 7))
        } else {
            (!(lowest..=0xa).contains(&highest)).then_some((at + 1, 7))
        }
    })
}

fn validate_exceptions(page: &[u8]) -> Invalid {
    if page[2] & 0x0c == 0x0c {
        Some((2, 2))
    } else {
        (!matches!(page[3], 0 | 2..=6)).then_some((3, 3))
    }
}

#[rustfmt::skip]
fn shared() -> Vec<Page> {
    let phy = |bits: &str| format!("{0} {bits} {1}", "00".repeat(32), "00".repeat(14)).repeat(2);
    vec![
        Page::new("81 0a c0 01", "00 00 f7 ff 00 00 00 00 ff 00 ffff"),
        Page::new("82 0e", "00 00 ff ff ffff 0000 ffff ffff"),
        Page::new("87 0a 00 01", "00 00 07 ff 00 0000000000 ffff"),
        Page::new("18 06 06", ""),
        Page::new("99 0e 06 00 07d0 07d0", "00 00 30 00 ffff ffff"),
        Page::new(&format!("d9 01 0064 00 06 00 02 {}", phy("88 aa")), &format!("0000000000000000 {}", phy("f0 f0")))
            .live(phy::control_and_discover)
            .validate(validate_rates),
        Page::new("d9 02 000c 00 06", "00000000 0000 ffff"),
        Page::new("d9 03 002c 00 06 00 02", "").live(phy::enhanced_control),
        Page::new("9a 26", "00 00 01 0f ffffffff ffffffff ffffffff ffffffff ffffffff"),
        Page::new("9c 0a 10 03", "00 00 bf 0f ffffffff ffffffff").validate(validate_exceptions),
        Page::new("dc 01 000c 00 00 00a8", "00000000 07 01 ffff ffff ffff ffff"),
    ]
}

/// The pages in the order of MODE SENSE, which has page 00h last.
fn table(own: Vec<Page>) -> Vec<Page> {
    let mut pages = [shared(), own].concat();
    pages.sort_by_key(|page| (page.code() == 0, page.key()));
    pages
}

#[rustfmt::skip]
pub fn ssd400s() -> Vec<Page> {
    table(vec![
        Page::new("80 0e 00 00 00 02 00 00 00 00 0030 16", "00 00 ff ff ff ff ff ff ff ff ffff 7f ffff f0")
            .live(|unit, _, page| page[12] |= u8::from(unit.medium.injects_errors()) << 7)
            .validate(|page| (!(3..=23).contains(&(page[12] & 0x7f))).then_some((12, 6))),
        Page::new("03 16 0000 0000 0000 0000 0000 0000 0001 0000 0000 40", "")
            .live(|unit, _, page| put(page, 12..=13, unit.medium.format().block_length)),
        Page::new("04 16 000000 00 000000 000000 0000 000000 00 00 00 0001", ""),
        Page::new("88 12 04 00 ffff 0000 ffff ffff", "00 00 ff ff ffff ffff ffff ffff e0 ff ffff 00 ffffff"),
        Page::new("8a 0a", "00 00 00 f7 00 80 0000 ffff").live(self_test_time).validate(validate_control),
        Page::new("ca 01 001c", ""),
        Page::new("8c 16 80", ""),
    ])
}

#[rustfmt::skip]
pub fn standard() -> Vec<Page> {
    table(vec![
        Page::new("88 12", "00 00 04"),
        Page::new("8a 0a 00 00 00 00 0000 ffff", "00 00 14 f6 38 c0").live(self_test_time).validate(validate_control),
        // SCSIP and IALUAE.
        Page::new("ca 01 001c 03", ""),
    ])
}

/// The PAGE CONTROL field.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Values {
    Current,
    Changeable,
    Default,
    Saved,
}

/// The values of each page in the personality's table, in its order.
pub struct ModePages {
    profile: &'static Profile,
    current: Vec<Vec<u8>>,
    saved: Vec<Vec<u8>>,
    pub settings: Settings,
    /// The block length and the clip that wait for FORMAT UNIT.
    pub pending_format: Option<(u16, Option<u64>)>,
}

fn decode(profile: &Profile, values: &[Vec<u8>]) -> Settings {
    let page = |code, subpage| {
        let index = profile
            .mode_pages
            .iter()
            .position(|page| (page.code(), page.subpage()) == (code, subpage));
        index.map_or(&[][..], |index| &values[index])
    };
    Settings::decode(page, profile.volatile_cache)
}

impl ModePages {
    pub fn load(profile: &'static Profile, stored: &BTreeMap<u16, Hex>) -> io::Result<Self> {
        let load = |page: &Page| match stored.get(&page.key()) {
            None => Ok(page.default.clone()),
            Some(Hex(bytes))
                if bytes.len() == page.default.len() && (page.validate)(bytes).is_none() =>
            {
                Ok(page.merge(bytes))
            }
            Some(_) => Err(damage(format!("saved mode page {:02X}h is malformed", page.code()))),
        };
        let saved = profile.mode_pages.iter().map(load).collect::<io::Result<Vec<_>>>()?;
        Ok(Self {
            profile,
            current: saved.clone(),
            settings: decode(profile, &saved),
            saved,
            pending_format: None,
        })
    }

    pub fn save(&self) -> BTreeMap<u16, Hex> {
        let changed = self
            .profile
            .mode_pages
            .iter()
            .zip(&self.saved)
            .filter(|(page, saved)| page.default != **saved);
        changed.map(|(page, saved)| (page.key(), Hex(saved.clone()))).collect()
    }

    /// Makes the current values the saved ones. A page that cannot be saved cannot change either.
    pub fn save_all(&mut self) {
        self.saved.clone_from(&self.current);
    }

    /// Goes back to the saved values.
    pub fn reset(&mut self) {
        self.current.clone_from(&self.saved);
        (self.settings, self.pending_format) = (decode(self.profile, &self.current), None);
    }
}

pub fn render(unit: &Unit, asker: Nexus, index: usize, values: Values) -> Vec<u8> {
    let page = &unit.profile.mode_pages[index];
    let mut bytes = match values {
        Values::Current => unit.mode.current[index].clone(),
        Values::Saved => unit.mode.saved[index].clone(),
        Values::Default => page.default.clone(),
        Values::Changeable => {
            let (header, _) = lengths(&page.default);
            return [&page.default[..header], &page.changeable[header..]].concat();
        }
    };
    (page.live)(unit, asker, &mut bytes);
    bytes
}

/// Checks the page at `at` in a parameter list, and returns its index and new values. The error has
/// no sense if the list ends within the page.
pub fn parse(
    unit: &Unit,
    asker: Nexus,
    list: &[u8],
    at: usize,
) -> Result<(usize, Vec<u8>), Option<Sense>> {
    let (sent, table) = (&list[at..], &unit.profile.mode_pages);
    let (header, len) = lengths(sent);
    if sent.len() < header {
        return Err(None);
    }
    let with_code = || table.iter().enumerate().filter(|(_, page)| page.code() == sent[0] & 0x3f);
    let same = |page: &Page| {
        page.default[0] | SAVABLE == sent[0] | SAVABLE && (header == 2 || page.subpage() == sent[1])
    };
    let Some((index, page)) = with_code().find(|(_, page)| same(page)) else {
        return Err(Some(if with_code().next().is_some() {
            invalid_parameter(at + 1)
        } else {
            invalid_parameter(at).bit(5)
        }));
    };
    if len != page.default.len() {
        return Err(Some(invalid_parameter(at + header / 2)));
    }
    let sent = sent.get(..len).ok_or(None)?;
    let current = render(unit, asker, index, Values::Current);
    let fixed = |byte: usize| (sent[byte] ^ current[byte]) & !page.changeable[byte];
    if let Some(byte) = (header..len).find(|&byte| fixed(byte) != 0) {
        return Err(Some(invalid_parameter(at + byte).highest_of(fixed(byte))));
    } else if let Some((byte, bit)) = (page.validate)(sent) {
        return Err(Some(invalid_parameter(at + byte).bit(bit)));
    }
    Ok((index, page.merge(sent)))
}

impl Unit {
    /// Makes checked pages current, and says whether that changed anything.
    pub fn select_mode_pages(&mut self, pages: Vec<(usize, Vec<u8>)>) -> bool {
        let mut changed = false;
        for (index, page) in pages {
            if self.mode.current[index] != page {
                changed = true;
                if self.profile.mode_pages[index].key() == 0x1901 {
                    self.ports.next_generation();
                }
                self.mode.current[index] = page;
            }
        }
        self.mode.settings = decode(self.profile, &self.mode.current);
        self.review_cache();
        self.scan.review(self.mode.settings.scan);
        self.review_health();
        changed
    }
}
