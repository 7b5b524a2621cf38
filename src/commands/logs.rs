//! LOG SENSE and LOG SELECT (SSD400S.B §16.6, §16.7).

use std::mem::offset_of;

use zerocopy::IntoBytes;

use super::context::HandlerContext;
use super::job::{HandlerResult, NextStep};
use crate::pages::log;
use crate::profile::quirks::Quirks;
use crate::scsi::field::{HexBytes, saturate8, saturate16};
use crate::scsi::responses::split_descriptors;
use crate::scsi::sense::{self, invalid_cdb, invalid_parameter};
use crate::scsi::wire::fields::{get_bits, is_set};
use crate::scsi::wire::log::{self as wire_log, LogPageHeader, LogParameterHeader};
use crate::scsi::wire::primary_cdbs::{LogCdb, PAGE_CODE, PAGE_CONTROL};
use crate::scsi::wire::read_padded;
use crate::scsi::{PageCode, Sense};
use crate::unit::Unit;
use crate::unit::saved::{APPLICATION_PARAMETER_LEN, APPLICATION_PARAMETERS, SavedLogs};

const START_STOP_PAGE: u8 = 0x0e;
const APPLICATION_PAGE: u8 = 0x0f;
/// The longest parameter list of LOG SELECT: the whole Application Client page, with its header.
const MAX_LIST_LEN: usize = 0x4004;
// Parameter codes of the Start-Stop Cycle Counter page. The four cycle counts follow these.
const DATE_OF_MANUFACTURE: u16 = 1;
const ACCOUNTING_DATE: u16 = 2;
const CYCLE_COUNTS: std::ops::RangeInclusive<u16> = 3..=6;
/// The unit error code for "unsupported log page" (§19.2.8).
const UNSUPPORTED_LOG_PAGE: u16 = 0xf826;

fn invalid_page_field(mask: u8) -> Sense {
    invalid_cdb(offset_of!(LogCdb, page)).highest_bit_of(mask)
}

fn invalid_length() -> Sense {
    invalid_cdb(offset_of!(LogCdb, length))
}

fn has_page(unit: &Unit, page: u8) -> bool {
    unit.profile().log_pages.keys().any(|code| code.page == page)
}

/// The whole page, or `None` if the drive does not have it. `control` is the CDB's PC (page control) field.
fn render(context: &HandlerContext, code: PageCode, control: u8) -> Option<Vec<u8>> {
    let (unit, pages) = (&*context.unit, &context.unit.profile().log_pages);
    if let Some(given) = pages.get(&code).and_then(|page| page.given(context.nexus.port())) {
        return Some(given);
    }
    // If the drive has the list of all pages and subpages, it also has the list of subpages for each page.
    pages.get(&code).or(pages
        .get(&PageCode::new(0, code.subpage))
        .filter(|_| code.subpage == PageCode::ALL_SUBPAGES))?;
    let body = if log::is_supported_pages_list(code) {
        log::supported_pages(code, pages.keys().copied())
    } else {
        let (plain, cumulative) =
            (unit.has_quirk(Quirks::PLAIN_LOGS), control == LogCdb::CUMULATIVE);
        let parameters = (log::find_generated(code)?.parameters)(unit, context.nexus);
        parameters
            .into_iter()
            .flat_map(|parameter| parameter.into_bytes(plain, cumulative))
            .collect()
    };
    Some(wire_log::page(code, &body))
}

pub fn log_sense(context: &mut HandlerContext) -> HandlerResult {
    let (cdb, plain) = (context.cdb_as::<LogCdb>(), context.unit.has_quirk(Quirks::PLAIN_LOGS));
    let code = PageCode::new(cdb.page & PAGE_CODE, cdb.subpage_code);
    let (control, pointer) = (get_bits(cdb.page, PAGE_CONTROL), cdb.parameter_pointer.get());
    if plain && control != LogCdb::CUMULATIVE {
        return Err(invalid_page_field(PAGE_CONTROL).into());
    } else if !has_page(context.unit, code.page) {
        return Err(invalid_page_field(PAGE_CODE).into());
    } else if pointer != 0 && (plain || code.page == 0) {
        return Err(invalid_cdb(offset_of!(LogCdb, parameter_pointer)).into());
    }
    context.unit.update_health();
    let mut data =
        render(context, code, control).ok_or(invalid_cdb(offset_of!(LogCdb, subpage_code)))?;
    if pointer != 0 && !log::is_supported_pages_list(code) {
        let is_requested = |parameter: &&[u8]| {
            read_padded::<LogParameterHeader>(parameter).parameter_code.get() >= pointer
        };
        let body: Vec<u8> = split_descriptors(wire_log::body(&data))
            .filter(is_requested)
            .flatten()
            .copied()
            .collect();
        if body.is_empty() {
            return Err(invalid_cdb(offset_of!(LogCdb, parameter_pointer)).into());
        }
        let header =
            LogPageHeader { page_length: saturate16(body.len()).into(), ..wire_log::header(&data) };
        data = [header.as_bytes(), &body].concat();
    }
    context.reply(&data, cdb.length.into())?;
    NextStep::save_if(is_set(cdb.flags, LogCdb::SP))
}

pub fn log_select(context: &mut HandlerContext) -> HandlerResult {
    let (cdb, nexus) = (context.cdb_as::<LogCdb>(), context.nexus);
    let (resets, saves) = (is_set(cdb.flags, LogCdb::PCR), is_set(cdb.flags, LogCdb::SP));
    let (control, code, len) =
        (get_bits(cdb.page, PAGE_CONTROL), cdb.page & PAGE_CODE, usize::from(cdb.length));
    let plain = context.unit.has_quirk(Quirks::PLAIN_LOGS);
    if code != 0 && (len > 0 || !has_page(context.unit, code)) {
        return Err(invalid_page_field(PAGE_CODE).into());
    } else if len > 0 && (resets || control == LogCdb::DEFAULT_CUMULATIVE || len > MAX_LIST_LEN) {
        return Err(invalid_length().into());
    } else if len > 0 && plain && !saves {
        return Err(invalid_cdb(offset_of!(LogCdb, flags)).highest_bit_of(LogCdb::SP).into());
    } else if len > 0 && plain && control != LogCdb::CUMULATIVE {
        return Err(invalid_page_field(PAGE_CONTROL).into());
    }
    if len > 0 {
        let list = context.read_data_out(len)?;
        if plain && len > 0xff && wire_log::header(&list).code().page != APPLICATION_PAGE {
            return Err(invalid_length().into());
        }
        context.unit.set_logs(apply_parameter_list(context.unit, &list)?);
    } else if resets || control == LogCdb::DEFAULT_CUMULATIVE {
        let profile = context.unit.profile().clone();
        let selected =
            profile.log_pages.keys().filter(|page_code| code == 0 || page_code.page == code);
        selected
            .filter_map(|&page_code| log::find_generated(page_code))
            .for_each(|page| (page.reset)(context.unit, nexus));
    } else {
        return NextStep::save_if(saves);
    }
    context.unit.raise_attention_for_others(sense::LOG_PARAMETERS_CHANGED, nexus);
    NextStep::save_if(saves)
}

/// Returns the saved logs with the parameter list applied. Nothing changes unless the whole list is valid.
fn apply_parameter_list(unit: &Unit, list: &[u8]) -> Result<SavedLogs, Sense> {
    let (mut logs, mut at, mut last_page) = (unit.persistent().logs.clone(), 0, None);
    while at < list.len() {
        let header = wire_log::header(&list[at..]);
        let (code, end) = (header.code().page, at + header.stated_len());
        if end > list.len() {
            return Err(invalid_length());
        } else if !has_page(unit, code) {
            return Err(invalid_parameter(at)
                .highest_bit_of(PAGE_CODE)
                .unit_error(UNSUPPORTED_LOG_PAGE));
        } else if last_page.replace(code) >= Some(code) {
            return Err(invalid_parameter(at).highest_bit_of(PAGE_CODE));
        } else if header.subpage_code != 0 {
            return Err(invalid_parameter(at + offset_of!(LogPageHeader, subpage_code)));
        }
        if matches!(code, START_STOP_PAGE | APPLICATION_PAGE) {
            update_page(&mut logs, code, &list[..end], at + size_of::<LogPageHeader>())?;
        }
        at = end;
    }
    Ok(logs)
}

/// Applies the log parameters from offset `at` to the end of `list`. Their codes must be consecutive.
fn update_page(logs: &mut SavedLogs, page: u8, list: &[u8], mut at: usize) -> Result<(), Sense> {
    let mut last = None;
    while at < list.len() {
        let header: LogParameterHeader = read_padded(&list[at..]);
        let (code, len) = (header.parameter_code.get(), usize::from(header.parameter_length));
        let value_at = at + size_of::<LogParameterHeader>();
        let value = list.get(value_at..value_at + len).ok_or(invalid_length())?;
        let expected_len = match (page, code) {
            _ if last.replace(code).is_some_and(|last| last.checked_add(1) != Some(code)) => None,
            (START_STOP_PAGE, DATE_OF_MANUFACTURE | ACCOUNTING_DATE) => Some(6),
            (START_STOP_PAGE, _) if CYCLE_COUNTS.contains(&code) => Some(4),
            (APPLICATION_PAGE, _) if code < APPLICATION_PARAMETERS.into() => {
                Some(APPLICATION_PARAMETER_LEN)
            }
            _ => None,
        };
        if len != expected_len.ok_or(invalid_parameter(at))? {
            return Err(invalid_parameter(at + offset_of!(LogParameterHeader, parameter_length)));
        } else if page == APPLICATION_PAGE {
            logs.application_client.insert(saturate8(code.into()), HexBytes(value.into()));
        } else if code == ACCOUNTING_DATE {
            logs.accounting_date.copy_from_slice(value);
        }
        at = value_at + len;
    }
    Ok(())
}
