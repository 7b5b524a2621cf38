//! Builds a drive's command table from its profile. Dispatch, the check for reserved bits and REPORT SUPPORTED
//! OPERATION CODES all read this table.

mod row_builders;
mod ssd400s;
mod standard;

use std::sync::OnceLock;

use super::context::HandlerContext;
use super::job::HandlerResult;
use super::maintenance;
use super::row::{CommandRow, CommandTable, CommandTraits};
use crate::profile::definition::Profile;
use crate::profile::personality::Personality;
use crate::scsi::wire::operation_code as op;
use crate::scsi::{CommandResult, Extent, Task, sense};
use crate::unit::Unit;

fn report_commands(context: &mut HandlerContext) -> HandlerResult {
    maintenance::report_commands(context, &table_for_profile(context.unit.profile()))
}

/// The rows of all commands, sorted by code. A command that the manual lacks gets its standard row in both
/// personalities.
pub fn all_rows(personality: Personality, has_aca: bool) -> &'static [CommandRow] {
    static ROWS: [[OnceLock<Vec<CommandRow>>; 2]; 2] =
        [const { [const { OnceLock::new() }; 2] }; 2];
    ROWS[personality as usize][usize::from(has_aca)].get_or_init(|| {
        let manual = ssd400s::rows(report_commands);
        let standard = standard::rows(manual.clone());
        let mut rows = match personality {
            Personality::Ssd400s => [standard, manual].concat(),
            Personality::Standard => standard,
        };
        // A later row replaces an earlier one for the same command.
        rows.reverse();
        rows.sort_by_key(CommandRow::code);
        rows.dedup_by_key(|row| row.code());
        for row in &mut rows {
            let control = row.usage.control_offset();
            // The CONTROL byte's FLAG and LINK bits are ignored (SSD400S.B §16.1), and its NACA bit needs ACA
            // support.
            row.ignored.0[control] |= 0x03;
            row.usage.0[control] |= u8::from(has_aca) << 2;
        }
        rows
    })
}

/// The table for a copy manager's internal commands. It has every command, even those that the profile does not
/// offer to initiators.
pub fn internal_table(profile: &Profile) -> CommandTable {
    CommandTable::for_drive(all_rows(profile.personality, profile.has_aca).iter().collect())
}

/// The table of the commands that a profile offers to initiators.
pub fn table_for_profile(profile: &Profile) -> CommandTable {
    let has_subpages = profile.log_pages.keys().any(|code| code.subpage != 0);
    let both = all_rows(profile.personality, profile.has_aca)
        .iter()
        .zip(all_rows(Personality::Standard, profile.has_aca));
    // The manual's LOG SENSE has no SUBPAGE CODE, and its WRITE SAME no UNMAP bit. A profile that needs those fields
    // gets the standard rows. `write_same_unmaps` is for WRITE SAME (16) and (10), in that order.
    let rows = both.map(|(own, standard)| match own.code() {
        (op::LOG_SENSE, _) if has_subpages => standard,
        (op::WRITE_SAME_16, _) | (op::VARIABLE_LENGTH, Some(op::WRITE_SAME_32))
            if profile.write_same_unmaps[0] =>
        {
            standard
        }
        (op::WRITE_SAME_10, _) if profile.write_same_unmaps[1] => standard,
        _ => own,
    });
    let is_present = |row: &&CommandRow| {
        let (family, form) = row.profile_name();
        profile.commands.has(&family, &form)
    };
    CommandTable::for_drive(rows.filter(is_present).collect())
}

/// Executes a command to a logical unit other than 0, and returns the number of bytes sent (SSD400S.B §18.1.2).
pub fn execute_for_missing_lun(
    unit: &mut Unit,
    task: &Task,
    command: &CommandRow,
    table: &CommandTable,
) -> Result<usize, CommandResult> {
    if !command.traits.contains(CommandTraits::ANY_LUN) {
        return Err(sense::LOGICAL_UNIT_NOT_SUPPORTED.into());
    }
    table.check(command, &task.cdb)?;
    let mut context = HandlerContext::new(unit, task, 0, Extent::default(), None);
    (command.handler)(&mut context).map(|_| context.transferred)
}
