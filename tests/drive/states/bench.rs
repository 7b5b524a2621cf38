//! Ways to stage a state, and to see which one the drive is in.

use std::time::Duration;

use sassd::{
    Command, Drive, Effect, Fault, Function, FunctionResponse, Outcome, Pending, Port, Response,
    Status,
};

use crate::cdb;
pub use crate::cdb::number;
use crate::rig::{Expect, Host, Rig};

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

// The service actions of PERSISTENT RESERVE OUT, and byte 20 of its list.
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

pub fn read(lba: u32) -> Command {
    Command::new(&cdb::block10(0x28, 0, lba, 1)).data_in(512)
}

pub fn transport_id(address: u64) -> Vec<u8> {
    [&[0x06, 0, 0, 0][..], &address.to_be_bytes(), &[0; 12]].concat()
}

/// A container of microcode, sealed with its CRC-32C.
pub fn microcode(revision: &str, len: u32) -> Vec<u8> {
    let mut bytes = [b"SASSDMCU", revision.as_bytes(), &len.to_be_bytes()].concat();
    bytes.resize(len as usize - 4, 0);
    let crc = !bytes.iter().fold(u32::MAX, |crc, &byte| {
        (0..8).fold(crc ^ u32::from(byte), |crc, _| (crc >> 1) ^ ((crc & 1) * 0x82f6_3b78))
    });
    [&bytes[..], &crc.to_be_bytes()].concat()
}

/// Hosts 0 and 2 on port A and host 1 on port B, with no unit attentions.
pub fn three_hosts(rig: &Rig) -> [Host<'_>; 3] {
    [rig.host(0, Port::A), rig.host(1, Port::B), rig.host(2, Port::A)]
}

/// A command that a fault keeps from starting.
pub struct Held<'a> {
    drive: &'a Drive,
    rule: u64,
    pending: Pending<'a>,
}

impl Held<'_> {
    pub fn is_done(&self) -> bool {
        self.pending.is_done()
    }

    /// Lets the command go on, and expects it to end at once.
    #[track_caller]
    pub fn release(self) -> Response {
        assert!(!self.is_done(), "the held command has ended already");
        self.drive.remove_fault(self.rule).unwrap();
        self.pending.ended()
    }

    /// How the command has ended while it was held.
    #[track_caller]
    pub fn outcome(self) -> Outcome {
        self.pending.ended().outcome
    }
}

pub trait Ended {
    /// The response to a command that must have ended by now.
    fn ended(self) -> Response;
}

impl Ended for Pending<'_> {
    #[track_caller]
    fn ended(self) -> Response {
        assert!(self.is_done(), "the command has not ended");
        self.wait()
    }
}

impl<'a> Host<'a> {
    pub fn submit(&self, command: Command) -> Pending<'a> {
        self.drive.submit(self.nexus, command)
    }

    /// Sends a command that must not have to wait.
    #[track_caller]
    pub fn at_once(&self, command: Command) -> Response {
        self.submit(command).ended()
    }

    pub fn hold(&self, command: Command) -> Held<'a> {
        Held { drive: self.drive, rule: self.hit_next(Effect::Hang), pending: self.submit(command) }
    }

    pub fn delay(&self, command: Command, time: Duration) -> Pending<'a> {
        self.hit_next(Effect::Delay { microseconds: time.as_micros().try_into().unwrap() });
        self.submit(command)
    }

    /// Adds a fault for the next command of this path, and returns the rule.
    pub fn hit_next(&self, effect: Effect) -> u64 {
        let mut fault = Fault::new(effect);
        (fault.host, fault.port) = (Some(self.nexus.host()), Some(self.nexus.port()));
        fault.count = Some(1);
        self.drive.add_fault(fault).unwrap()
    }

    pub fn function(&self, function: Function) -> FunctionResponse {
        self.drive.manage(self.nexus, function)
    }

    /// Sends a task management function that must answer FUNCTION COMPLETE.
    #[track_caller]
    pub fn complete(&self, function: Function) {
        assert_eq!(self.function(function), FunctionResponse::Complete, "{function:?}");
    }

    /// The byte that fills a block.
    #[track_caller]
    pub fn byte_at(&self, lba: u32) -> u8 {
        let block = self.at_once(read(lba)).good();
        assert!(block.iter().all(|&byte| byte == block[0]), "block {lba} is torn");
        block[0]
    }

    /// The sense key, code and qualifier that REQUEST SENSE returns.
    pub fn polled(&self) -> (u8, u8, u8) {
        let sense = self.request_sense();
        (sense[2] & 0x0f, sense[12], sense[13])
    }

    /// Sets bits in a byte of the Control mode page.
    #[track_caller]
    pub fn set_control(&self, byte: usize, bits: u8) {
        self.select(0x0a, 0, false, |page| page[byte] |= bits).good();
    }

    /// Enables the timers of idle A, B and C and standby Y and Z, in tenths of a second.
    #[track_caller]
    pub fn set_power_timers(&self, timers: [Option<u32>; 5]) {
        let places = [(3, 0x02, 4), (3, 0x04, 12), (3, 0x08, 16), (2, 0x01, 20), (3, 0x01, 8)];
        let change = |page: &mut [u8]| {
            page[2..].fill(0);
            for ((byte, enable, at), timer) in places.into_iter().zip(timers) {
                page[byte] |= timer.map_or(0, |_| enable);
                page[at..at + 4].copy_from_slice(&timer.unwrap_or(0).to_be_bytes());
            }
        };
        self.select(0x1a, 0, false, change).good();
    }

    /// FORMAT UNIT with IMMED.
    #[track_caller]
    pub fn begin_format(&self) {
        self.send(&[0x04, 0x10, 0, 0, 0, 0], &[0, 0x02, 0, 0]).good();
    }

    pub fn download(&self, mode: u8, offset: u32, data: &[u8]) -> Response {
        let len = u32::try_from(data.len()).unwrap().to_be_bytes();
        self.send(&[&[0x3b, mode, 0], &offset.to_be_bytes()[1..], &len[1..], &[0]].concat(), data)
    }

    pub fn running_revision(&self) -> String {
        String::from_utf8(self.receive(&INQUIRY, 36).good().split_off(32)).unwrap()
    }

    pub fn prout(&self, action: u8, kind: u8, key: u64, action_key: u64, flags: u8) -> Response {
        let (cdb, list) = cdb::reserve_out(action, kind, key, action_key, flags);
        self.send(&cdb, &list)
    }

    /// PERSISTENT RESERVE OUT with a list of any length.
    pub fn prout_list(&self, action: u8, list: &[u8]) -> Response {
        let [high, low] = u16::try_from(list.len()).unwrap().to_be_bytes();
        self.send(&[0x5f, action, 0, 0, 0, 0, 0, high, low, 0], list)
    }

    pub fn prin(&self, action: u8) -> Response {
        self.receive(&[0x5e, action, 0, 0, 0, 0, 0, 0x20, 0, 0], 0x2000)
    }

    #[track_caller]
    pub fn register(&self, key: u64) {
        self.prout(REGISTER, 0, 0, key, 0).good();
    }

    /// Registers, and takes a reservation of this type.
    #[track_caller]
    pub fn take(&self, key: u64, kind: u8) {
        self.register(key);
        self.prout(RESERVE, kind, key, 0, 0).good();
    }

    /// REGISTER with SPEC_I_PT, for initiators with these SAS addresses.
    pub fn register_others(&self, old: u64, key: u64, flags: u8, addresses: &[u64]) -> Response {
        let ids: Vec<u8> = addresses.iter().copied().flat_map(transport_id).collect();
        let (_, list) = cdb::reserve_out(REGISTER, 0, old, key, SPEC_I_PT | flags);
        let len = u32::try_from(ids.len()).unwrap().to_be_bytes();
        self.prout_list(REGISTER, &[&list[..], &len, &ids].concat())
    }

    /// REGISTER AND MOVE. `flags` has UNREG and APTPL.
    pub fn move_reservation(&self, key: u64, heir: Host, heir_key: u64, flags: u8) -> Response {
        let fields = [0, flags, 0, heir.nexus.port() as u8 + 1, 0, 0, 0, 24];
        let head = [key.to_be_bytes(), heir_key.to_be_bytes(), fields].concat();
        self.prout_list(7, &[head, transport_id(heir.nexus.initiator_address())].concat())
    }

    /// The registered keys, smallest first.
    #[track_caller]
    pub fn keys(&self) -> Vec<u64> {
        let mut keys: Vec<u64> = self.prin(0).good()[8..].chunks(8).map(number).collect();
        keys.sort_unstable();
        keys
    }

    #[track_caller]
    pub fn generation(&self) -> u64 {
        number(&self.prin(0).good()[..4])
    }

    /// The key and the type of the persistent reservation.
    #[track_caller]
    pub fn reservation(&self) -> Option<(u64, u8)> {
        self.prin(1).good().get(8..24).map(|descriptor| (number(&descriptor[..8]), descriptor[13]))
    }
}
