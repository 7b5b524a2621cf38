//! Builds mode pages for MODE SENSE, and validates the mode pages that MODE SELECT receives.

use std::mem::offset_of;

use super::phy;
use crate::profile::definition::Profile;
use crate::profile::mode_page::ModePage;
use crate::scsi::mode_pages::{control, enhanced_phy, format_device, phy_control, vendor};
use crate::scsi::sense::invalid_parameter;
use crate::scsi::wire::mode::{ModePageHeader, Page0Header, SubpageHeader};
use crate::scsi::{ModeField, Nexus, PageCode, Sense};
use crate::state::mode::PageControl;
use crate::unit::Unit;

/// The whole page as MODE SENSE returns it to `nexus`.
pub fn render(unit: &Unit, nexus: Nexus, page: &ModePage, control: PageControl) -> Vec<u8> {
    let mut bytes = unit.mode_pages().values(page, control);
    if control != PageControl::Changeable && !page.is_verbatim {
        fill_state(unit, nexus, page.code, &mut bytes);
    }
    bytes
}

/// Fills in the fields that report the drive's state. Outside the phy pages, a nonzero value from the profile is kept.
fn fill_state(unit: &Unit, nexus: Nexus, code: PageCode, page: &mut [u8]) {
    let mut fill = |field: ModeField, value: u64| {
        if field.get(page) == 0 {
            field.set(page, value);
        }
    };
    match code {
        vendor::PAGE => fill(vendor::ERROR_INJECTION, unit.medium().injects_errors().into()),
        format_device::PAGE => {
            fill(format_device::BYTES_PER_SECTOR, unit.medium().format().block_length.into())
        }
        control::PAGE => {
            fill(control::EXTENDED_SELF_TEST_TIME, unit.self_test_time(true).as_secs())
        }
        phy_control::PAGE => phy::fill_control_page(unit, nexus, page),
        enhanced_phy::PAGE => phy::fill_enhanced_control_page(unit, nexus, page),
        _ => {}
    }
}

/// Validates the page that starts at `offset` in a MODE SELECT parameter list, and returns the page's new values.
/// `Err(None)` means that the list ends in the middle of the page.
pub fn parse(
    unit: &Unit,
    nexus: Nexus,
    list: &[u8],
    offset: usize,
) -> Result<(PageCode, Vec<u8>), Option<Sense>> {
    let sent = &list[offset..];
    let header = ModePageHeader::parse(sent).ok_or(None)?;
    let page = find_page(unit.profile(), header, offset)?;
    let sent = sent.get(..page.size()).ok_or(None)?;
    let current = render(unit, nexus, page, PageControl::Current);
    if let Some(field) =
        page.changed_fixed_field(sent, &current).or_else(|| page.invalid_field(sent))
    {
        return Err(Some(invalid_parameter(offset + field.byte).bit(field.bit)));
    }
    Ok((page.code, page.merge(sent)))
}

/// Finds the page that a header in a parameter list names, and checks the header's PAGE LENGTH. `offset` is the
/// position of the header in the list, for the field pointer of an error.
fn find_page(profile: &Profile, header: ModePageHeader, offset: usize) -> Result<&ModePage, Sense> {
    let ModePageHeader { code, has_spf, page_size } = header;
    let invalid = |field_offset| invalid_parameter(offset + field_offset);
    let has_right_format = has_spf == (code.subpage != 0);
    match profile.shown_mode_pages().find(|page| page.code == code && has_right_format) {
        Some(page) if page.size() == page_size => Ok(page),
        Some(_) if has_spf => Err(invalid(offset_of!(SubpageHeader, page_length))),
        Some(_) => Err(invalid(offset_of!(Page0Header, page_length))),
        None if profile.shown_mode_pages().any(|page| page.code.page == code.page) => {
            Err(invalid(offset_of!(SubpageHeader, subpage_code)))
        }
        None => Err(invalid(offset_of!(Page0Header, page_code)).bit(5)),
    }
}
