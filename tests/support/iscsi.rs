//! An iSCSI initiator, written from RFC 7143. It checks the sequence numbers of every PDU that it receives.

use std::collections::HashMap;
use std::io::{BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};

use super::cdb::{self, be_uint};
use super::initiator::TIMEOUT;
use super::server::Server;

/// The reserved value of an initiator task tag or a target transfer tag.
pub const NO_TAG: u32 = u32::MAX;
/// The login keys that most initiators send.
pub const USUAL_KEYS: &str =
    "InitialR2T=No MaxRecvDataSegmentLength=262144 FirstBurstLength=262144 MaxBurstLength=1048576";

fn crc32c(bytes: &[u8]) -> [u8; 4] {
    let step = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0x82f6_3b78);
    (!bytes.iter().fold(u32::MAX, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), step)))
        .to_le_bytes()
}

fn to_u32(value: usize) -> u32 {
    value.try_into().unwrap()
}

#[derive(Clone, Debug)]
pub struct Pdu {
    /// The basic header segment.
    pub header: [u8; 48],
    /// The additional header segments.
    pub ahs: Vec<u8>,
    pub data: Vec<u8>,
}

impl Pdu {
    pub fn new(opcode: u8, flags: u8, tag: u32) -> Self {
        let mut header = [0; 48];
        (header[0], header[1]) = (opcode, flags);
        Self { header, ahs: Vec::new(), data: Vec::new() }.with_u32(16, tag)
    }

    /// Sets the big-endian field at byte `at` of the header.
    pub fn with_u32(mut self, at: usize, value: u32) -> Self {
        self.header[at..at + 4].copy_from_slice(&value.to_be_bytes());
        self
    }

    pub fn with_data(self, data: &[u8]) -> Self {
        Self { data: data.into(), ..self }
    }

    /// Sets the data segment to text keys. `pairs` has `key=value` pairs, separated by spaces.
    pub fn with_text(self, pairs: &str) -> Self {
        self.with_data(
            pairs.split_whitespace().map(|pair| format!("{pair}\0")).collect::<String>().as_bytes(),
        )
    }

    pub fn u32_at(&self, at: usize) -> u32 {
        be_uint(&self.header[at..at + 4]).try_into().unwrap()
    }

    /// Returns the `key=value` pairs in the data segment.
    pub fn pairs(&self) -> Vec<String> {
        String::from_utf8_lossy(&self.data).split_terminator('\0').map(Into::into).collect()
    }

    pub fn value(&self, key: &str) -> Option<String> {
        self.pairs().iter().find_map(|pair| Some(pair.strip_prefix(key)?.strip_prefix('=')?.into()))
    }

    /// Returns the status class and the status detail of a login response.
    pub fn login_status(&self) -> u32 {
        self.u32_at(36) >> 16
    }
}

/// The result of a command: its Data-In bytes, and the PDU that carried its status.
#[derive(Debug)]
pub struct CommandResult {
    pub data: Vec<u8>,
    pub status_pdu: Pdu,
}

impl CommandResult {
    pub fn status(&self) -> u8 {
        self.status_pdu.header[3]
    }

    /// Returns the sense key, ASC and ASCQ of fixed-format sense data, if the status is CHECK CONDITION.
    pub fn sense_code(&self) -> Option<(u8, u8, u8)> {
        (self.status() == 2).then(|| {
            (self.status_pdu.data[4] & 0xf, self.status_pdu.data[14], self.status_pdu.data[15])
        })
    }

    /// Returns the residual count, which is negative for an overflow.
    pub fn residual(&self) -> i64 {
        i64::from(self.status_pdu.u32_at(44))
            * [0, 1, -1][usize::from(self.status_pdu.header[1] >> 1 & 3)]
    }

    /// Asserts that the status is GOOD, and returns the data.
    #[track_caller]
    pub fn expect_good(self) -> Vec<u8> {
        assert_eq!((self.status_pdu.header[2], self.status(), self.sense_code()), (0, 0, None));
        self.data
    }
}

/// The data transfer of a command that has not completed.
#[derive(Default)]
struct Transfer {
    /// All the data of a write, kept to answer R2Ts. Empty if all of it was sent unsolicited.
    data_out: Vec<u8>,
    /// The Data-In bytes that have arrived so far.
    data: Vec<u8>,
    /// The DataSN or R2TSN that the target must send next.
    next_sn: u32,
}

/// An iSCSI session with one connection.
pub struct Session {
    pub stream: BufReader<TcpStream>,
    unsent: Vec<u8>,
    /// The first four bytes of the six-byte ISID. The last two are always zero.
    pub isid: u32,
    pub lun: u8,
    /// The CmdSN of the next request.
    pub cmd_sn: u32,
    pub max_cmd_sn: u32,
    /// The StatSN that the target must send next, or `None` before its first response.
    stat_sn: Option<u32>,
    last_tag: u32,
    /// The keys that the target answered or declared during login.
    pub params: HashMap<String, String>,
    /// Whether the header digest and the data digest are in use.
    digests: [bool; 2],
    /// The tracked commands, by task tag. A command moves to `completed` when its status arrives.
    transfers: HashMap<u32, Transfer>,
    completed: HashMap<u32, CommandResult>,
}

impl Server {
    /// Returns the TCP address of port A (0) or port B (1).
    pub fn portal(&self, port: usize) -> String {
        self.status()["iscsi"]["portals"][port].as_str().unwrap().into()
    }

    pub fn target_name(&self) -> String {
        self.status()["iscsi"]["target"].as_str().unwrap().into()
    }

    /// Logs in to drive 0 as the initiator `name`, and clears the unit attentions.
    pub fn session(&self, name: &str, port: usize, keys: &str) -> Session {
        let mut session = Session::connect(&self.portal(port));
        session.log_in(name, &self.target_name(), keys).unwrap();
        session.take_attentions();
        session
    }
}

impl Session {
    pub fn connect(portal: &str) -> Self {
        let stream = TcpStream::connect(portal).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        let (unsent, stat_sn, last_tag, params, digests, transfers, completed) = Default::default();
        // CmdSN starts near its maximum, so that every test also covers the wrap-around.
        let (stream, isid, cmd_sn) =
            (BufReader::with_capacity(256 << 10, stream), fastrand::u32(..), u32::MAX - 5);
        Self {
            stream,
            unsent,
            isid,
            lun: 0,
            cmd_sn,
            max_cmd_sn: cmd_sn,
            stat_sn,
            last_tag,
            params,
            digests,
            transfers,
            completed,
        }
    }

    pub fn encode(&self, Pdu { mut header, ahs, data }: Pdu) -> Vec<u8> {
        header[4..8]
            .copy_from_slice(&((to_u32(ahs.len() / 4) << 24) | to_u32(data.len())).to_be_bytes());
        let mut bytes = Vec::with_capacity(data.len() + 128);
        for (part, has_digest) in [[&header[..], &ahs].concat(), data].into_iter().zip(self.digests)
        {
            let start = bytes.len();
            bytes.extend(&part);
            bytes.resize(bytes.len().next_multiple_of(4), 0);
            bytes.extend(
                (has_digest && !part.is_empty())
                    .then(|| crc32c(&bytes[start..]))
                    .into_iter()
                    .flatten(),
            );
        }
        bytes
    }

    /// Queues a PDU. It is sent by the next `flush`, or when `receive` has to wait.
    pub fn queue(&mut self, pdu: Pdu) {
        let bytes = self.encode(pdu);
        self.unsent.extend(bytes);
    }

    pub fn flush(&mut self) {
        // The next read detects a closed connection.
        let _ = self.stream.get_mut().write_all(&self.unsent);
        self.unsent.clear();
    }

    /// Sends a random prefix of the queued bytes, and closes the connection.
    pub fn send_prefix_and_close(mut self, random: &mut fastrand::Rng) {
        self.unsent.truncate(random.usize(..=self.unsent.len()));
        self.flush();
    }

    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.unsent.extend(bytes);
        self.flush();
    }

    fn read_part(&mut self, len: usize, has_digest: bool) -> Option<Vec<u8>> {
        let padded = len.next_multiple_of(4);
        let mut bytes = vec![0; padded + 4 * usize::from(has_digest && len > 0)];
        if self.stream.buffer().len() < bytes.len() {
            self.flush();
        }
        let read = self.stream.read_exact(&mut bytes);
        read.inspect_err(|error| {
            assert_ne!(error.kind(), ErrorKind::WouldBlock, "the target is silent")
        })
        .ok()?;
        assert!(bytes.len() == padded || bytes[padded..] == crc32c(&bytes[..padded]));
        bytes.truncate(len);
        Some(bytes)
    }

    /// Returns the next PDU, or `None` if the connection has closed.
    pub fn receive(&mut self) -> Option<Pdu> {
        let header: [u8; 48] = self.read_part(48, self.digests[0])?.try_into().unwrap();
        let data = self.read_part(be_uint(&header[5..8]).try_into().unwrap(), self.digests[1])?;
        let pdu = Pdu { header, ahs: Vec::new(), data };
        if header[0] != 0x25 || header[1] & 1 == 1 {
            assert!(self.stat_sn.is_none_or(|next| next == pdu.u32_at(24)), "{pdu:?}");
            let is_unsolicited = header[0] == 0x31 || (header[0], pdu.u32_at(16)) == (0x20, NO_TAG);
            self.stat_sn = Some(pdu.u32_at(24).wrapping_add((!is_unsolicited).into()));
        }
        assert!(
            pdu.u32_at(32).wrapping_sub(self.max_cmd_sn).cast_signed() >= 0,
            "the window has shrunk"
        );
        self.max_cmd_sn = pdu.u32_at(32);
        Some(pdu)
    }

    /// Builds a request with a new task tag, the next CmdSN and the expected StatSN.
    pub fn new_request(&mut self, opcode: u8, flags: u8) -> Pdu {
        self.last_tag += 1;
        let pdu = Pdu::new(opcode, flags, self.last_tag)
            .with_u32(24, self.cmd_sn)
            .with_u32(28, self.stat_sn.unwrap_or(0));
        self.cmd_sn = self.cmd_sn.wrapping_add((opcode & 0x40 == 0).into());
        pdu
    }

    /// Sends a request, and returns the next PDU that does not belong to a tracked command.
    pub fn round_trip(&mut self, request: Pdu) -> Option<Pdu> {
        self.queue(request);
        loop {
            if let Some(other) = self.receive_and_dispatch()? {
                return Some(other);
            }
        }
    }

    /// Sends one Login Request, and returns the response. `flags` is byte 1: the T and C bits, CSG and NSG.
    pub fn login_step(&mut self, flags: u8, keys: &str) -> Option<Pdu> {
        let request = self.new_request(0x43, flags).with_u32(8, self.isid).with_text(keys);
        self.round_trip(request)
    }

    /// Logs in without authentication, and returns the login status. An empty `target` opens a discovery session.
    pub fn log_in(&mut self, name: &str, target: &str, keys: &str) -> Option<u32> {
        let kind = if target.is_empty() {
            "SessionType=Discovery".into()
        } else {
            format!("TargetName={target}")
        };
        let mut keys = format!("InitiatorName=iqn.2026-12.test:{name} {kind} {keys}");
        let response = loop {
            let response = self.login_step(0x87, &std::mem::take(&mut keys))?;
            for pair in response.pairs() {
                let (key, value) = pair.split_once('=').unwrap();
                self.params.insert(key.into(), value.into());
            }
            // A target that offers keys of its own needs another login request.
            if response.header[1] & 0x80 != 0 || response.login_status() != 0 {
                break response;
            }
        };
        self.digests =
            ["HeaderDigest", "DataDigest"].map(|key| self.param(key, "None") == "CRC32C");
        Some(response.login_status())
    }

    fn param<'a>(&'a self, key: &str, default: &'a str) -> &'a str {
        self.params.get(key).map_or(default, String::as_str)
    }

    /// Builds a SCSI Command PDU without immediate data, and with the F bit set: no unsolicited data follows.
    pub fn command_pdu(&mut self, cdb: &[u8], out_len: usize, in_len: usize) -> Pdu {
        let flags = 0x81 | u8::from(in_len > 0) << 6 | u8::from(out_len > 0) << 5;
        let mut pdu = self
            .new_request(0x01, flags)
            .with_u32(20, to_u32(if out_len > 0 { out_len } else { in_len }));
        pdu.header[9] = self.lun;
        let (first, rest) = cdb.split_at(cdb.len().min(16));
        pdu.header[32..][..first.len()].copy_from_slice(first);
        if !rest.is_empty() {
            pdu.ahs = [&[0, 17, 1, 0], rest].concat();
        }
        if out_len > 0 && in_len > 0 {
            pdu.ahs.extend([[0, 5, 2, 0], to_u32(in_len).to_be_bytes()].concat());
        }
        pdu
    }

    /// Queues a command with all the immediate and unsolicited data that the session allows. Tracks the
    /// command, and returns its task tag.
    pub fn start(&mut self, cdb: &[u8], data_out: &[u8], in_len: usize) -> u32 {
        let mut pdu = self.command_pdu(cdb, data_out.len(), in_len);
        let (tag, burst) = (
            pdu.u32_at(16),
            data_out.len().min(self.param("FirstBurstLength", "65536").parse().unwrap()),
        );
        let immediate = if self.param("ImmediateData", "Yes") == "Yes" {
            burst.min(self.segment_len())
        } else {
            0
        };
        let unsolicited = if self.param("InitialR2T", "Yes") == "No" { burst } else { immediate };
        pdu.header[1] &= if unsolicited > immediate { 0x7f } else { 0xff };
        self.queue(pdu.with_data(&data_out[..immediate]));
        self.send_data(tag, NO_TAG, immediate, &data_out[immediate..unsolicited]);
        let data_out = if unsolicited < data_out.len() { data_out.into() } else { Vec::new() };
        self.transfers.insert(tag, Transfer { data_out, ..Transfer::default() });
        tag
    }

    /// Tracks a command that was not sent through `start`, so that `finish` can collect its status.
    pub fn track_command(&mut self, tag: u32) {
        self.transfers.insert(tag, Transfer::default());
    }

    fn segment_len(&self) -> usize {
        self.param("MaxRecvDataSegmentLength", "8192").parse().unwrap()
    }

    /// Queues `data` as one sequence of Data-Out PDUs. `offset` is its position in the command's buffer, in bytes.
    /// `transfer_tag` comes from the R2T, or is `NO_TAG` for unsolicited data.
    pub fn send_data(&mut self, tag: u32, transfer_tag: u32, offset: usize, data: &[u8]) {
        let len = self.segment_len();
        for (index, part) in data.chunks(len).enumerate() {
            let pdu = Pdu::new(0x05, u8::from((index + 1) * len >= data.len()) << 7, tag)
                .with_u32(20, transfer_tag);
            self.queue(
                pdu.with_u32(36, to_u32(index))
                    .with_u32(40, to_u32(offset + index * len))
                    .with_data(part),
            );
        }
    }

    /// Receives one PDU. Returns `None` if the connection has closed, `Some(None)` if the PDU was a ping or
    /// belonged to a tracked command, and otherwise the PDU.
    fn receive_and_dispatch(&mut self) -> Option<Option<Pdu>> {
        let mut pdu = self.receive()?;
        let (tag, opcode, offset) = (pdu.u32_at(16), pdu.header[0], pdu.u32_at(40) as usize);
        if opcode == 0x20 && pdu.u32_at(20) != NO_TAG {
            let answer =
                Pdu::new(0x40, 0x80, NO_TAG).with_u32(20, pdu.u32_at(20)).with_u32(24, self.cmd_sn);
            self.queue(answer.with_u32(28, pdu.u32_at(24)));
            return Some(None);
        }
        let Some(mut transfer) = self.transfers.remove(&tag) else { return Some(Some(pdu)) };
        if opcode != 0x21 {
            assert_eq!(pdu.u32_at(36), transfer.next_sn);
            transfer.next_sn += 1;
        }
        if opcode == 0x31 {
            self.send_data(
                tag,
                pdu.u32_at(20),
                offset,
                &transfer.data_out[offset..][..pdu.u32_at(44) as usize],
            );
        } else if opcode == 0x25 {
            assert_eq!(offset, transfer.data.len());
            if offset == 0 {
                transfer.data = std::mem::take(&mut pdu.data)
            } else {
                transfer.data.append(&mut pdu.data)
            }
        }
        if opcode == 0x21 || (opcode == 0x25 && pdu.header[1] & 1 == 1) {
            self.completed.insert(tag, CommandResult { data: transfer.data, status_pdu: pdu });
        } else {
            self.transfers.insert(tag, transfer);
        }
        Some(None)
    }

    pub fn has_completed(&self, tag: u32) -> bool {
        self.completed.contains_key(&tag)
    }

    /// Waits for the result of a command. Returns `None` if the connection closes first.
    pub fn finish(&mut self, tag: u32) -> Option<CommandResult> {
        while !self.has_completed(tag) {
            self.receive_and_dispatch()?
                .inspect(|other| assert_eq!(other.header[0], 0x20, "{other:?}"));
        }
        self.completed.remove(&tag)
    }

    /// Like `finish`, but also returns `None` if the target sends nothing for `timeout`.
    pub fn finish_within(&mut self, tag: u32, timeout: Duration) -> Option<CommandResult> {
        while !self.has_completed(tag) {
            self.flush();
            let mut socket = [PollFd::new(self.stream.get_ref(), PollFlags::IN)];
            if self.stream.buffer().is_empty()
                && poll(&mut socket, Some(&timeout.try_into().unwrap())) == Ok(0)
            {
                return None;
            }
            self.receive_and_dispatch()?;
        }
        self.completed.remove(&tag)
    }

    /// Waits for the next command that completes.
    pub fn finish_any(&mut self) -> CommandResult {
        while self.completed.is_empty() {
            self.receive_and_dispatch().unwrap();
        }
        self.finish(*self.completed.keys().next().unwrap()).unwrap()
    }

    #[track_caller]
    pub fn execute(&mut self, cdb: &[u8], data_out: &[u8], in_len: usize) -> CommandResult {
        let tag = self.start(cdb, data_out, in_len);
        self.finish(tag).expect("the connection has ended")
    }

    pub fn read(&mut self, lba: u32, blocks: u16) -> CommandResult {
        self.execute(&cdb::block10(0x28, 0, lba, blocks), &[], usize::from(blocks) * 512)
    }

    pub fn write(&mut self, lba: u32, data: &[u8]) -> CommandResult {
        self.execute(&cdb::block10(0x2a, 0, lba, (data.len() / 512).try_into().unwrap()), data, 0)
    }

    /// Clears the unit attentions, and returns their ASC and ASCQ in order.
    pub fn take_attentions(&mut self) -> Vec<(u8, u8)> {
        let next = || {
            self.execute(&cdb::TEST_UNIT_READY, &[], 0).sense_code().filter(|(key, ..)| *key == 0x6)
        };
        std::iter::from_fn(next).map(|(_, asc, ascq)| (asc, ascq)).take(100).collect()
    }

    /// Sends a task management function for immediate delivery, and returns the response code, or `None` if the
    /// connection closes. `referenced` is the tag of the task to abort or query.
    pub fn send_tmf(&mut self, function: u8, referenced: u32) -> Option<u8> {
        let request = self
            .new_request(0x42, 0x80 | function)
            .with_u32(20, referenced)
            .with_u32(32, self.cmd_sn.wrapping_sub(1));
        self.round_trip(request).map(|response| response.header[2])
    }

    /// Sends a NOP-Out, and returns whether the target answers. The target handles all earlier PDUs first.
    pub fn ping(&mut self) -> bool {
        let request = self.new_request(0x40, 0x80).with_u32(20, NO_TAG).with_data(b"ping!");
        self.round_trip(request)
            .inspect(|echo| assert_eq!((echo.header[0], &echo.data[..]), (0x20, &b"ping!"[..])))
            .is_some()
    }
}
