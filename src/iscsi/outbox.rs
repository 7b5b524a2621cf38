//! What a connection has to send, in order, and the numbers that go with it.

use std::collections::VecDeque;

use zerocopy::IntoBytes;

use super::buffers::Spares;
use super::headers::{
    FINAL, LoginRequestHeader, NO_TAG, NopInHeader, RejectHeader, RequestHeader, ResponseHeader,
    SequenceNumbers, opcode,
};
use super::pdu::{self, Problem};
use super::response::Response;
use super::terms::Terms;
use super::window::Window;
use super::wire::Wire;

/// PDUs are encoded until there are this many bytes to send.
const BATCH_LEN: usize = 256 << 10;
/// With this many replies, or bytes in those that are not commands', the connection reads no more.
const MAX_REPLIES: usize = 512;
const MAX_REPLY_BYTES: usize = 1 << 20;

/// RFC 7143 11.17.1.
#[derive(Clone, Copy)]
pub enum Reason {
    DataDigestError = 0x02,
    ProtocolError = 0x04,
    NotSupported = 0x05,
    TooManyImmediate = 0x06,
    TaskInProgress = 0x07,
    InvalidField = 0x09,
}

#[expect(
    clippy::large_enum_variant,
    reason = "most replies are commands, and a box would cost each an allocation"
)]
enum Reply {
    Pdu(ResponseHeader, Vec<u8>),
    Command(Response),
}

pub struct Outbox {
    pub terms: Terms,
    pub window: Window,
    pub spares: Spares,
    stat_sn: u32,
    replies: VecDeque<Reply>,
    reply_bytes: usize,
    /// The commands among the replies, and the memory that they have.
    pub commands: usize,
    pub cost: usize,
    stream: Vec<u8>,
    sent: usize,
}

impl Outbox {
    /// For the connection that begins with this login request.
    pub fn new(first: &LoginRequestHeader) -> Self {
        let (terms, spares, replies, reply_bytes, commands, cost, stream, sent) =
            Default::default();
        let (window, stat_sn) = (Window::new(first.cmd_sn.get()), first.exp_stat_sn.get());
        Self { terms, window, spares, stat_sn, replies, reply_bytes, commands, cost, stream, sent }
    }

    pub fn push(&mut self, header: impl Into<ResponseHeader>, data: Vec<u8>) {
        self.reply_bytes += data.len();
        self.replies.push_back(Reply::Pdu(header.into(), data));
    }

    pub fn respond(&mut self, response: Response) {
        (self.commands, self.cost) = (self.commands + 1, self.cost + response.command.cost());
        self.replies.push_back(Reply::Command(response));
    }

    pub fn reject(&mut self, request: &RequestHeader, reason: Reason) {
        let header = RejectHeader {
            opcode: opcode::REJECT,
            flags: FINAL,
            reason: reason as u8,
            task_tag: NO_TAG.into(),
            ..Default::default()
        };
        self.push(header, request.as_bytes().into());
    }

    /// A command has ended without a response, from which the initiator would have learnt of its place.
    pub fn reopen_window(&mut self) {
        if self.window.is_closed() {
            self.push(NopInHeader::unsolicited(NO_TAG), Vec::new());
        }
    }

    pub fn is_empty(&self) -> bool {
        self.replies.is_empty() && self.stream.is_empty()
    }

    pub fn is_congested(&self) -> bool {
        self.replies.len() >= MAX_REPLIES || self.reply_bytes >= MAX_REPLY_BYTES
    }

    /// Sends what the socket takes. The session has `queued` commands that have not ended.
    pub fn send(&mut self, wire: &Wire, queued: usize) -> Result<(), Problem> {
        loop {
            while self.sent == 0 && self.stream.len() < BATCH_LEN && self.encode_next(queued) {}
            if self.stream.is_empty() {
                return Ok(());
            }
            self.sent += wire.send(&self.stream[self.sent..])?;
            if self.sent < self.stream.len() {
                return Ok(());
            }
            self.sent = 0;
            self.stream.clear();
        }
    }

    fn encode_next(&mut self, queued: usize) -> bool {
        let (header, data, is_last) = match self.replies.front_mut() {
            None => return false,
            Some(Reply::Pdu(header, data)) => (*header, &data[..], true),
            Some(Reply::Command(response)) => {
                let next = response.next(&self.terms);
                self.commands -= usize::from(next.2);
                next
            }
        };
        let (expected, max) = self.window.announce(queued + self.commands);
        let stat_sn = if is_last { self.stat_sn } else { 0 };
        let numbers = SequenceNumbers {
            stat_sn: stat_sn.into(),
            exp_cmd_sn: expected.into(),
            max_cmd_sn: max.into(),
        };
        // The digests begin after the login.
        let digests = if header.opcode == opcode::LOGIN_RESPONSE {
            Default::default()
        } else {
            self.terms.digests
        };
        pdu::encode(&mut self.stream, ResponseHeader { numbers, ..header }, data, digests);
        let is_unasked = header.opcode == opcode::R2T
            || (header.opcode, header.task_tag.get()) == (opcode::NOP_IN, NO_TAG);
        self.stat_sn = self.stat_sn.wrapping_add((is_last && !is_unasked).into());
        match is_last.then(|| self.replies.pop_front()).flatten() {
            Some(Reply::Pdu(_, data)) => self.reply_bytes -= data.len(),
            Some(Reply::Command(Response { command, .. })) => {
                self.cost -= command.cost();
                self.spares.give(command.data_out);
                self.spares.give(command.data_in);
            }
            None => {}
        }
        true
    }
}
