//! Constructors for the rows of the command table, one for each family of similar commands.
//!
//! `usage` is the CDB USAGE DATA in hexadecimal: the operation code and any service action, then a mask of the bits
//! that the drive evaluates.

use crate::commands::context::HandlerContext;
use crate::commands::job::HandlerResult;
use crate::commands::row::{Addressing, CommandRow, CommandTraits};
use crate::commands::{cache, provisioning, read_write, read_write_long, verify};
use crate::state::reservation::ReservationAccess::{AllowedUnderPr, Read};

pub type Handler = fn(&mut HandlerContext) -> HandlerResult;

pub const MEDIA: CommandTraits = CommandTraits::MEDIA;
/// The ALUA standby state, not the standby power condition.
pub const STANDBY: CommandTraits = CommandTraits::IN_STANDBY;

pub fn row(name: &'static str, usage: &str, handler: Handler) -> CommandRow {
    CommandRow::new(name, usage, handler)
}

/// A command that accesses the range of blocks in its CDB.
pub fn media(
    name: &'static str,
    usage: &str,
    handler: Handler,
    traits: CommandTraits,
) -> CommandRow {
    row(name, usage, handler).with_traits(MEDIA | traits).addressing(Addressing::Counted)
}

pub fn read(name: &'static str, usage: &str) -> CommandRow {
    media(name, usage, read_write::read, CommandTraits::READS | CommandTraits::MOVES_BLOCKS)
        .with_access(Read)
}

pub fn write(name: &'static str, usage: &str) -> CommandRow {
    media(name, usage, read_write::write, CommandTraits::WRITES | CommandTraits::MOVES_BLOCKS)
}

pub fn verify(name: &'static str, usage: &str) -> CommandRow {
    media(name, usage, verify::verify, CommandTraits::VERIFIES).with_access(Read)
}

pub fn write_and_verify(name: &'static str, usage: &str) -> CommandRow {
    media(
        name,
        usage,
        verify::write_and_verify,
        CommandTraits::WRITES | CommandTraits::MOVES_BLOCKS,
    )
}

pub fn write_same(name: &'static str, usage: &str) -> CommandRow {
    media(name, usage, provisioning::write_same, CommandTraits::WRITES)
        .addressing(Addressing::ZeroIsRest)
}

pub fn synchronize(name: &'static str, usage: &str) -> CommandRow {
    row(name, usage, cache::synchronize).with_traits(MEDIA).timeout(5)
}

pub fn read_long(name: &'static str, usage: &str) -> CommandRow {
    media(name, usage, read_write_long::read_long, CommandTraits::READS)
        .addressing(Addressing::OneBlock)
        .with_access(Read)
}

pub fn write_long(name: &'static str, usage: &str) -> CommandRow {
    media(name, usage, read_write_long::write_long, CommandTraits::WRITES)
        .addressing(Addressing::OneBlock)
}

/// A service action of PERSISTENT RESERVE IN.
pub fn reserve_in(name: &'static str, action: u8, handler: Handler) -> CommandRow {
    row(name, &format!("5e {action:02x} 0000000000 ffff"), handler)
        .with_traits(STANDBY)
        .with_access(AllowedUnderPr)
}

/// A service action of PERSISTENT RESERVE OUT. `uses_type` says whether the service action evaluates SCOPE and TYPE.
pub fn reserve_out(
    name: &'static str,
    action: u8,
    uses_type: bool,
    handler: Handler,
) -> CommandRow {
    let usage = format!("5f {action:02x} {} 00000000 ffff", if uses_type { "ff" } else { "00" });
    row(name, &usage, handler).ignoring("00 00 ff").with_traits(STANDBY).with_access(AllowedUnderPr)
}
