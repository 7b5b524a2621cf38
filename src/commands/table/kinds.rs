//! Constructors for the rows of the command table, one for each family of similar commands.
//!
//! `usage` is the CDB USAGE DATA in hexadecimal: the operation code and any service action, then a mask of the bits
//! that the drive evaluates.

use crate::commands::context::HandlerContext;
use crate::commands::job::HandlerResult;
use crate::commands::row::{Addressing, Command, Traits};
use crate::commands::{cache, provisioning, read_write, read_write_long, verify};
use crate::state::reservation::ReservationAccess::{AllowedUnderPr, Read};

pub type Handler = fn(&mut HandlerContext) -> HandlerResult;

pub const MEDIA: Traits = Traits::MEDIA;
pub const STANDBY: Traits = Traits::IN_STANDBY;

pub fn row(name: &'static str, usage: &str, handler: Handler) -> Command {
    Command::new(name, usage, handler)
}

/// A command that accesses the range of blocks in its CDB.
pub fn media(name: &'static str, usage: &str, handler: Handler, traits: Traits) -> Command {
    row(name, usage, handler).is(MEDIA | traits).addressing(Addressing::Counted)
}

pub fn read(name: &'static str, usage: &str) -> Command {
    media(name, usage, read_write::read, Traits::READS | Traits::MOVES_BLOCKS).counts_as(Read)
}

pub fn write(name: &'static str, usage: &str) -> Command {
    media(name, usage, read_write::write, Traits::WRITES | Traits::MOVES_BLOCKS)
}

pub fn verify(name: &'static str, usage: &str) -> Command {
    media(name, usage, verify::verify, Traits::VERIFIES).counts_as(Read)
}

pub fn write_and_verify(name: &'static str, usage: &str) -> Command {
    media(name, usage, verify::write_and_verify, Traits::WRITES | Traits::MOVES_BLOCKS)
}

pub fn write_same(name: &'static str, usage: &str) -> Command {
    media(name, usage, provisioning::write_same, Traits::WRITES).addressing(Addressing::ZeroIsRest)
}

pub fn synchronize(name: &'static str, usage: &str) -> Command {
    row(name, usage, cache::synchronize).is(MEDIA).timeout(5)
}

pub fn read_long(name: &'static str, usage: &str) -> Command {
    media(name, usage, read_write_long::read_long, Traits::READS)
        .addressing(Addressing::OneBlock)
        .counts_as(Read)
}

pub fn write_long(name: &'static str, usage: &str) -> Command {
    media(name, usage, read_write_long::write_long, Traits::WRITES).addressing(Addressing::OneBlock)
}

pub fn reserve_in(name: &'static str, action: u8, handler: Handler) -> Command {
    row(name, &format!("5e {action:02x} 0000000000 ffff"), handler)
        .is(STANDBY)
        .counts_as(AllowedUnderPr)
}

/// `typed` says whether the service action evaluates SCOPE and TYPE.
pub fn reserve_out(name: &'static str, action: u8, uses_type: bool, handler: Handler) -> Command {
    let usage = format!("5f {action:02x} {} 00000000 ffff", if uses_type { "ff" } else { "00" });
    row(name, &usage, handler).ignoring("00 00 ff").is(STANDBY).counts_as(AllowedUnderPr)
}
