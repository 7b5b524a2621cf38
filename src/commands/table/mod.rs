//! The command table. Dispatch, the check of reserved bits and REPORT SUPPORTED OPERATION CODES all
//! read it.

mod kinds;
mod manual;
mod standard;

use std::sync::OnceLock;

use super::context::Context;
use super::job::Answer;
use super::maintenance;
use super::row::{Command, CommandTable, Traits};
use crate::profile::definition::{CommandSet, Profile};
use crate::scsi::{Ending, Extent, Task, sense};
use crate::unit::Unit;

fn report_commands(context: &mut Context) -> Answer {
    maintenance::report_commands(context, table_of(context.unit.profile))
}

pub fn table_of(profile: &Profile) -> &'static CommandTable {
    static TABLES: [[OnceLock<CommandTable>; 2]; 2] = [const { [const { OnceLock::new() }; 2] }; 2];
    TABLES[profile.command_set as usize][usize::from(profile.has_aca)].get_or_init(|| {
        let rows = match profile.command_set {
            CommandSet::Ssd400s => manual::rows(report_commands),
            CommandSet::Standard => standard::rows(manual::rows(report_commands)),
        };
        CommandTable::new(rows, profile.has_aca)
    })
}

/// Answers a command to a logical unit other than 0, and returns the bytes sent (SSD400S.B §18.1.2).
pub fn for_missing_lun(unit: &mut Unit, task: &Task, command: &Command) -> Result<usize, Ending> {
    if !command.traits.contains(Traits::ANY_LUN) {
        return Err(sense::LOGICAL_UNIT_NOT_SUPPORTED.into());
    }
    table_of(unit.profile).check(command, &task.cdb)?;
    let mut context = Context::new(unit, task, 0, Extent::default(), None);
    (command.handler)(&mut context).map(|_| context.transferred)
}
