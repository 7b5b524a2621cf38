//! From a drive's answers to its profile.

use std::collections::{BTreeMap, BTreeSet};

use super::answers::{Answers, listed_logs, mode_header};
use crate::commands::table::all_rows;
use crate::image::Format;
use crate::image::layout::MAX_CAPACITY;
use crate::pages::log::{self, ALL_SUBPAGES};
use crate::pages::vpd;
use crate::profile::definition::Profile;
use crate::profile::document::Node;
use crate::profile::library::BuiltIn;
use crate::profile::personality::{MIN_CAPACITY, Personality};
use crate::scsi::PageCode;
use crate::scsi::answers::{INQUIRY_TEXTS, logical_unit_wwn, serial_number, text_of};
use crate::scsi::field::get;
use crate::scsi::mode_names::layouts;

struct Conversion<'a> {
    answers: &'a Answers,
    base: &'a Profile,
    document: Node,
    notes: Vec<String>,
}

/// The profile, and what it lacks of the drive.
pub fn to_profile(answers: &Answers, base: &BuiltIn) -> (Node, Vec<String>) {
    let mut it = Conversion {
        answers,
        base: base.profile(),
        document: Node::empty(),
        notes: answers.notes.clone(),
    };
    it.document.set("base", base.name);
    it.identity();
    it.medium();
    it.commands();
    it.vpd();
    it.logs();
    it.modes();
    (it.document, it.notes)
}

impl Conversion<'_> {
    fn note_all<T: ToString>(&mut self, words: &str, items: impl IntoIterator<Item = T>) {
        let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
        self.notes.extend((!items.is_empty()).then(|| format!("{words}: {}", items.join(" "))));
    }

    /// What becomes of pages that the drive lists, and that sassd has neither read nor can make.
    fn fate_of_unread(&self) -> &'static str {
        if self.answers.is_firsthand {
            "are listed by the drive but could not be read, so reading them fails in sassd too"
        } else {
            "are listed by the drive but are not in the dump, so they are empty"
        }
    }

    fn identity(&mut self) {
        let Answers { inquiry, vpd, .. } = self.answers;
        match inquiry {
            Some(data) => {
                for (key, at) in ["vendor", "product", "revision"].into_iter().zip(INQUIRY_TEXTS) {
                    self.document.set(key, &*text_of(data, at));
                }
                self.document.set("inquiry", &data[..]);
            }
            None => self.notes.push("standard INQUIRY data (sg_inq -H) is missing, so the vendor and the product come from the base profile".into()),
        }
        if let Some(page) = vpd.get(&0x80) {
            self.document.set("serial", &*serial_number(page));
        }
        if let Some(page) = vpd.get(&0x83) {
            logical_unit_wwn(page)
                .into_iter()
                .for_each(|name| self.document.set("wwn", &*format!("{name:016x}")));
            self.notes
                .push("VPD page 83h was read through one port only, so both ports now return the same page".into());
        }
    }

    fn medium(&mut self) {
        let Some(data) = self.answers.capacity.as_ref().filter(|data| data.len() >= 8) else {
            return self.notes.push(
                "READ CAPACITY data (sg_readcap -l -H) is missing, so the capacity comes from the base profile"
                    .into(),
            );
        };
        let is_long = data.len() >= 16;
        let (last, length) = if is_long {
            (get(data, 0..=7), get(data, 8..=11))
        } else {
            (get(data, 0..=3), get(data, 4..=7))
        };
        let bytes = last.saturating_add(1).saturating_mul(length);
        let is_served = Format::BLOCK_LENGTHS.iter().any(|&known| u64::from(known) == length);
        if is_served && (MIN_CAPACITY..=MAX_CAPACITY / 520 * 512).contains(&bytes) {
            self.document.set("blocks", last + 1);
        } else {
            self.document.set("capacity", bytes.clamp(MIN_CAPACITY, 64_000_000_000_000));
            self.notes.push(format!(
                "sassd cannot emulate {} blocks of {length} bytes, so the profile has the nearest supported size",
                u128::from(last) + 1
            ));
        }
        let length = if is_served { length } else { 512 };
        self.document.set("block-size", length);
        if !is_long {
            let cut = if last == 0xffff_ffff { "the true size, " } else { "" };
            return self.notes.push(format!(
                "READ CAPACITY (10) does not report {cut}the physical block size or the protection type"
            ));
        }
        if data[13] & 0x0f != 0 {
            self.document.set("physical-block-size", length << (data[13] & 0x0f));
        }
        if get(data, 14..=15) & 0x3fff != 0 {
            self.document.set("lowest-aligned-lba", get(data, 14..=15) & 0x3fff);
        }
        if let protection @ (1 | 3 | 5) = data[12] & 0x0f {
            self.document.set("protection", u64::from(protection >> 1) + 1);
        }
        if !matches!(data[12], 0 | 1 | 3 | 5) || data[13] > 0x0f || data[14] & 0xc0 == 0x40 {
            self.notes.push("READ CAPACITY (16) has bits that sassd cannot emulate: RC BASIS, P_I_EXPONENT, a reserved protection type, or LBPRZ without LBPME".into());
        }
        self.document.entry("features").set("thin", data[14] & 0x80 != 0);
        self.document.entry("features").set("unmapped-reads-zeros", data[14] & 0x40 != 0);
    }

    fn commands(&mut self) {
        let Some(listed) = &self.answers.commands else { return self.commands_from_pages() };
        let rows = all_rows(Personality::Standard, true);
        let is_same = |(opcode, action): (u8, Option<u16>), other: (u8, Option<u16>)| {
            opcode == other.0 && action.zip(other.1).is_none_or(|(one, other)| one == other)
        };
        let mut families = BTreeMap::<String, Vec<(String, bool)>>::new();
        for row in rows {
            let (family, form) = row.profile_name();
            // Drives list these only under the format that takes them.
            if row.code().0 != 0x7f || listed.iter().any(|code| code.0 == 0x7f) {
                families
                    .entry(family)
                    .or_default()
                    .push((form, listed.iter().any(|&code| is_same(code, row.code()))));
            }
        }
        for (family, forms) in families {
            let has_any = forms.iter().any(|(_, is_listed)| *is_listed);
            self.document.entry("commands").set(&family, has_any);
            for (form, _) in forms.iter().filter(|(_, is_listed)| *is_listed != has_any) {
                self.document.entry("commands").set(&format!("{family}-{form}"), false);
            }
        }
        let foreign =
            listed.iter().filter(|&&code| !rows.iter().any(|row| is_same(code, row.code())));
        let name = |(opcode, action): &(u8, Option<u16>)| {
            format!("{opcode:02x}{}", action.map(|it| format!("/{it:02x}")).unwrap_or_default())
        };
        self.note_all(
            "sassd does not implement these commands",
            foreign.map(name).collect::<BTreeSet<_>>(),
        );
    }

    fn commands_from_pages(&mut self) {
        let Answers { inquiry, vpd, refused, .. } = self.answers;
        let lacks = |data: Option<&Vec<u8>>, at, bits: u64| {
            data.is_some_and(|data| get(data, at) & bits == 0)
        };
        let missing = [
            ("extended-copy", lacks(inquiry.as_ref(), 5..=5, 0x08)),
            ("compare-and-write", lacks(vpd.get(&0xb0), 5..=5, 0xff)),
            ("write-atomic", lacks(vpd.get(&0xb0), 44..=47, u64::MAX)),
            ("unmap", lacks(vpd.get(&0xb2), 5..=5, 0x80)),
        ];
        for name in missing
            .iter()
            .filter(|(_, is_missing)| *is_missing)
            .map(|(name, _)| name)
            .chain(refused)
        {
            self.document.entry("commands").set(name, false);
        }
        self.notes.push("the list of supported commands is missing, so the profile has the base profile's commands, except those that the drive rejected".into());
    }

    fn vpd(&mut self) {
        let (pages, key) = (&self.answers.vpd, |code: &u8| format!("{code:02x}"));
        let own: BTreeSet<u8> = self.base.vpd_pages.keys().copied().collect();
        let listed =
            pages.get(&0).map(|list| &list[4..]).or(self.answers.is_firsthand.then_some(&[]));
        let unread = |code: &u8| {
            !pages.contains_key(code)
                && listed.map_or(own.contains(code), |listed| listed.contains(code))
        };
        let (made, lost): (Vec<u8>, Vec<u8>) = (0..=0xff).filter(unread).partition(|code| {
            !self.answers.is_firsthand && (own.contains(code) || vpd::can_make(*code))
        });
        let empty: BTreeMap<u8, Vec<u8>> = lost
            .iter()
            .filter(|_| !self.answers.is_firsthand)
            .map(|&code| (code, vec![0, code, 0, 0]))
            .collect();
        let present: BTreeSet<u8> =
            pages.keys().chain(&made).chain(empty.keys()).copied().collect();
        for code in present.union(&own) {
            match pages.get(code).or(empty.get(code)) {
                Some(list) if *code == 0 && present.iter().eq(&list[4..]) && list[0] == 0 => {}
                Some(page) => self.document.entry("vpd").set(&key(code), &page[..]),
                None if own.contains(code) && present.contains(code) => {}
                None => self.document.entry("vpd").set(&key(code), present.contains(code)),
            }
        }
        self.note_all(
            "these VPD pages were not read, so sassd generates them",
            made.iter().filter(|&&code| code != 0).map(key),
        );
        self.note_all(&format!("these VPD pages {}", self.fate_of_unread()), lost.iter().map(key));
    }

    fn logs(&mut self) {
        let (pages, is_firsthand) = (&self.answers.logs, self.answers.is_firsthand);
        let own: BTreeSet<PageCode> = self.base.log_pages.keys().copied().collect();
        let [plain, full] = [0, ALL_SUBPAGES]
            .map(|subpage| pages.get(&PageCode::new(0, subpage)).map(|list| listed_logs(list)));
        let mut listed: BTreeSet<PageCode> = plain
            .iter()
            .chain(&full)
            .flatten()
            .copied()
            .filter(|code| code.page == 0 || code.subpage != ALL_SUBPAGES)
            .collect();
        if full.is_none() && !is_firsthand {
            let has_page = |code: &&PageCode| {
                plain.as_ref().is_none_or(|plain| plain.contains(&PageCode::new(code.page, 0)))
            };
            listed.extend(own.iter().filter(has_page));
        }
        let unread = listed.into_iter().filter(|code| !pages.contains_key(code));
        let (made, lost): (Vec<PageCode>, Vec<PageCode>) =
            unread.partition(|&code| !is_firsthand && log::can_make(code));
        let header = |&code: &PageCode| {
            (code, vec![code.page | u8::from(code.subpage != 0) << 6, code.subpage, 0, 0])
        };
        let empty: BTreeMap<PageCode, Vec<u8>> =
            lost.iter().filter(|_| !is_firsthand).map(header).collect();
        let present: BTreeSet<PageCode> =
            pages.keys().chain(&made).chain(empty.keys()).copied().collect();
        for code in present.union(&own) {
            let is_natural = |list: &&Vec<u8>| {
                log::is_list(*code) && log::list(*code, present.iter().copied()) == list[4..]
            };
            match pages.get(code).filter(|page| !is_natural(page)).or(empty.get(code)) {
                Some(page) => self.document.entry("log").set(&code.to_string(), &page[..]),
                None if own.contains(code) && present.contains(code) => {}
                None => self.document.entry("log").set(&code.to_string(), present.contains(code)),
            }
        }
        self.note_all(
            "these log pages keep the captured values, and their counters never change",
            pages.keys().filter(|&&code| !log::is_list(code)),
        );
        self.note_all(
            "these log pages were not read, so sassd generates them",
            made.iter().filter(|&&code| !log::is_list(code)),
        );
        self.note_all(&format!("these log pages {}", self.fate_of_unread()), lost);
    }

    fn modes(&mut self) {
        let (layouts, [current, changeable, default, saved]) = (layouts(), &self.answers.modes);
        let name = |code: &PageCode| {
            layouts
                .iter()
                .find(|layout| layout.code == *code)
                .map_or(code.to_string(), |layout| layout.name.clone())
        };
        let values: BTreeMap<&PageCode, &Vec<u8>> =
            default.iter().chain(saved).chain(current).collect();
        let mut room = 0xe000usize;
        let (fitting, surplus): (Vec<_>, Vec<_>) = values.iter().partition(|(_, page)| {
            room.checked_sub(mode_header(page).map_or(0, |(_, len)| len))
                .map(|left| room = left)
                .is_some()
        });
        for page in self.base.shown_mode_pages().filter(|page| !values.contains_key(&page.code)) {
            if self.answers.has_all_modes[usize::from(page.code.subpage != 0)] {
                self.document.entry("mode").set(&name(&page.code), false);
            }
        }
        for (code, page) in &fitting {
            let entry = self.document.entry("mode").entry(&name(code));
            entry.set("bytes", &page[..]);
            changeable
                .get(code)
                .into_iter()
                .for_each(|mask| entry.set("mask", &mask[..mask.len().min(page.len())]));
        }
        let has_changed = |code: &&&PageCode| {
            default.get(code).is_some_and(|page| page.get(1..) != values[*code].get(1..))
        };
        self.note_all(
            "the current values of these mode pages are now also their default values",
            values.keys().filter(has_changed).map(|code| name(code)),
        );
        self.note_all("the changeable values of these mode pages were not read (sg_modes -c 1), so they come from the base profile", values.keys().filter(|code| !changeable.contains_key(code)).map(|code| name(code)));
        self.note_all(
            "these mode pages are left out because they do not fit in a MODE SENSE response",
            surplus.iter().map(|(code, _)| name(code)),
        );
        self.notes.extend(values.is_empty().then(|| {
            "the mode pages (sg_modes -a) are missing, so they come from the base profile".into()
        }));
    }
}
