//! Helpers that put the drive in a state, or find out which state it is in. The other suites use them too.

use std::time::Duration;

use sassd::{
    Command, Drive, Effect, Fault, Function, FunctionResponse, Outcome, Pending, Port, Response,
    Status,
};

use crate::cdb;
pub use crate::cdb::be_uint;
use crate::fixture::{DriveFixture, Expect, Initiator};

pub const CONFLICT: Status = Status::ReservationConflict;
pub const MILLISECOND: Duration = Duration::from_millis(1);
pub const SECOND: Duration = Duration::from_secs(1);
pub const MINUTE: Duration = Duration::from_secs(60);

pub const INQUIRY: [u8; 6] = [0x12, 0, 0, 0, 36, 0];
pub const REPORT_LUNS: [u8; 12] = [0xa0, 0, 0, 0, 0, 0, 0, 0, 0, 16, 0, 0];
pub const START: [u8; 6] = [0x1b, 0, 0, 0, 1, 0];
pub const STOP: [u8; 6] = [0x1b, 0, 0, 0, 0, 0];
pub const FORMAT_UNIT: [u8; 6] = [0x04, 0, 0, 0, 0, 0];
pub const RESERVE_6: [u8; 6] = [0x16, 0, 0, 0, 0, 0];
pub const RELEASE_6: [u8; 6] = [0x17, 0, 0, 0, 0, 0];

// The service actions of PERSISTENT RESERVE OUT, and the flags in byte 20 of its parameter list.
pub const REGISTER: u8 = 0;
pub const RESERVE: u8 = 1;
pub const RELEASE: u8 = 2;
pub const CLEAR: u8 = 3;
pub const PREEMPT: u8 = 4;
pub const PREEMPT_AND_ABORT: u8 = 5;
pub const REGISTER_AND_IGNORE: u8 = 6;
pub const APTPL: u8 = 0x01;
pub const ALL_TG_PT: u8 = 0x04;
pub const SPEC_I_PT: u8 = 0x08;

/// A write of one block that is filled with `byte`.
pub fn write(lba: u32, byte: u8) -> Command {
    Command::new(&cdb::block10(0x2a, 0, lba, 1)).data_out([byte; 512])
}

/// A read of one block.
pub fn read(lba: u32) -> Command {
    Command::new(&cdb::block10(0x28, 0, lba, 1)).data_in(512)
}

/// Builds the TransportID of an initiator with this SAS address.
pub fn transport_id(address: u64) -> Vec<u8> {
    [&[0x06, 0, 0, 0][..], &address.to_be_bytes(), &[0; 12]].concat()
}

/// Builds a microcode file of `len` bytes, which ends with its CRC-32C.
pub fn microcode(revision: &str, len: u32) -> Vec<u8> {
    let mut bytes = [b"SASSDMCU", revision.as_bytes(), &len.to_be_bytes()].concat();
    bytes.resize(len as usize - 4, 0);
    let crc = !bytes.iter().fold(u32::MAX, |crc, &byte| {
        (0..8).fold(crc ^ u32::from(byte), |crc, _| (crc >> 1) ^ ((crc & 1) * 0x82f6_3b78))
    });
    [&bytes[..], &crc.to_be_bytes()].concat()
}

/// Returns initiator 0 on port A, 1 on port B and 2 on port A, with their unit attentions cleared.
pub fn three_initiators(fixture: &DriveFixture) -> [Initiator<'_>; 3] {
    [fixture.initiator(0, Port::A), fixture.initiator(1, Port::B), fixture.initiator(2, Port::A)]
}

/// A command that a fault rule keeps from starting.
pub struct HeldCommand<'a> {
    drive: &'a Drive,
    rule: u64,
    pending: Pending<'a>,
}

impl HeldCommand<'_> {
    pub fn is_done(&self) -> bool {
        self.pending.is_done()
    }

    /// Removes the fault rule, asserts that the command then completes immediately, and returns its response.
    #[track_caller]
    pub fn release(self) -> Response {
        assert!(!self.is_done(), "the held command has ended already");
        self.drive.remove_fault(self.rule).unwrap();
        self.pending.expect_done()
    }

    /// Asserts that the command has ended while it was held, for example by an abort, and returns its outcome.
    #[track_caller]
    pub fn outcome(self) -> Outcome {
        self.pending.expect_done().outcome
    }
}

pub trait ExpectDone {
    /// Asserts that the command has already completed, and returns its response.
    fn expect_done(self) -> Response;
}

impl ExpectDone for Pending<'_> {
    #[track_caller]
    fn expect_done(self) -> Response {
        assert!(self.is_done(), "the command has not ended");
        self.wait()
    }
}

impl<'a> Initiator<'a> {
    pub fn submit(&self, command: Command) -> Pending<'a> {
        self.drive.submit(self.nexus, command)
    }

    /// Sends a command, and asserts that it completes without waiting.
    #[track_caller]
    pub fn execute_immediate(&self, command: Command) -> Response {
        self.submit(command).expect_done()
    }

    /// Submits a command that a fault rule holds until `HeldCommand::release`.
    pub fn submit_held(&self, command: Command) -> HeldCommand<'a> {
        HeldCommand {
            drive: self.drive,
            rule: self.inject_fault_once(Effect::Hang),
            pending: self.submit(command),
        }
    }

    /// Submits a command that a fault rule delays by `time`.
    pub fn submit_delayed(&self, command: Command, time: Duration) -> Pending<'a> {
        self.inject_fault_once(Effect::Delay {
            microseconds: time.as_micros().try_into().unwrap(),
        });
        self.submit(command)
    }

    /// Adds a fault rule for the next command on this nexus, and returns the rule's ID.
    pub fn inject_fault_once(&self, effect: Effect) -> u64 {
        let mut fault = Fault::new(effect);
        (fault.host, fault.port) = (Some(self.nexus.host()), Some(self.nexus.port()));
        fault.count = Some(1);
        self.drive.add_fault(fault).unwrap()
    }

    /// Sends a task management function (TMF).
    pub fn send_tmf(&self, function: Function) -> FunctionResponse {
        self.drive.manage(self.nexus, function)
    }

    /// Sends a task management function, and asserts that the response is FUNCTION COMPLETE.
    #[track_caller]
    pub fn expect_tmf_complete(&self, function: Function) {
        assert_eq!(self.send_tmf(function), FunctionResponse::Complete, "{function:?}");
    }

    /// Reads a block, asserts that all its bytes are equal, and returns that byte.
    #[track_caller]
    pub fn byte_at(&self, lba: u32) -> u8 {
        let block = self.execute_immediate(read(lba)).expect_good();
        assert!(block.iter().all(|&byte| byte == block[0]), "block {lba} is torn");
        block[0]
    }

    /// Sends REQUEST SENSE, and returns the sense key, ASC and ASCQ.
    pub fn request_sense_code(&self) -> (u8, u8, u8) {
        let sense = self.request_sense();
        (sense[2] & 0x0f, sense[12], sense[13])
    }

    /// Sets bits in a byte of the Control mode page.
    #[track_caller]
    pub fn set_control_bits(&self, byte: usize, bits: u8) {
        self.edit_mode_page(0x0a, 0, false, |page| page[byte] |= bits).expect_good();
    }

    /// Sets the timers of idle A, idle B, idle C, standby Y and standby Z, in tenths of a second. `None`
    /// disables a timer.
    #[track_caller]
    pub fn set_power_timers(&self, timers: [Option<u32>; 5]) {
        let fields = [(3, 0x02, 4), (3, 0x04, 12), (3, 0x08, 16), (2, 0x01, 20), (3, 0x01, 8)];
        let change = |page: &mut [u8]| {
            page[2..].fill(0);
            for ((byte, enable, at), timer) in fields.into_iter().zip(timers) {
                page[byte] |= timer.map_or(0, |_| enable);
                page[at..at + 4].copy_from_slice(&timer.unwrap_or(0).to_be_bytes());
            }
        };
        self.edit_mode_page(0x1a, 0, false, change).expect_good();
    }

    /// Sends FORMAT UNIT with IMMED.
    #[track_caller]
    pub fn begin_format(&self) {
        self.send(&[0x04, 0x10, 0, 0, 0, 0], &[0, 0x02, 0, 0]).expect_good();
    }

    pub fn write_buffer(&self, mode: u8, offset: u32, data: &[u8]) -> Response {
        let len = u32::try_from(data.len()).unwrap().to_be_bytes();
        self.send(&[&[0x3b, mode, 0], &offset.to_be_bytes()[1..], &len[1..], &[0]].concat(), data)
    }

    /// Returns the product revision level from INQUIRY.
    pub fn running_revision(&self) -> String {
        String::from_utf8(self.receive(&INQUIRY, 36).expect_good().split_off(32)).unwrap()
    }

    /// Sends PERSISTENT RESERVE OUT. `kind` is the scope and the type of the reservation.
    pub fn prout(&self, action: u8, kind: u8, key: u64, action_key: u64, flags: u8) -> Response {
        let (cdb, list) = cdb::reserve_out(action, kind, key, action_key, flags);
        self.send(&cdb, &list)
    }

    /// Sends PERSISTENT RESERVE OUT with a parameter list of any length.
    pub fn prout_list(&self, action: u8, list: &[u8]) -> Response {
        let [high, low] = u16::try_from(list.len()).unwrap().to_be_bytes();
        self.send(&[0x5f, action, 0, 0, 0, 0, 0, high, low, 0], list)
    }

    /// Sends PERSISTENT RESERVE IN.
    pub fn prin(&self, action: u8) -> Response {
        self.receive(&[0x5e, action, 0, 0, 0, 0, 0, 0x20, 0, 0], 0x2000)
    }

    #[track_caller]
    pub fn register(&self, key: u64) {
        self.prout(REGISTER, 0, 0, key, 0).expect_good();
    }

    /// Registers `key`, and takes a persistent reservation of type `kind`.
    #[track_caller]
    pub fn register_and_reserve(&self, key: u64, kind: u8) {
        self.register(key);
        self.prout(RESERVE, kind, key, 0, 0).expect_good();
    }

    /// Sends REGISTER with SPEC_I_PT, for the initiators with these SAS addresses. `old` is the sender's current
    /// key, and `key` is the key to register.
    pub fn register_others(&self, old: u64, key: u64, flags: u8, addresses: &[u64]) -> Response {
        let ids: Vec<u8> = addresses.iter().copied().flat_map(transport_id).collect();
        let (_, list) = cdb::reserve_out(REGISTER, 0, old, key, SPEC_I_PT | flags);
        let len = u32::try_from(ids.len()).unwrap().to_be_bytes();
        self.prout_list(REGISTER, &[&list[..], &len, &ids].concat())
    }

    /// Sends REGISTER AND MOVE. `flags` holds the UNREG and APTPL bits.
    pub fn move_reservation(
        &self,
        key: u64,
        recipient: Initiator,
        recipient_key: u64,
        flags: u8,
    ) -> Response {
        let fields = [0, flags, 0, recipient.nexus.port() as u8 + 1, 0, 0, 0, 24];
        let head = [key.to_be_bytes(), recipient_key.to_be_bytes(), fields].concat();
        self.prout_list(7, &[head, transport_id(recipient.nexus.initiator_address())].concat())
    }

    /// The registered keys, smallest first.
    #[track_caller]
    pub fn keys(&self) -> Vec<u64> {
        let mut keys: Vec<u64> = self.prin(0).expect_good()[8..].chunks(8).map(be_uint).collect();
        keys.sort_unstable();
        keys
    }

    /// The PRGENERATION counter of the persistent reservations.
    #[track_caller]
    pub fn generation(&self) -> u64 {
        be_uint(&self.prin(0).expect_good()[..4])
    }

    /// The key and the type of the persistent reservation.
    #[track_caller]
    pub fn reservation(&self) -> Option<(u64, u8)> {
        self.prin(1)
            .expect_good()
            .get(8..24)
            .map(|descriptor| (be_uint(&descriptor[..8]), descriptor[13]))
    }
}
