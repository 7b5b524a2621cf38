//! The types of a command table, which the drive and the enclosure share. A row describes one command, and the table
//! finds the row for a CDB.

use std::ops::Range;

use super::context::HandlerContext;
use super::job::HandlerResult;
use crate::scsi::field::from_hex;
use crate::scsi::mode_names::hyphenated;
use crate::scsi::sense::{self, invalid_cdb};
use crate::scsi::wire::block_cdbs::{PreventAllowCdb, StartStopUnitCdb};
use crate::scsi::wire::fields::{get_bits, is_set};
use crate::scsi::wire::primary_cdbs::{LogCdb, PAGE_CODE};
use crate::scsi::wire::{operation_code as op, read_padded};
use crate::scsi::{Cdb, Extent, Sense};
use crate::state::alua::AllowedStates;
use crate::state::reservation::ReservationAccess;
use crate::unit::defects::BlockOperation;

type DriveHandler = fn(&mut HandlerContext) -> HandlerResult;

bitflags::bitflags! {
    /// What admission, the task set and the fault rules need to know about a command.
    #[derive(Clone, Copy)]
    pub struct CommandTraits: u32 {
        /// Does not count towards the queue depth. The SSD400S.B never queues such a command (§18.2).
        const PRIORITY = 1 << 0;
        /// Runs despite a unit attention, a deferred error or any not-ready state.
        const UNCONDITIONAL = 1 << 1;
        /// Runs even if it is addressed to a logical unit that does not exist.
        const ANY_LUN = 1 << 2;
        /// Does not clear the last sense data, and does not restart the power condition timers.
        const POLLS = 1 << 3;
        /// Reports whether the medium is usable, like TEST UNIT READY.
        const TESTS_READINESS = 1 << 4;
        /// Uses the medium.
        const MEDIA = 1 << 5;
        const READS = 1 << 6;
        const WRITES = 1 << 7;
        const VERIFIES = 1 << 8;
        /// Is a READ, WRITE, WRITE AND VERIFY or WRITE ATOMIC, and so transfers every block that its CDB addresses.
        const MOVES_BLOCKS = 1 << 9;
        /// Erases the whole medium. It waits for all older commands, and runs even if the format is corrupted.
        const ERASES = 1 << 10;
        /// Is SANITIZE, which runs even after a sanitize operation has failed.
        const SANITIZES = 1 << 11;
        /// Is START STOP UNIT, which runs even if the drive is stopped, is starting or has failed to start.
        const STARTS_OR_STOPS = 1 << 12;
        /// Downloads microcode, and so runs even after a self-configuration failure.
        const DOWNLOADS = 1 << 13;
        /// Runs during another nexus's auto contingent allegiance (ACA).
        const PASSES_ACA = 1 << 14;
        /// Runs on a port in the ALUA standby state.
        const IN_STANDBY = 1 << 15;
        /// Runs on a port in any ALUA state.
        const IN_ANY_STATE = 1 << 16;
        /// Is MODE SELECT. It can cause an informational exception, which the next command reports.
        const SELECTS_MODES = 1 << 17;
        /// Reads an XOR result. Aborting the command discards that result (SBC-2 4.13.1.4).
        const RETRIEVES_XOR = 1 << 18;
        /// Has DLD bits, which select a command duration limit (SPC-6 5.2).
        const HAS_DURATION_LIMIT = 1 << 19;
        /// Copies blocks, which its parameter list addresses.
        const COPIES = 1 << 20;
    }
}

/// How a CDB addresses blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Addressing {
    None,
    /// An LBA and a block count.
    Counted,
    /// A count of zero means all blocks up to the end of the medium.
    ZeroIsRest,
    OneBlock,
    /// COMPARE AND WRITE. The count is byte 13 alone.
    ShortCount,
    /// WRITE ATOMIC (16). The count is bytes 12 and 13, after the ATOMIC BOUNDARY.
    AfterBoundary,
}

/// A row of a command table. `H` is the type of the handler, which by default is the drive's.
#[derive(Clone, Copy)]
pub struct CommandRow<H = DriveHandler> {
    pub name: &'static str,
    /// The CDB USAGE DATA: the operation code, the service action, and the bits that are evaluated.
    pub usage: Cdb,
    /// The bits that may be set but have no effect. A bit that is neither here nor in `usage` is reserved.
    pub ignored: Cdb,
    pub has_service_action: bool,
    pub handler: H,
    pub traits: CommandTraits,
    /// Which reservations the command conflicts with.
    pub access: ReservationAccess,
    pub addressing: Addressing,
    /// The recommended time-out in seconds (SSD400S.B §18.14).
    pub timeout: u32,
    /// This is the row that [`Self::unknown`] makes.
    is_unknown: bool,
}

impl<H: Copy> CommandRow<H> {
    /// Makes the row that stands for every unsupported CDB, so that such a CDB goes through admission like any other.
    pub const fn unknown(handler: H) -> Self {
        Self { is_unknown: true, ..Self::new("unknown command", "", handler) }
    }

    /// The ALUA states of a port in which the command may run.
    pub fn allowed_states(&self) -> AllowedStates {
        match self.traits {
            traits if traits.contains(CommandTraits::IN_ANY_STATE) => AllowedStates::Any,
            traits if traits.contains(CommandTraits::IN_STANDBY) => AllowedStates::ActiveOrStandby,
            _ => AllowedStates::ActiveOnly,
        }
    }

    /// Makes a row without traits, which conflicts with every reservation. `usage` is hexadecimal.
    pub const fn new(name: &'static str, usage: &str, handler: H) -> Self {
        let usage = Cdb(from_hex(usage).0);
        Self {
            name,
            usage,
            ignored: Cdb([0; 32]),
            has_service_action: matches!(
                usage.0[0],
                op::SANITIZE
                    | op::PERSISTENT_RESERVE_IN
                    | op::PERSISTENT_RESERVE_OUT
                    | op::VARIABLE_LENGTH
                    | op::THIRD_PARTY_COPY_OUT
                    | op::THIRD_PARTY_COPY_IN
                    | op::SERVICE_ACTION_IN_16
                    | op::SERVICE_ACTION_OUT_16
                    | op::MAINTENANCE_IN
                    | op::MAINTENANCE_OUT
            ),
            handler,
            traits: CommandTraits::empty(),
            access: ReservationAccess::Write,
            addressing: Addressing::None,
            timeout: 5,
            is_unknown: false,
        }
    }

    /// Sets the ignored bits of the CDB, in hexadecimal.
    pub fn ignoring(self, bits: &str) -> Self {
        Self { ignored: Cdb(from_hex(bits).0), ..self }
    }

    /// Adds traits. A command that uses the medium also gets a longer time-out.
    pub fn with_traits(self, traits: CommandTraits) -> Self {
        let timeout = if traits.contains(CommandTraits::MEDIA) { 30 } else { self.timeout };
        Self { traits: self.traits | traits, timeout, ..self }
    }

    pub fn with_access(self, access: ReservationAccess) -> Self {
        Self { access, ..self }
    }

    pub fn addressing(self, addressing: Addressing) -> Self {
        Self { addressing, ..self }
    }

    pub fn timeout(self, timeout: u32) -> Self {
        Self { timeout, ..self }
    }

    /// Returns `None` for the row of unsupported commands.
    pub fn opcode(&self) -> Option<u8> {
        (!self.is_unknown).then(|| self.usage.opcode())
    }

    pub fn service_action(&self) -> Option<u16> {
        self.has_service_action.then(|| self.usage.service_action())
    }

    /// The names that profiles use for the command's family and for its form, such as `read` and `10`.
    pub fn profile_name(&self) -> (String, String) {
        let (family, form) = match self.usage.opcode() {
            op::PERSISTENT_RESERVE_IN => ("PERSISTENT RESERVE IN", self.name),
            op::PERSISTENT_RESERVE_OUT => ("PERSISTENT RESERVE OUT", self.name),
            _ => self.name.trim_end_matches(')').split_once(" (").unwrap_or((self.name, "")),
        };
        (hyphenated(family), hyphenated(form))
    }

    /// The operation code and the service action.
    pub fn code(&self) -> (u8, Option<u16>) {
        (self.usage.opcode(), self.service_action())
    }

    /// What the command does to blocks. A command that writes counts only as a write, even if it also reads or
    /// verifies.
    pub fn operation(&self) -> Option<BlockOperation> {
        let kinds = [
            (CommandTraits::WRITES, BlockOperation::Write),
            (CommandTraits::READS, BlockOperation::Read),
            (CommandTraits::VERIFIES, BlockOperation::Verify),
        ];
        kinds
            .into_iter()
            .find(|(kind, _)| self.traits.contains(*kind))
            .map(|(_, operation)| operation)
    }

    /// The index of the duration limit page that applies to the command, if any: 0 for reads and 1 for writes.
    pub fn duration_limit_page(&self) -> Option<u8> {
        self.traits
            .contains(CommandTraits::HAS_DURATION_LIMIT)
            .then(|| self.traits.contains(CommandTraits::WRITES).into())
    }

    pub fn has_extent(&self) -> bool {
        self.addressing != Addressing::None
    }

    /// The blocks that `cdb` addresses on a medium of `capacity` blocks.
    pub fn extent(&self, cdb: &Cdb, capacity: u64) -> Option<Extent> {
        if !self.has_extent() {
            return None;
        }
        let (lba, blocks) = cdb.block_fields();
        let (lba, blocks) = (cdb.field(lba), cdb.field(blocks));
        Some(match self.addressing {
            _ if cdb.length() == 6 => {
                Extent::new(lba & 0x1f_ffff, if blocks == 0 { 256 } else { blocks })
            }
            Addressing::ZeroIsRest if blocks == 0 => Extent::between(lba, capacity),
            Addressing::OneBlock => Extent::new(lba, 1),
            Addressing::ShortCount => Extent::new(lba, blocks & 0xff),
            Addressing::AfterBoundary => Extent::new(lba, blocks & 0xffff),
            _ => Extent::new(lba, blocks),
        })
    }

    /// Whether the command runs during a sanitize operation, and after one has failed (SBC-4 4.11.2).
    pub fn is_allowed_during_sanitize(&self, cdb: &Cdb) -> bool {
        const TEMPERATURE_LOG_PAGE: u8 = 0x0d;
        /// Caching, Control, the two Protocol Specific pages, and Informational Exceptions Control.
        const MODE_PAGES: [u8; 5] = [0x08, 0x0a, 0x18, 0x19, 0x1c];
        // MODE SENSE has these two fields in the same bytes as LOG SENSE.
        let LogCdb { page, subpage_code, .. } = read_padded(&cdb.0);
        let page = page & PAGE_CODE;
        match (cdb.opcode(), self.service_action()) {
            (op::LOG_SENSE, _) => page == TEMPERATURE_LOG_PAGE && subpage_code == 0,
            (op::MODE_SENSE_6 | op::MODE_SENSE_10, _) => {
                MODE_PAGES.contains(&page) && subpage_code == 0
            }
            (op::READ_CAPACITY_10, _)
            | (op::SERVICE_ACTION_IN_16, Some(op::READ_CAPACITY_16))
            | (
                op::MAINTENANCE_IN,
                Some(op::REPORT_SUPPORTED_OPCODES | op::REPORT_SUPPORTED_TMFS),
            ) => true,
            _ => self.traits.contains(CommandTraits::UNCONDITIONAL),
        }
    }

    /// For a START STOP UNIT without IMMED: the POWER CONDITION and the modifier that the command waits for. Two
    /// commands that ask for the same condition give equal values.
    pub fn awaited_power_condition(&self, cdb: &Cdb) -> Option<(u8, u8)> {
        let fields = self.start_stop_fields(cdb)?;
        match get_bits(fields.flags, StartStopUnitCdb::POWER_CONDITION) {
            _ if is_set(fields.immediate, StartStopUnitCdb::IMMED) => None,
            // A start gives 1, which is the code of ACTIVE. A stop gives 0.
            StartStopUnitCdb::START_VALID => Some((fields.flags & StartStopUnitCdb::START, 0)),
            StartStopUnitCdb::LU_CONTROL => None,
            // The mask turns FORCE_IDLE_0 into IDLE, and FORCE_STANDBY_0 into STANDBY.
            code => Some((code & 0x7, fields.power_condition_modifier)),
        }
    }

    fn start_stop_fields(&self, cdb: &Cdb) -> Option<StartStopUnitCdb> {
        self.traits.contains(CommandTraits::STARTS_OR_STOPS).then(|| read_padded(&cdb.0))
    }

    /// Whether this is a START STOP UNIT with the START bit set.
    pub fn has_start_bit(&self, cdb: &Cdb) -> bool {
        self.start_stop_fields(cdb)
            .is_some_and(|fields| is_set(fields.flags, StartStopUnitCdb::START))
    }

    /// Which reservations conflict with this CDB. For a few commands that depends on the CDB's fields.
    pub fn access(&self, cdb: &Cdb) -> ReservationAccess {
        // SBC-2 table 3 lets any initiator start the drive. A persistent reservation never conflicts with PERSISTENT
        // RESERVE IN or OUT, so even an unknown service action reaches the check of the CDB.
        let starts = self.start_stop_fields(cdb).is_some_and(|fields| {
            fields.flags & (StartStopUnitCdb::POWER_CONDITION | StartStopUnitCdb::START)
                == StartStopUnitCdb::START
        });
        let allows_removal = || read_padded::<PreventAllowCdb>(&cdb.0).prevent == 0;
        match cdb.opcode() {
            _ if starts => ReservationAccess::AllowedUnderPr,
            op::PERSISTENT_RESERVE_IN | op::PERSISTENT_RESERVE_OUT => {
                ReservationAccess::AllowedUnderPr
            }
            // Any initiator may allow the removal of the medium.
            op::PREVENT_ALLOW_MEDIUM_REMOVAL if allows_removal() && self.opcode().is_some() => {
                ReservationAccess::AlwaysAllowed
            }
            _ => self.access,
        }
    }
}

/// Makes the sense for a CDB that sets reserved bits. The arguments are the CDB, the offset of the first byte with
/// such bits, and the bits.
pub type ReservedBitsSense = fn(&Cdb, usize, u8) -> Sense;

/// The commands that one SCSI device supports.
pub struct CommandTable<H: 'static = DriveHandler> {
    /// Sorted by operation code and service action.
    pub rows: Vec<&'static CommandRow<H>>,
    /// For each operation code, its range in `rows`.
    by_opcode: [Range<usize>; 256],
    unknown: &'static CommandRow<H>,
    reserved_bits_sense: ReservedBitsSense,
}

impl CommandTable {
    /// Makes a drive's table from sorted rows.
    pub fn for_drive(rows: Vec<&'static CommandRow>) -> Self {
        static UNKNOWN: CommandRow =
            CommandRow::unknown(|_| Err(sense::INVALID_COMMAND_OPERATION_CODE.into()));
        Self::new(rows, &UNKNOWN, drive_reserved_bits_sense)
    }
}

impl<H: Copy> CommandTable<H> {
    /// `rows` must be sorted by [`CommandRow::code`].
    pub fn new(
        rows: Vec<&'static CommandRow<H>>,
        unknown: &'static CommandRow<H>,
        reserved_bits_sense: ReservedBitsSense,
    ) -> Self {
        let first_row =
            |opcode: usize| rows.partition_point(|row| usize::from(row.usage.opcode()) < opcode);
        let by_opcode = std::array::from_fn(|opcode| first_row(opcode)..first_row(opcode + 1));
        Self { rows, by_opcode, unknown, reserved_bits_sense }
    }

    pub fn rows_for_opcode(&self, opcode: u8) -> &[&'static CommandRow<H>] {
        &self.rows[self.by_opcode[usize::from(opcode)].clone()]
    }

    /// All rows, followed by the row for unsupported commands.
    pub fn rows_and_unknown(&self) -> impl Iterator<Item = &CommandRow<H>> {
        self.rows.iter().copied().chain([self.unknown])
    }

    /// Returns the row for `cdb`, or else the row for unsupported commands.
    #[inline]
    pub fn find(&self, cdb: &Cdb) -> &'static CommandRow<H> {
        let matches = |row: &&CommandRow<H>| {
            row.service_action().is_none_or(|action| action == cdb.service_action())
        };
        self.rows_for_opcode(cdb.opcode()).iter().copied().find(matches).unwrap_or(self.unknown)
    }

    /// Rejects a CDB that is not supported, or that sets a reserved bit.
    #[inline]
    pub fn check(&self, command: &CommandRow<H>, cdb: &Cdb) -> Result<(), Sense> {
        if command.opcode().is_none() {
            return Err(match cdb.opcode() {
                opcode if self.rows_for_opcode(opcode).is_empty() => {
                    sense::INVALID_COMMAND_OPERATION_CODE.in_cdb(0)
                }
                // The operation code is supported, so point to the SERVICE ACTION field.
                Cdb::VARIABLE_LENGTH => invalid_cdb(8),
                _ => invalid_cdb(1).bit(4),
            });
        }
        let reserved: [u8; 32] = std::array::from_fn(|offset| {
            cdb[offset] & !(command.usage[offset] | command.ignored[offset])
        });
        if reserved == [0; 32] {
            return Ok(());
        }
        match reserved[..cdb.length()].iter().position(|&bits| bits != 0) {
            Some(offset) => Err((self.reserved_bits_sense)(cdb, offset, reserved[offset])),
            None => Ok(()),
        }
    }
}

/// Points to the highest of the reserved `bits`. If that bit is part of a larger field, points to the start of the
/// field instead.
#[cold]
fn drive_reserved_bits_sense(cdb: &Cdb, offset: usize, bits: u8) -> Sense {
    match (cdb.opcode(), offset) {
        // The two vendor specific bits of the CONTROL byte.
        _ if offset == cdb.control_offset() && bits >= 0x40 => invalid_cdb(offset).bit(7),
        // FORMAT UNIT's obsolete INTERLEAVE, SUBPAGE CODE, GROUP NUMBER, and a restricted field.
        (op::FORMAT_UNIT, 3 | 4) | (op::LOG_SELECT | op::LOG_SENSE, 3) => invalid_cdb(3),
        (Cdb::VARIABLE_LENGTH, 6) if bits < 0x20 => invalid_cdb(6).bit(4),
        (op::MAINTENANCE_OUT, 4 | 5) if cdb.service_action() == op::SET_IDENTIFYING_INFORMATION => {
            invalid_cdb(4)
        }
        _ => invalid_cdb(offset).highest_bit_of(bits),
    }
}
