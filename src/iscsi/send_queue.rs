//! What a connection has to send, in order, and the numbers that go with it.

use std::collections::VecDeque;

use zerocopy::IntoBytes;

use super::buffers::BufferPool;
use super::connection::IscsiConnection;
use super::headers::{
    FINAL, InitiatorHeader, LoginRequestHeader, NO_TAG, NopInHeader, RejectHeader, SequenceNumbers,
    TargetHeader, opcode,
};
use super::params::SessionParams;
use super::pdu::{self, ConnectionError};
use super::response::CompletedCommand;
use super::window::CommandWindow;

/// PDUs are encoded until there are this many bytes to send.
const BATCH_LEN: usize = 256 << 10;
/// With this many replies, or bytes in those that are not commands', the connection reads no more.
const MAX_REPLIES: usize = 512;
const MAX_REPLY_BYTES: usize = 1 << 20;

/// RFC 7143 11.17.1.
#[derive(Clone, Copy)]
pub enum RejectReason {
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
enum QueuedReply {
    Pdu(TargetHeader, Vec<u8>),
    Command(CompletedCommand),
}

pub struct SendQueue {
    pub params: SessionParams,
    pub window: CommandWindow,
    pub buffer_pool: BufferPool,
    stat_sn: u32,
    replies: VecDeque<QueuedReply>,
    reply_bytes: usize,
    /// The commands among the replies, and the memory that they have.
    pub commands: usize,
    pub memory_len: usize,
    stream: Vec<u8>,
    sent: usize,
}

impl SendQueue {
    /// For the connection that begins with this login request.
    pub fn new(first_request: &LoginRequestHeader) -> Self {
        let (params, buffer_pool, replies, reply_bytes, commands, memory_len, stream, sent) =
            Default::default();
        let (window, stat_sn) =
            (CommandWindow::new(first_request.cmd_sn.get()), first_request.exp_stat_sn.get());
        Self {
            params,
            window,
            buffer_pool,
            stat_sn,
            replies,
            reply_bytes,
            commands,
            memory_len,
            stream,
            sent,
        }
    }

    pub fn push(&mut self, header: impl Into<TargetHeader>, data: Vec<u8>) {
        self.reply_bytes += data.len();
        self.replies.push_back(QueuedReply::Pdu(header.into(), data));
    }

    pub fn push_response(&mut self, response: CompletedCommand) {
        (self.commands, self.memory_len) =
            (self.commands + 1, self.memory_len + response.command.memory_len());
        self.replies.push_back(QueuedReply::Command(response));
    }

    pub fn reject(&mut self, request: &InitiatorHeader, reason: RejectReason) {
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
    pub fn send(
        &mut self,
        connection: &IscsiConnection,
        queued: usize,
    ) -> Result<(), ConnectionError> {
        loop {
            while self.sent == 0 && self.stream.len() < BATCH_LEN && self.encode_next(queued) {}
            if self.stream.is_empty() {
                return Ok(());
            }
            self.sent += connection.send(&self.stream[self.sent..])?;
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
            Some(QueuedReply::Pdu(header, data)) => (*header, &data[..], true),
            Some(QueuedReply::Command(response)) => {
                let next = response.next(&self.params);
                self.commands -= usize::from(next.2);
                next
            }
        };
        let (exp_cmd_sn, max_cmd_sn) = self.window.advertise(queued + self.commands);
        let stat_sn = if is_last { self.stat_sn } else { 0 };
        let numbers = SequenceNumbers {
            stat_sn: stat_sn.into(),
            exp_cmd_sn: exp_cmd_sn.into(),
            max_cmd_sn: max_cmd_sn.into(),
        };
        // The digests begin after the login.
        let digests = if header.opcode == opcode::LOGIN_RESPONSE {
            Default::default()
        } else {
            self.params.digests
        };
        pdu::encode(&mut self.stream, TargetHeader { numbers, ..header }, data, digests);
        let is_unsolicited = header.opcode == opcode::R2T
            || (header.opcode, header.task_tag.get()) == (opcode::NOP_IN, NO_TAG);
        self.stat_sn = self.stat_sn.wrapping_add((is_last && !is_unsolicited).into());
        match is_last.then(|| self.replies.pop_front()).flatten() {
            Some(QueuedReply::Pdu(_, data)) => self.reply_bytes -= data.len(),
            Some(QueuedReply::Command(CompletedCommand { command, .. })) => {
                self.memory_len -= command.memory_len();
                self.buffer_pool.put_back(command.data_out);
                self.buffer_pool.put_back(command.data_in);
            }
            None => {}
        }
        true
    }
}
