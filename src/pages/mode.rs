//! The mode pages as MODE SENSE shows them and MODE SELECT takes them.

use super::phy;
use crate::profile::mode_page::{ModePage, SPF};
use crate::scsi::field::{get, size};
use crate::scsi::mode_pages::{control, enhanced_phy, format_device, phy_control, vendor};
use crate::scsi::sense::invalid_parameter;
use crate::scsi::{Nexus, PageCode, Sense};
use crate::state::mode::PageControl;
use crate::unit::Unit;

pub fn render(unit: &Unit, asker: Nexus, page: &ModePage, control: PageControl) -> Vec<u8> {
    let mut bytes = unit.mode.values(page, control);
    if control != PageControl::Changeable {
        show_state(unit, asker, page.code, &mut bytes);
    }
    bytes
}

/// Fills in the fields that tell of the drive's state.
fn show_state(unit: &Unit, asker: Nexus, code: PageCode, page: &mut [u8]) {
    match code {
        vendor::PAGE => vendor::ERROR_INJECTION.set(page, unit.medium.injects_errors().into()),
        format_device::PAGE => {
            format_device::BYTES_PER_SECTOR.set(page, unit.medium.format().block_length.into());
        }
        control::PAGE => {
            control::EXTENDED_SELF_TEST_TIME.set(page, unit.self_test_time(true).as_secs());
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
    let page = find(&unit.profile.mode_pages, header, at)?;
    let sent = sent.get(..page.size()).ok_or(None)?;
    let current = render(unit, asker, page, PageControl::Current);
    if let Some(field) = page.altered_field(sent, &current).or_else(|| page.invalid_field(sent)) {
        return Err(Some(invalid_parameter(at + field.byte).bit(field.bit)));
    }
    Ok((page.code, page.merge(sent)))
}

/// The page that the header at `at` in a parameter list stands for.
fn find<'a>(pages: &'a [ModePage], header: &[u8], at: usize) -> Result<&'a ModePage, Sense> {
    let code = PageCode::new(header[0] & 0x3f, if header.len() == 4 { header[1] } else { 0 });
    let length_at = header.len() / 2;
    match pages.iter().find(|page| page.code == code && page.header_len() == header.len()) {
        Some(page) if page.page_length == size(get(header, length_at..=header.len() - 1)) => {
            Ok(page)
        }
        Some(_) => Err(invalid_parameter(at + length_at)),
        None if pages.iter().any(|page| page.code.page == code.page) => {
            Err(invalid_parameter(at + 1))
        }
        None => Err(invalid_parameter(at).bit(5)),
    }
}
