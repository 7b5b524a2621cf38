//! Converts the responses of a drive to a profile, and lists what the profile cannot reproduce.

use std::collections::{BTreeMap, BTreeSet};

use super::responses::{CommandCode, DriveResponses, listed_log_pages, mode_page_header};
use crate::commands::table::all_rows;
use crate::image::Format;
use crate::image::layout::MAX_CAPACITY;
use crate::pages;
use crate::profile::built_in::BuiltIn;
use crate::profile::definition::Profile;
use crate::profile::document::TomlNode;
use crate::profile::personality::{MIN_CAPACITY, Personality};
use crate::scsi::mode_names::layouts;
use crate::scsi::responses::{logical_unit_wwn, serial_number};
use crate::scsi::wire::capacity::{ReadCapacity10, ReadCapacity16};
use crate::scsi::wire::inquiry::StandardInquiry;
use crate::scsi::wire::vpd::{BlockLimits, LogicalBlockProvisioning};
use crate::scsi::wire::{ascii_text, bits_if, log, read_padded, vpd};
use crate::scsi::{Cdb, PageCode};

/// The most bytes of mode pages that are copied. With the pages of the base profile, they still fit in a MODE SENSE
/// response.
const MAX_MODE_PAGES_LEN: usize = 0xe000;

struct ProfileBuilder<'a> {
    responses: &'a DriveResponses,
    base: &'a Profile,
    document: TomlNode,
    notes: Vec<String>,
}

/// Returns the profile's document, and warnings about the ways in which the profile differs from the drive.
pub fn to_profile(responses: &DriveResponses, base: &BuiltIn) -> (TomlNode, Vec<String>) {
    let mut builder = ProfileBuilder {
        responses,
        base: base.profile(),
        document: TomlNode::empty(),
        notes: responses.notes.clone(),
    };
    builder.document.set("base", base.name);
    builder.add_identity();
    builder.add_capacity();
    match &responses.commands {
        Some(listed) => builder.add_listed_commands(listed),
        None => builder.add_inferred_commands(),
    }
    builder.add_vpd_pages();
    builder.add_log_pages();
    builder.add_mode_pages();
    (builder.document, builder.notes)
}

/// Whether two codes name the same command. A code without a service action matches every service action.
fn is_same_command(
    (opcode, action): CommandCode,
    (other_opcode, other_action): CommandCode,
) -> bool {
    opcode == other_opcode && action.zip(other_action).is_none_or(|(a, b)| a == b)
}

impl ProfileBuilder<'_> {
    /// Adds a note that consists of `text` and the items, unless there are no items.
    fn note_list<T: ToString>(&mut self, text: &str, items: impl IntoIterator<Item = T>) {
        let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
        self.notes.extend((!items.is_empty()).then(|| format!("{text}: {}", items.join(" "))));
    }

    /// The end of the note about pages that the drive lists, but that sassd has not read and will not generate.
    fn unavailable_pages_note(&self) -> &'static str {
        if self.responses.is_from_drive {
            "are listed by the drive but could not be read, so reading them fails in sassd too"
        } else {
            "are listed by the drive but are not in the dump, so they are empty"
        }
    }

    fn add_identity(&mut self) {
        if let Some(data) = &self.responses.inquiry {
            let inquiry: StandardInquiry = read_padded(data);
            self.document.set("vendor", &*ascii_text(&inquiry.vendor));
            self.document.set("product", &*ascii_text(&inquiry.product));
            self.document.set("revision", &*ascii_text(&inquiry.revision));
            self.document.set("inquiry", &data[..]);
        } else {
            self.notes.push("standard INQUIRY data (sg_inq -H) is missing, so the vendor and the product come from the base profile".into());
        }
        if let Some(page) = self.responses.vpd.get(&vpd::UNIT_SERIAL_NUMBER) {
            self.document.set("serial", &*serial_number(page));
        }
        if let Some(page) = self.responses.vpd.get(&vpd::DEVICE_IDENTIFICATION) {
            if let Some(wwn) = logical_unit_wwn(page) {
                self.document.set("wwn", &*format!("{wwn:016x}"));
            }
            self.notes
                .push("VPD page 83h was read through one port only, so both ports now return the same page".into());
        }
    }

    fn add_capacity(&mut self) {
        let data = self.responses.capacity.as_deref().unwrap_or_default();
        if data.len() >= ReadCapacity16::MIN_LEN {
            let data: ReadCapacity16 = read_padded(data);
            let block_length = self.add_size(data.last_lba.into(), data.block_length.into());
            self.add_format(&data, block_length);
        } else if data.len() >= size_of::<ReadCapacity10>() {
            let data: ReadCapacity10 = read_padded(data);
            self.add_size(data.last_lba.into(), data.block_length.into());
            let size = if data.last_lba == u32::MAX { "the true size, " } else { "" };
            self.notes.push(format!(
                "READ CAPACITY (10) does not report {size}the physical block size or the protection type"
            ));
        } else {
            self.notes.push(
                "READ CAPACITY data (sg_readcap -l -H) is missing, so the capacity comes from the base profile"
                    .into(),
            );
        }
    }

    /// Sets the capacity and the block size, or the nearest values that sassd supports. Returns that block size.
    fn add_size(&mut self, last_lba: u64, block_length: u64) -> u64 {
        let bytes = last_lba.saturating_add(1).saturating_mul(block_length);
        let is_supported =
            Format::BLOCK_LENGTHS.iter().any(|&known| u64::from(known) == block_length);
        if is_supported && (MIN_CAPACITY..=MAX_CAPACITY / 520 * 512).contains(&bytes) {
            self.document.set("blocks", last_lba + 1);
        } else {
            self.document.set("capacity", bytes.clamp(MIN_CAPACITY, 64_000_000_000_000));
            self.notes.push(format!(
                "sassd cannot emulate {} blocks of {block_length} bytes, so the profile has the nearest supported size",
                u128::from(last_lba) + 1
            ));
        }
        let block_length = if is_supported { block_length } else { 512 };
        self.document.set("block-size", block_length);
        block_length
    }

    /// Sets the keys that only READ CAPACITY (16) reports.
    fn add_format(&mut self, data: &ReadCapacity16, block_length: u64) {
        let exponent = data.exponents & ReadCapacity16::PHYSICAL_EXPONENT;
        if exponent != 0 {
            self.document.set("physical-block-size", block_length << exponent);
        }
        let bits = |mask| data.provisioning_and_alignment.get() & mask;
        let lowest_aligned_lba = bits(ReadCapacity16::LOWEST_ALIGNED_LBA);
        if lowest_aligned_lba != 0 {
            self.document.set("lowest-aligned-lba", u64::from(lowest_aligned_lba));
        }
        let protection_type = ((data.protection & ReadCapacity16::P_TYPE) >> 1) + 1;
        let is_protected = data.protection & ReadCapacity16::PROT_EN != 0 && protection_type <= 3;
        if is_protected {
            self.document.set("protection", u64::from(protection_type));
        }
        let emulated_bits = bits_if(is_protected, ReadCapacity16::P_TYPE | ReadCapacity16::PROT_EN);
        let is_thin = bits(ReadCapacity16::LBPME) != 0;
        let reads_zeros = bits(ReadCapacity16::LBPRZ) != 0;
        if data.protection & !emulated_bits != 0
            || data.exponents & ReadCapacity16::P_I_EXPONENT != 0
            || reads_zeros && !is_thin
        {
            self.notes.push("READ CAPACITY (16) has bits that sassd cannot emulate: RC BASIS, P_I_EXPONENT, a reserved protection type, or LBPRZ without LBPME".into());
        }
        self.document.entry("features").set("thin", is_thin);
        self.document.entry("features").set("unmapped-reads-zeros", reads_zeros);
    }

    /// Enables exactly the commands that REPORT SUPPORTED OPERATION CODES lists.
    fn add_listed_commands(&mut self, listed: &[CommandCode]) {
        let rows = all_rows(Personality::Standard, true);
        let lists_32_byte_commands =
            listed.iter().any(|&(opcode, _)| opcode == Cdb::VARIABLE_LENGTH);
        let mut families = BTreeMap::<String, Vec<(String, bool)>>::new();
        for row in rows {
            let (family, form) = row.profile_name();
            // Drives list the 32-byte commands only while their format accepts them, so their absence proves nothing.
            if row.code().0 != Cdb::VARIABLE_LENGTH || lists_32_byte_commands {
                let is_listed = listed.iter().any(|&code| is_same_command(code, row.code()));
                families.entry(family).or_default().push((form, is_listed));
            }
        }
        for (family, forms) in families {
            let has_any = forms.iter().any(|(_, is_listed)| *is_listed);
            self.document.entry("commands").set(&family, has_any);
            for (form, _) in forms.iter().filter(|(_, is_listed)| *is_listed != has_any) {
                self.document.entry("commands").set(&format!("{family}-{form}"), false);
            }
        }
        let unimplemented = listed
            .iter()
            .filter(|&&code| !rows.iter().any(|row| is_same_command(code, row.code())));
        let name = |(opcode, action): &CommandCode| match action {
            Some(action) => format!("{opcode:02x}/{action:02x}"),
            None => format!("{opcode:02x}"),
        };
        self.note_list(
            "sassd does not implement these commands",
            unimplemented.map(name).collect::<BTreeSet<_>>(),
        );
    }

    /// Without a list of commands, disables the commands that the drive rejected or that its pages do not advertise.
    fn add_inferred_commands(&mut self) {
        let DriveResponses { inquiry, vpd: pages, rejected_commands, .. } = self.responses;
        let inquiry = inquiry.as_deref().map(read_padded::<StandardInquiry>);
        let page = |code| pages.get(&code).map(Vec::as_slice);
        let limits = page(vpd::BLOCK_LIMITS).map(read_padded::<BlockLimits>);
        let provisioning =
            page(vpd::LOGICAL_BLOCK_PROVISIONING).map(read_padded::<LogicalBlockProvisioning>);
        let is_advertised = [
            (
                "extended-copy",
                inquiry.map(|data| data.feature_flags & StandardInquiry::THIRD_PARTY_COPY != 0),
            ),
            ("compare-and-write", limits.map(|page| page.max_compare_and_write_len != 0)),
            ("write-atomic", limits.map(|page| page.max_atomic_len != 0)),
            ("unmap", provisioning.map(|page| page.flags & LogicalBlockProvisioning::LBPU != 0)),
        ];
        let missing =
            is_advertised.iter().filter(|(_, is_advertised)| *is_advertised == Some(false));
        for name in missing.map(|(name, _)| name).chain(rejected_commands) {
            self.document.entry("commands").set(name, false);
        }
        self.notes.push("the list of supported commands is missing, so the profile has the base profile's commands, except those that the drive rejected".into());
    }

    /// Copies the VPD pages that were read. If a dump omits a page that the drive lists, sassd generates the page if it
    /// can, and otherwise the page is empty. If the drive itself failed to return a page, the page is left out.
    fn add_vpd_pages(&mut self) {
        let (captured, is_from_drive) = (&self.responses.vpd, self.responses.is_from_drive);
        let key = |code: &u8| format!("{code:02x}");
        let in_base: BTreeSet<u8> = self.base.vpd_pages.keys().copied().collect();
        let list = captured.get(&vpd::SUPPORTED_PAGES);
        let is_listed = |code: &u8| match list {
            Some(list) => vpd::body(list).contains(code),
            None => !is_from_drive && in_base.contains(code),
        };
        let unread = (0..=0xff).filter(|code| is_listed(code) && !captured.contains_key(code));
        let (generated, unavailable): (Vec<u8>, Vec<u8>) = unread.partition(|code| {
            !is_from_drive && (in_base.contains(code) || pages::vpd::can_generate(*code))
        });
        let empty: BTreeMap<u8, Vec<u8>> = unavailable
            .iter()
            .filter(|_| !is_from_drive)
            .map(|&code| (code, vpd::page(code, &[])))
            .collect();
        let present: BTreeSet<u8> =
            captured.keys().chain(&generated).chain(empty.keys()).copied().collect();
        let equals_generated_list =
            |page: &[u8]| present.iter().eq(vpd::body(page)) && vpd::header(page).peripheral == 0;
        for code in present.union(&in_base) {
            match captured.get(code).or(empty.get(code)) {
                Some(page) if *code == vpd::SUPPORTED_PAGES && equals_generated_list(page) => {}
                Some(page) => self.document.entry("vpd").set(&key(code), &page[..]),
                None if in_base.contains(code) && present.contains(code) => {}
                None => self.document.entry("vpd").set(&key(code), present.contains(code)),
            }
        }
        self.note_list(
            "these VPD pages were not read, so sassd generates them",
            generated.iter().filter(|&&code| code != vpd::SUPPORTED_PAGES).map(key),
        );
        self.note_list(
            &format!("these VPD pages {}", self.unavailable_pages_note()),
            unavailable.iter().map(key),
        );
    }

    /// The log pages that the drive lists. Where a dump has no list, the drive is assumed to have the base's pages.
    fn listed_log_pages(&self) -> BTreeSet<PageCode> {
        let [without_subpages, with_subpages] = [0, PageCode::ALL_SUBPAGES].map(|subpage| {
            self.responses.logs.get(&PageCode::new(0, subpage)).map(|list| listed_log_pages(list))
        });
        let mut listed: BTreeSet<PageCode> = without_subpages
            .iter()
            .chain(&with_subpages)
            .flatten()
            .copied()
            .filter(|code| code.page == 0 || code.subpage != PageCode::ALL_SUBPAGES)
            .collect();
        if with_subpages.is_none() && !self.responses.is_from_drive {
            let has_page = |code: &&PageCode| {
                without_subpages
                    .as_ref()
                    .is_none_or(|list| list.contains(&PageCode::new(code.page, 0)))
            };
            listed.extend(self.base.log_pages.keys().filter(has_page));
        }
        listed
    }

    /// Copies the log pages that were read. Pages that were not read are treated as in [`Self::add_vpd_pages`].
    fn add_log_pages(&mut self) {
        let (captured, is_from_drive) = (&self.responses.logs, self.responses.is_from_drive);
        let in_base: BTreeSet<PageCode> = self.base.log_pages.keys().copied().collect();
        let unread =
            self.listed_log_pages().into_iter().filter(|code| !captured.contains_key(code));
        let (generated, unavailable): (Vec<PageCode>, Vec<PageCode>) =
            unread.partition(|&code| !is_from_drive && pages::log::can_generate(code));
        let empty: BTreeMap<PageCode, Vec<u8>> = unavailable
            .iter()
            .filter(|_| !is_from_drive)
            .map(|&code| (code, log::page(code, &[])))
            .collect();
        let present: BTreeSet<PageCode> =
            captured.keys().chain(&generated).chain(empty.keys()).copied().collect();
        for code in present.union(&in_base) {
            let equals_generated_list = |page: &[u8]| {
                pages::log::is_supported_pages_list(*code)
                    && pages::log::supported_pages(*code, present.iter().copied())
                        == log::body(page)
            };
            match captured.get(code).filter(|page| !equals_generated_list(page)).or(empty.get(code))
            {
                Some(page) => self.document.entry("log").set(&code.to_string(), &page[..]),
                None if in_base.contains(code) && present.contains(code) => {}
                None => self.document.entry("log").set(&code.to_string(), present.contains(code)),
            }
        }
        self.note_list(
            "these log pages keep the captured values, and their counters never change",
            captured.keys().filter(|&&code| !pages::log::is_supported_pages_list(code)),
        );
        self.note_list(
            "these log pages were not read, so sassd generates them",
            generated.iter().filter(|&&code| !pages::log::is_supported_pages_list(code)),
        );
        self.note_list(&format!("these log pages {}", self.unavailable_pages_note()), unavailable);
    }

    fn add_mode_pages(&mut self) {
        let DriveResponses {
            modes: [current, changeable, default, saved],
            has_all_mode_pages,
            has_all_mode_subpages,
            ..
        } = self.responses;
        let layouts = layouts();
        let name = |code: &PageCode| {
            layouts
                .iter()
                .find(|layout| layout.code == *code)
                .map_or(code.to_string(), |layout| layout.name.clone())
        };
        // The current values override the saved values, which override the default values.
        let values: BTreeMap<&PageCode, &Vec<u8>> =
            default.iter().chain(saved).chain(current).collect();
        let mut total_len = 0;
        let (included, left_out): (Vec<_>, Vec<_>) = values.iter().partition(|(_, page)| {
            let len = mode_page_header(page).map_or(0, |header| header.page_size);
            let fits = total_len + len <= MAX_MODE_PAGES_LEN;
            total_len += if fits { len } else { 0 };
            fits
        });
        for page in self.base.shown_mode_pages().filter(|page| !values.contains_key(&page.code)) {
            let is_known_to_be_missing =
                if page.code.subpage == 0 { *has_all_mode_pages } else { *has_all_mode_subpages };
            if is_known_to_be_missing {
                self.document.entry("mode").set(&name(&page.code), false);
            }
        }
        for (code, page) in &included {
            let entry = self.document.entry("mode").entry(&name(code));
            entry.set("bytes", &page[..]);
            if let Some(mask) = changeable.get(code) {
                entry.set("mask", &mask[..mask.len().min(page.len())]);
            }
        }
        // The first byte is skipped, because its PS bit may differ.
        let differs_from_default = |code: &&&PageCode| {
            default.get(code).is_some_and(|page| page.get(1..) != values[*code].get(1..))
        };
        self.note_list(
            "the current values of these mode pages are now also their default values",
            values.keys().filter(differs_from_default).map(|code| name(code)),
        );
        self.note_list(
            "the changeable values of these mode pages were not read (sg_modes -c 1), so they come from the base profile",
            values.keys().filter(|code| !changeable.contains_key(code)).map(|code| name(code)),
        );
        self.note_list(
            "these mode pages are left out because they do not fit in a MODE SENSE response",
            left_out.iter().map(|(code, _)| name(code)),
        );
        self.notes.extend(values.is_empty().then(|| {
            "the mode pages (sg_modes -a) are missing, so they come from the base profile".into()
        }));
    }
}
