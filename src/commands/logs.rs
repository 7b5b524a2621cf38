//! LOG SENSE and LOG SELECT (SSD400S.B §16.6, §16.7).

use super::context::Context;
use super::job::{Answer, Next};
use crate::pages::log;
use crate::profile::quirks::Quirks;
use crate::scsi::answers::descriptors;
use crate::scsi::field::{Hex, get, size, with_length};
use crate::scsi::sense::{self, invalid_cdb, invalid_parameter};
use crate::scsi::{PageCode, Sense};
use crate::unit::Unit;
use crate::unit::saved::{APPLICATION_PARAMETER_LEN, APPLICATION_PARAMETERS, SavedLogs};

const CUMULATIVE: u8 = 0b01;
const DEFAULT_CUMULATIVE: u8 = 0b11;
const START_STOP_PAGE: u8 = 0x0e;
const APPLICATION_PAGE: u8 = 0x0f;
const MAX_LIST_LEN: usize = 0x4004;

fn has_page(unit: &Unit, page: u8) -> bool {
    unit.profile().log_pages.keys().any(|code| code.page == page)
}

fn render(context: &Context, code: PageCode) -> Option<Vec<u8>> {
    let (unit, pages) = (&*context.unit, &context.unit.profile().log_pages);
    if let Some(given) = pages.get(&code).and_then(|page| page.given(context.nexus.port())) {
        return Some(given);
    }
    // A drive that lists all its subpages lists those of each page too.
    pages.get(&code).or(pages
        .get(&PageCode::new(0, code.subpage))
        .filter(|_| code.subpage == log::ALL_SUBPAGES))?;
    let mut data = vec![code.page | u8::from(code.subpage != 0) << 6, code.subpage, 0, 0];
    if log::is_list(code) {
        data.extend(log::list(code, pages.keys().copied()));
    } else {
        let (plain, cumulative) =
            (unit.has_quirk(Quirks::PLAIN_LOGS), context.cdb[2] >> 6 == CUMULATIVE);
        let parameters = (log::made(code)?.parameters)(unit, context.nexus);
        data.extend(parameters.into_iter().flat_map(|one| one.into_bytes(plain, cumulative)));
    }
    Some(with_length(data, 2..=3))
}

pub fn log_sense(context: &mut Context) -> Answer {
    let (cdb, plain) = (context.cdb, context.unit.has_quirk(Quirks::PLAIN_LOGS));
    let (code, pointer) = (PageCode::new(cdb[2] & 0x3f, cdb[3]), cdb.field(5..=6));
    if plain && cdb[2] >> 6 != CUMULATIVE {
        return Err(invalid_cdb(2).bit(7).into());
    } else if !has_page(context.unit, code.page) {
        return Err(invalid_cdb(2).bit(5).into());
    } else if pointer != 0 && (plain || code.page == 0) {
        return Err(invalid_cdb(5).into());
    }
    context.unit.update_health();
    let mut data = render(context, code).ok_or(invalid_cdb(3))?;
    if pointer != 0 && !log::is_list(code) {
        let later = descriptors(&data[4..]).filter(|parameter| get(parameter, 0..=1) >= pointer);
        data =
            with_length([&data[..4]].into_iter().chain(later).flatten().copied().collect(), 2..=3);
        if data.len() == 4 {
            return Err(invalid_cdb(5).into());
        }
    }
    context.reply(&data, cdb.size(7..=8))?;
    Next::save_if(cdb.bit(1, 0))
}

pub fn log_select(context: &mut Context) -> Answer {
    let (cdb, nexus, len) = (context.cdb, context.nexus, context.cdb.size(7..=8));
    let (resets, saves, control, code) = (cdb.bit(1, 1), cdb.bit(1, 0), cdb[2] >> 6, cdb[2] & 0x3f);
    let plain = context.unit.has_quirk(Quirks::PLAIN_LOGS);
    if code != 0 && (len > 0 || !has_page(context.unit, code)) {
        return Err(invalid_cdb(2).bit(5).into());
    } else if len > 0 && (resets || control == DEFAULT_CUMULATIVE || len > MAX_LIST_LEN) {
        return Err(invalid_cdb(7).into());
    } else if len > 0 && plain && !saves {
        return Err(invalid_cdb(1).bit(0).into());
    } else if len > 0 && plain && control != CUMULATIVE {
        return Err(invalid_cdb(2).bit(7).into());
    }
    if len > 0 {
        let list = context.read_data_out(len)?;
        if plain && len > 0xff && list[0] & 0x3f != APPLICATION_PAGE {
            return Err(invalid_cdb(7).into());
        }
        context.unit.set_logs(updated(context.unit, &list)?);
    } else if resets || control == DEFAULT_CUMULATIVE {
        let profile = context.unit.profile().clone();
        let selected = profile.log_pages.keys().filter(|own| code == 0 || own.page == code);
        selected
            .filter_map(|&own| log::made(own))
            .for_each(|page| (page.reset)(context.unit, nexus));
    } else {
        return Next::save_if(saves);
    }
    context.unit.raise_attention_for_others(sense::LOG_PARAMETERS_CHANGED, nexus);
    Next::save_if(saves)
}

/// The logs as a parameter list leaves them, if all of it is sound.
fn updated(unit: &Unit, list: &[u8]) -> Result<SavedLogs, Sense> {
    let (mut logs, mut at, mut last_page) = (unit.persistent().logs.clone(), 0, None);
    while at < list.len() {
        let (code, end) = (list[at] & 0x3f, at + 4 + size(get(list, at + 2..=at + 3)));
        if end > list.len() {
            return Err(invalid_cdb(7));
        } else if !has_page(unit, code) {
            // "Unsupported log page" in the list of §19.2.8.
            return Err(invalid_parameter(at).bit(5).unit_error(0xf826));
        } else if last_page.replace(code) >= Some(code) {
            return Err(invalid_parameter(at).bit(5));
        } else if list[at + 1] != 0 {
            return Err(invalid_parameter(at + 1));
        }
        if matches!(code, START_STOP_PAGE | APPLICATION_PAGE) {
            update_page(&mut logs, code, &list[..end], at + 4)?;
        }
        at = end;
    }
    Ok(logs)
}

fn update_page(logs: &mut SavedLogs, page: u8, list: &[u8], mut at: usize) -> Result<(), Sense> {
    let mut last = None;
    while at < list.len() {
        let (code, len) = (get(list, at..=at + 1), size(get(list, at + 3..=at + 3)));
        let value = list.get(at + 4..at + 4 + len).ok_or(invalid_cdb(7))?;
        let expected_len = match (page, code) {
            _ if last.replace(code).is_some_and(|last| code != last + 1) => None,
            (START_STOP_PAGE, 1 | 2) => Some(6),
            (START_STOP_PAGE, 3..=6) => Some(4),
            (APPLICATION_PAGE, _) if code < APPLICATION_PARAMETERS.into() => {
                Some(APPLICATION_PARAMETER_LEN)
            }
            _ => None,
        };
        if len != expected_len.ok_or(invalid_parameter(at))? {
            return Err(invalid_parameter(at + 3));
        } else if page == APPLICATION_PAGE {
            logs.application_client.insert(list[at + 1], Hex(value.into()));
        } else if code == 2 {
            logs.accounting_date.copy_from_slice(value);
        }
        at += 4 + len;
    }
    Ok(())
}
