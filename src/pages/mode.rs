//! The mode pages as MODE SENSE shows them and MODE SELECT takes them.

use super::phy;
use crate::profile::definition::Profile;
use crate::profile::mode_page::{ModePage, SPF};
use crate::scsi::field::{get, size};
use crate::scsi::mode_pages::{control, enhanced_phy, format_device, phy_control, vendor};
use crate::scsi::sense::invalid_parameter;
use crate::scsi::{ModeField, Nexus, PageCode, Sense};
use crate::state::mode::PageControl;
use crate::unit::Unit;

pub fn render(unit: &Unit, asker: Nexus, page: &ModePage, control: PageControl) -> Vec<u8> {
    let mut bytes = unit.mode_pages().values(page, control);
    if control != PageControl::Changeable && !page.is_verbatim {
        show_state(unit, asker, page.code, &mut bytes);
    }
    bytes
}

/// Fills in the fields that tell of the drive's state, unless the profile has given them a value.
fn show_state(unit: &Unit, asker: Nexus, code: PageCode, page: &mut [u8]) {
    let mut show = |field: ModeField, value: u64| {
        if field.get(page) == 0 {
            field.set(page, value);
        }
    };
    match code {
        vendor::PAGE => show(vendor::ERROR_INJECTION, unit.medium().injects_errors().into()),
        format_device::PAGE => {
            show(format_device::BYTES_PER_SECTOR, unit.medium().format().block_length.into())
        }
        control::PAGE => {
            show(control::EXTENDED_SELF_TEST_TIME, unit.self_test_time(true).as_secs())
        }
        phy_control::PAGE => phy::control_and_discover(unit, asker, page),
        enhanced_phy::PAGE => phy::enhanced_control(unit, asker, page),
        _ => {}
    }
}

/// Checks the page at `at` in a parameter list, and returns its new values. The error has no sense
/// if the list ends within the page.
pub fn parse(
    unit: &Unit,
    asker: Nexus,
    list: &[u8],
    at: usize,
) -> Result<(PageCode, Vec<u8>), Option<Sense>> {
    let sent = &list[at..];
    let header = sent.get(..if sent[0] & SPF == 0 { 2 } else { 4 }).ok_or(None)?;
    let page = find(unit.profile(), header, at)?;
    let sent = sent.get(..page.size()).ok_or(None)?;
    let current = render(unit, asker, page, PageControl::Current);
    if let Some(field) = page.altered_field(sent, &current).or_else(|| page.invalid_field(sent)) {
        return Err(Some(invalid_parameter(at + field.byte).bit(field.bit)));
    }
    Ok((page.code, page.merge(sent)))
}

/// The page that the header at `at` in a parameter list stands for.
fn find<'a>(profile: &'a Profile, header: &[u8], at: usize) -> Result<&'a ModePage, Sense> {
    let code = PageCode::new(header[0] & 0x3f, if header.len() == 4 { header[1] } else { 0 });
    let length_at = header.len() / 2;
    match profile
        .shown_mode_pages()
        .find(|page| page.code == code && code.header_len() == header.len())
    {
        Some(page)
            if page.size() == header.len() + size(get(header, length_at..=header.len() - 1)) =>
        {
            Ok(page)
        }
        Some(_) => Err(invalid_parameter(at + length_at)),
        None if profile.shown_mode_pages().any(|page| page.code.page == code.page) => {
            Err(invalid_parameter(at + 1))
        }
        None => Err(invalid_parameter(at).bit(5)),
    }
}
