//! The operations that the fencing scenarios need from a transport, implemented for virtio-scsi and iSCSI.

use std::collections::HashMap;
use std::time::Duration;

use crate::support::cdb::block10;
use crate::support::initiator::{Initiator, PendingChain};
use crate::support::iscsi::{NO_TAG, Session};
use crate::support::request::{FUNCTION_REJECTED, OK, Request};
use crate::support::server::Server;

/// A task management function. `AbortTask` has the tag that `start_write` returned.
#[derive(Clone, Copy, Debug)]
pub enum Function {
    AbortTask(u32),
    AbortTaskSet,
    ClearTaskSet,
    LogicalUnitReset,
}

/// An initiator's connection to drive 0.
pub trait Transport: Send {
    /// Whether the initiator can send a command and hold back its data.
    const CAN_WITHHOLD_DATA: bool;

    /// Connects initiator 0 to port A or initiator 1 to port B, and clears its unit attentions.
    fn connect(server: &Server, host_number: u8) -> Self;
    /// Returns the SCSI status and the data.
    fn execute(&mut self, cdb: &[u8], data_out: &[u8], data_in: usize) -> (u8, Vec<u8>);
    /// Sends a write of one block of ones, and returns its tag.
    fn start_write(&mut self, lba: u32, withhold_data: bool) -> u32;
    /// Sends any data that was withheld, and says whether the write completes with GOOD.
    fn finish_write(&mut self, tag: u32, timeout: Duration) -> bool;
    /// Returns false if the function is rejected.
    fn send_tmf(&mut self, function: Function) -> bool;
}

pub struct Virtio {
    initiator: Initiator,
    /// The writes, indexed by tag. An entry is `None` once `finish_write` has collected it.
    writes: Vec<Option<PendingChain>>,
}

impl Transport for Virtio {
    const CAN_WITHHOLD_DATA: bool = false;

    fn connect(server: &Server, host_number: u8) -> Self {
        Self {
            initiator: server.initiator(["host0-a", "host1-b"][usize::from(host_number)]),
            writes: Vec::new(),
        }
    }

    fn execute(&mut self, cdb: &[u8], data_out: &[u8], data_in: usize) -> (u8, Vec<u8>) {
        let reply = self.initiator.execute(Request { data_in, ..Request::send(cdb, data_out) });
        assert_eq!(reply.code, OK);
        (reply.status, reply.data)
    }

    fn start_write(&mut self, lba: u32, _: bool) -> u32 {
        let tag = self.writes.len().try_into().unwrap();
        let write = Request { tag: Some(u64::from(tag)), ..Request::write(lba, &[1; 512]) };
        self.writes.push(Some(self.initiator.start(write)));
        tag
    }

    /// virtio-scsi returns even an aborted command.
    fn finish_write(&mut self, tag: u32, _: Duration) -> bool {
        self.initiator.finish(self.writes[tag as usize].take().unwrap()).is_good()
    }

    fn send_tmf(&mut self, function: Function) -> bool {
        let (subtype, tag) = match function {
            Function::AbortTask(tag) => (0, tag),
            Function::AbortTaskSet => (1, 0),
            Function::ClearTaskSet => (3, 0),
            Function::LogicalUnitReset => (5, 0),
        };
        self.initiator.send_tmf(0, subtype, tag.into()) != FUNCTION_REJECTED
    }
}

pub struct Iscsi {
    session: Session,
    /// The target transfer tag of each write whose data is withheld.
    withheld: HashMap<u32, u32>,
}

impl Transport for Iscsi {
    const CAN_WITHHOLD_DATA: bool = true;

    fn connect(server: &Server, host_number: u8) -> Self {
        let session = server.session(&format!("host{host_number}"), host_number.into(), "");
        Self { session, withheld: HashMap::new() }
    }

    fn execute(&mut self, cdb: &[u8], data_out: &[u8], data_in: usize) -> (u8, Vec<u8>) {
        let outcome = self.session.execute(cdb, data_out, data_in);
        (outcome.status(), outcome.data)
    }

    fn start_write(&mut self, lba: u32, withhold_data: bool) -> u32 {
        let cdb = block10(0x2a, 0, lba, 1);
        if !withhold_data {
            let tag = self.session.start(&cdb, &[1; 512], 0);
            self.session.flush();
            return tag;
        }
        let command = self.session.command_pdu(&cdb, 512, 0);
        let r2t = self.session.round_trip(command).unwrap();
        assert_eq!(r2t.header[0], 0x31);
        self.session.track_command(r2t.u32_at(16));
        self.withheld.insert(r2t.u32_at(16), r2t.u32_at(20));
        r2t.u32_at(16)
    }

    /// iSCSI sends no response for an aborted command.
    fn finish_write(&mut self, tag: u32, timeout: Duration) -> bool {
        if let Some(transfer_tag) = self.withheld.remove(&tag) {
            self.session.send_data(tag, transfer_tag, 0, &[1; 512]);
        }
        self.session.ping()
            && self.session.finish_within(tag, timeout).is_some_and(|result| result.status() == 0)
    }

    fn send_tmf(&mut self, function: Function) -> bool {
        let (code, tag) = match function {
            Function::AbortTask(tag) => (1, tag),
            Function::AbortTaskSet => (2, NO_TAG),
            Function::ClearTaskSet => (4, NO_TAG),
            Function::LogicalUnitReset => (5, NO_TAG),
        };
        self.session.send_tmf(code, tag).unwrap() != 255
    }
}
