//! LOG SENSE and LOG SELECT (SSD400S.B §16.6, §16.7).

use super::context::Context;
use super::job::{Answer, Next};
use crate::pages::log;
use crate::profile::quirks::Quirks;
use crate::scsi::Sense;
use crate::scsi::field::{Hex, get, size, with_length};
use crate::scsi::sense::{self, invalid_cdb, invalid_parameter};
use crate::unit::Unit;
use crate::unit::saved::{APPLICATION_PARAMETER_LEN, APPLICATION_PARAMETERS, Logs};

const CUMULATIVE: u8 = 0b01;
const DEFAULT_CUMULATIVE: u8 = 0b11;
const START_STOP_PAGE: u8 = 0x0e;
const APPLICATION_PAGE: u8 = 0x0f;
const MAX_LIST_LEN: usize = 0x4004;

pub fn log_sense(context: &mut Context) -> Answer {
    let (cdb, plain) = (context.cdb, context.unit.has(Quirks::PLAIN_LOGS));
    let (control, code, subpage, pointer) = (cdb[2] >> 6, cdb[2] & 0x3f, cdb[3], cdb.field(5..=6));
    if plain && control != CUMULATIVE {
        return Err(invalid_cdb(2).bit(7).into());
    }
    context.unit.review_health();
    let (unit, table) = (&*context.unit, log::pages_of(context.unit.profile));
    if table.iter().all(|page| page.code != code) {
        return Err(invalid_cdb(2).bit(5).into());
    }
    let mut data = vec![code | u8::from(subpage != 0) << 6, subpage, 0, 0];
    match (code, subpage) {
        _ if pointer != 0 && (plain || code == 0) => return Err(invalid_cdb(5).into()),
        (0, 0) => data.extend(table.iter().filter(|page| page.subpage == 0).map(|page| page.code)),
        (_, 0xff) => {
            for family in table
                .chunk_by(|one, next| one.code == next.code)
                .filter(|family| code == 0 || family[0].code == code)
            {
                data.extend(family.iter().flat_map(|page| [page.code, page.subpage]));
                data.extend([family[0].code, 0xff]);
            }
        }
        _ => {
            let page = table
                .iter()
                .find(|page| (page.code, page.subpage) == (code, subpage))
                .ok_or(invalid_cdb(3))?;
            let mut parameters = (page.parameters)(unit, context.nexus);
            parameters.retain(|parameter| u64::from(parameter.code) >= pointer);
            if parameters.is_empty() {
                return Err(invalid_cdb(5).into());
            }
            data.extend(
                parameters.into_iter().flat_map(|one| one.into_bytes(plain, control == CUMULATIVE)),
            );
        }
    }
    context.reply(&with_length(data, 2..=3), cdb.size(7..=8))?;
    Next::save_if(cdb.bit(1, 0))
}

pub fn log_select(context: &mut Context) -> Answer {
    let (cdb, nexus, len) = (context.cdb, context.nexus, context.cdb.size(7..=8));
    let (resets, saves, control, code) = (cdb.bit(1, 1), cdb.bit(1, 0), cdb[2] >> 6, cdb[2] & 0x3f);
    let (table, plain) =
        (log::pages_of(context.unit.profile), context.unit.has(Quirks::PLAIN_LOGS));
    if table.iter().all(|page| page.code != code) || (len > 0 && code != 0) {
        return Err(invalid_cdb(2).bit(5).into());
    } else if len > 0 && (resets || control == DEFAULT_CUMULATIVE || len > MAX_LIST_LEN) {
        return Err(invalid_cdb(7).into());
    } else if len > 0 && plain && !saves {
        return Err(invalid_cdb(1).bit(0).into());
    } else if len > 0 && plain && control != CUMULATIVE {
        return Err(invalid_cdb(2).bit(7).into());
    }
    if len > 0 {
        let list = context.parameters(len)?;
        if plain && len > 0xff && list[0] & 0x3f != APPLICATION_PAGE {
            return Err(invalid_cdb(7).into());
        }
        context.unit.kept_mut().logs = updated(context.unit, &list)?;
    } else if resets || control == DEFAULT_CUMULATIVE {
        let selected = table.iter().filter(|page| code == 0 || page.code == code);
        selected.for_each(|page| (page.reset)(context.unit, nexus));
    } else {
        return Next::save_if(saves);
    }
    context.unit.tell_others(sense::LOG_PARAMETERS_CHANGED, nexus);
    Next::save_if(saves)
}

/// The logs as a parameter list leaves them, if all of it is sound.
fn updated(unit: &Unit, list: &[u8]) -> Result<Logs, Sense> {
    let (mut logs, mut at, mut last_page) = (unit.kept().logs.clone(), 0, None);
    while at < list.len() {
        let (code, end) = (list[at] & 0x3f, at + 4 + size(get(list, at + 2..=at + 3)));
        if end > list.len() {
            return Err(invalid_cdb(7));
        } else if !unit.profile.log_pages.contains(&code) {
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

fn update_page(logs: &mut Logs, page: u8, list: &[u8], mut at: usize) -> Result<(), Sense> {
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
