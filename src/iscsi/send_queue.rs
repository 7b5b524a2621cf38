//! The queue of PDUs that a connection has to send, and the sequence numbers that they carry.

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

/// PDUs are encoded in batches of about this many bytes.
const BATCH_LEN: usize = 256 << 10;
/// The connection stops reading requests while this many replies are queued.
const MAX_REPLIES: usize = 512;
/// The connection also stops reading while `reply_bytes` is at least this.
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
    /// One PDU: its header and its data segment.
    Pdu(TargetHeader, Vec<u8>),
    Command(CompletedCommand),
}

/// The replies that wait to be sent, with the session state that is needed to encode and number them.
pub struct SendQueue {
    pub params: SessionParams,
    pub window: CommandWindow,
    pub buffer_pool: BufferPool,
    /// The next StatSN (status sequence number) to send.
    stat_sn: u32,
    replies: VecDeque<QueuedReply>,
    /// The total data length of the queued replies, not counting responses to commands.
    reply_bytes: usize,
    /// The number of queued responses to commands.
    pub commands: usize,
    /// The buffer memory that those commands still hold.
    pub memory_len: usize,
    /// The encoded batch. Its first `sent` bytes have been sent.
    stream: Vec<u8>,
    sent: usize,
}

impl SendQueue {
    /// Takes the initial sequence numbers from the connection's first Login Request.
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

    /// Sends a new MaxCmdSN in a NOP-In if the command window is closed. An aborted command has no response, so the
    /// initiator would otherwise not learn that it may send another command.
    pub fn reopen_window(&mut self) {
        if self.window.is_closed() {
            self.push(NopInHeader::unsolicited(NO_TAG), Vec::new());
        }
    }

    pub fn is_empty(&self) -> bool {
        self.replies.is_empty() && self.stream.is_empty()
    }

    /// Whether so much is queued that the connection must stop reading requests.
    pub fn is_congested(&self) -> bool {
        self.replies.len() >= MAX_REPLIES || self.reply_bytes >= MAX_REPLY_BYTES
    }

    /// Sends as much as the socket accepts without blocking. `queued` is the number of the session's commands that
    /// have not completed, which determines MaxCmdSN.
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

    /// Appends the next PDU to `stream`. Returns false if there is none.
    fn encode_next(&mut self, queued: usize) -> bool {
        let (header, data, is_last) = match self.replies.front_mut() {
            None => return false,
            Some(QueuedReply::Pdu(header, data)) => (*header, &data[..], true),
            Some(QueuedReply::Command(response)) => {
                let (header, data, is_last) = response.next(&self.params);
                self.commands -= usize::from(is_last);
                (header, data, is_last)
            }
        };
        let (exp_cmd_sn, max_cmd_sn) = self.window.advertise(queued + self.commands);
        let stat_sn = if is_last { self.stat_sn } else { 0 };
        let numbers = SequenceNumbers {
            stat_sn: stat_sn.into(),
            exp_cmd_sn: exp_cmd_sn.into(),
            max_cmd_sn: max_cmd_sn.into(),
        };
        // Digests apply only after the login phase.
        let digests = if header.opcode == opcode::LOGIN_RESPONSE {
            Default::default()
        } else {
            self.params.digests
        };
        pdu::encode(&mut self.stream, TargetHeader { numbers, ..header }, data, digests);
        // An R2T or an unsolicited NOP-In carries the next StatSN, but does not advance it.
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
