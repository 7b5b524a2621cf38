//! An iSCSI initiator, laid out from RFC 7143, that checks the numbers of all that it receives.

use std::collections::HashMap;
use std::io::{BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};

use super::cdb::{self, number};
use super::initiator::PATIENCE;
use super::server::Server;

pub const NO_TAG: u32 = u32::MAX;
/// What most initiators ask for.
pub const USUAL: &str =
    "InitialR2T=No MaxRecvDataSegmentLength=262144 FirstBurstLength=262144 MaxBurstLength=1048576";

fn crc32c(bytes: &[u8]) -> [u8; 4] {
    let step = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0x82f6_3b78);
    (!bytes.iter().fold(u32::MAX, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), step)))
        .to_le_bytes()
}

fn word(value: usize) -> u32 {
    value.try_into().unwrap()
}

#[derive(Clone, Debug)]
pub struct Pdu {
    pub header: [u8; 48],
    pub additions: Vec<u8>,
    pub data: Vec<u8>,
}

impl Pdu {
    pub fn new(opcode: u8, flags: u8, tag: u32) -> Self {
        let mut header = [0; 48];
        (header[0], header[1]) = (opcode, flags);
        Self { header, additions: Vec::new(), data: Vec::new() }.with(16, tag)
    }

    pub fn with(mut self, at: usize, value: u32) -> Self {
        self.header[at..at + 4].copy_from_slice(&value.to_be_bytes());
        self
    }

    pub fn carrying(self, data: &[u8]) -> Self {
        Self { data: data.into(), ..self }
    }

    /// Keys and values, with blanks between the pairs.
    pub fn saying(self, pairs: &str) -> Self {
        self.carrying(
            pairs.split_whitespace().map(|pair| format!("{pair}\0")).collect::<String>().as_bytes(),
        )
    }

    pub fn word(&self, at: usize) -> u32 {
        number(&self.header[at..at + 4]).try_into().unwrap()
    }

    pub fn pairs(&self) -> Vec<String> {
        String::from_utf8_lossy(&self.data).split_terminator('\0').map(Into::into).collect()
    }

    pub fn value(&self, key: &str) -> Option<String> {
        self.pairs().iter().find_map(|pair| Some(pair.strip_prefix(key)?.strip_prefix('=')?.into()))
    }

    /// The class and the detail of a login response.
    pub fn login_status(&self) -> u32 {
        self.word(36) >> 16
    }
}

/// A command's data, and the PDU that had its status.
#[derive(Debug)]
pub struct Outcome {
    pub data: Vec<u8>,
    pub last: Pdu,
}

impl Outcome {
    pub fn status(&self) -> u8 {
        self.last.header[3]
    }

    pub fn sense_code(&self) -> Option<(u8, u8, u8)> {
        (self.status() == 2)
            .then(|| (self.last.data[4] & 0xf, self.last.data[14], self.last.data[15]))
    }

    /// Negative for an overflow.
    pub fn residual(&self) -> i64 {
        i64::from(self.last.word(44)) * [0, 1, -1][usize::from(self.last.header[1] >> 1 & 3)]
    }

    #[track_caller]
    pub fn good(self) -> Vec<u8> {
        assert_eq!((self.last.header[2], self.status(), self.sense_code()), (0, 0, None));
        self.data
    }
}

#[derive(Default)]
struct Exchange {
    out: Vec<u8>,
    data: Vec<u8>,
    next_number: u32,
}

pub struct Session {
    pub stream: BufReader<TcpStream>,
    unsent: Vec<u8>,
    pub isid: u32,
    pub lun: u8,
    pub cmd_sn: u32,
    pub max_cmd_sn: u32,
    stat_sn: Option<u32>,
    last_tag: u32,
    /// What the target has answered or declared.
    pub terms: HashMap<String, String>,
    digests: [bool; 2],
    exchanges: HashMap<u32, Exchange>,
    ended: HashMap<u32, Outcome>,
}

impl Server {
    /// Where port A or B listens.
    pub fn portal(&self, port: usize) -> String {
        self.status()["iscsi"]["portals"][port].as_str().unwrap().into()
    }

    pub fn target_name(&self) -> String {
        self.status()["iscsi"]["target"].as_str().unwrap().into()
    }

    /// A session with drive 0, with its unit attentions cleared.
    pub fn session(&self, name: &str, port: usize, keys: &str) -> Session {
        let mut session = Session::connect(&self.portal(port));
        session.log_in(name, &self.target_name(), keys).unwrap();
        session.attentions();
        session
    }
}

impl Session {
    pub fn connect(portal: &str) -> Self {
        let stream = TcpStream::connect(portal).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let (unsent, stat_sn, last_tag, terms, digests, exchanges, ended) = Default::default();
        // The numbers wrap early.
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
            terms,
            digests,
            exchanges,
            ended,
        }
    }

    pub fn encode(&self, Pdu { mut header, additions, data }: Pdu) -> Vec<u8> {
        header[4..8]
            .copy_from_slice(&((word(additions.len() / 4) << 24) | word(data.len())).to_be_bytes());
        let mut bytes = Vec::with_capacity(data.len() + 128);
        for (part, has_digest) in
            [[&header[..], &additions].concat(), data].into_iter().zip(self.digests)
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

    /// It goes with the next `flush`, or when there is nothing to receive.
    pub fn queue(&mut self, pdu: Pdu) {
        let bytes = self.encode(pdu);
        self.unsent.extend(bytes);
    }

    pub fn flush(&mut self) {
        // An ended connection shows when it is read.
        let _ = self.stream.get_mut().write_all(&self.unsent);
        self.unsent.clear();
    }

    /// Sends a part of what is queued, and hangs up.
    pub fn break_off(mut self, random: &mut fastrand::Rng) {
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

    /// The next PDU, unless the connection has ended.
    pub fn receive(&mut self) -> Option<Pdu> {
        let header: [u8; 48] = self.read_part(48, self.digests[0])?.try_into().unwrap();
        let data = self.read_part(number(&header[5..8]).try_into().unwrap(), self.digests[1])?;
        let pdu = Pdu { header, additions: Vec::new(), data };
        if header[0] != 0x25 || header[1] & 1 == 1 {
            assert!(self.stat_sn.is_none_or(|next| next == pdu.word(24)), "{pdu:?}");
            let is_unasked = header[0] == 0x31 || (header[0], pdu.word(16)) == (0x20, NO_TAG);
            self.stat_sn = Some(pdu.word(24).wrapping_add((!is_unasked).into()));
        }
        assert!(
            pdu.word(32).wrapping_sub(self.max_cmd_sn).cast_signed() >= 0,
            "the window has shrunk"
        );
        self.max_cmd_sn = pdu.word(32);
        Some(pdu)
    }

    /// Gives a request its task tag and its CmdSN.
    pub fn number(&mut self, opcode: u8, flags: u8) -> Pdu {
        self.last_tag += 1;
        let pdu = Pdu::new(opcode, flags, self.last_tag)
            .with(24, self.cmd_sn)
            .with(28, self.stat_sn.unwrap_or(0));
        self.cmd_sn = self.cmd_sn.wrapping_add((opcode & 0x40 == 0).into());
        pdu
    }

    /// Sends a request, and gives the next PDU that belongs to no command.
    pub fn ask(&mut self, request: Pdu) -> Option<Pdu> {
        self.queue(request);
        loop {
            if let Some(other) = self.pump()? {
                return Some(other);
            }
        }
    }

    pub fn login_step(&mut self, flags: u8, keys: &str) -> Option<Pdu> {
        let request = self.number(0x43, flags).with(8, self.isid).saying(keys);
        self.ask(request)
    }

    /// Logs in with no authentication, and gives the status.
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
                self.terms.insert(key.into(), value.into());
            }
            // A target with keys of its own to offer takes another round.
            if response.header[1] & 0x80 != 0 || response.login_status() != 0 {
                break response;
            }
        };
        self.digests = ["HeaderDigest", "DataDigest"].map(|key| self.term(key, "None") == "CRC32C");
        Some(response.login_status())
    }

    fn term<'a>(&'a self, key: &str, default: &'a str) -> &'a str {
        self.terms.get(key).map_or(default, String::as_str)
    }

    /// A command PDU with no data, after which none follows unasked.
    pub fn command(&mut self, cdb: &[u8], out_len: usize, in_len: usize) -> Pdu {
        let flags = 0x81 | u8::from(in_len > 0) << 6 | u8::from(out_len > 0) << 5;
        let mut pdu =
            self.number(0x01, flags).with(20, word(if out_len > 0 { out_len } else { in_len }));
        pdu.header[9] = self.lun;
        let (first, rest) = cdb.split_at(cdb.len().min(16));
        pdu.header[32..][..first.len()].copy_from_slice(first);
        if !rest.is_empty() {
            pdu.additions = [&[0, 17, 1, 0], rest].concat();
        }
        if out_len > 0 && in_len > 0 {
            pdu.additions.extend([[0, 5, 2, 0], word(in_len).to_be_bytes()].concat());
        }
        pdu
    }

    /// Sends a command with as much data as it may, and gives its tag.
    pub fn start(&mut self, cdb: &[u8], out: &[u8], in_len: usize) -> u32 {
        let mut pdu = self.command(cdb, out.len(), in_len);
        let (tag, burst) =
            (pdu.word(16), out.len().min(self.term("FirstBurstLength", "65536").parse().unwrap()));
        let immediate = if self.term("ImmediateData", "Yes") == "Yes" {
            burst.min(self.segment_len())
        } else {
            0
        };
        let unsolicited = if self.term("InitialR2T", "Yes") == "No" { burst } else { immediate };
        pdu.header[1] &= if unsolicited > immediate { 0x7f } else { 0xff };
        self.queue(pdu.carrying(&out[..immediate]));
        self.send_data(tag, NO_TAG, immediate, &out[immediate..unsolicited]);
        let out = if unsolicited < out.len() { out.into() } else { Vec::new() };
        self.exchanges.insert(tag, Exchange { out, ..Exchange::default() });
        tag
    }

    /// Lets `finish` collect the status of a command that `start` has not sent.
    pub fn expect_status(&mut self, tag: u32) {
        self.exchanges.insert(tag, Exchange::default());
    }

    fn segment_len(&self) -> usize {
        self.term("MaxRecvDataSegmentLength", "8192").parse().unwrap()
    }

    pub fn send_data(&mut self, tag: u32, transfer_tag: u32, offset: usize, data: &[u8]) {
        let len = self.segment_len();
        for (index, part) in data.chunks(len).enumerate() {
            let pdu = Pdu::new(0x05, u8::from((index + 1) * len >= data.len()) << 7, tag)
                .with(20, transfer_tag);
            self.queue(
                pdu.with(36, word(index)).with(40, word(offset + index * len)).carrying(part),
            );
        }
    }

    /// Handles one PDU, and gives it unless it belongs to a command that `start` has sent.
    fn pump(&mut self) -> Option<Option<Pdu>> {
        let mut pdu = self.receive()?;
        let (tag, opcode, offset) = (pdu.word(16), pdu.header[0], pdu.word(40) as usize);
        if opcode == 0x20 && pdu.word(20) != NO_TAG {
            let answer = Pdu::new(0x40, 0x80, NO_TAG).with(20, pdu.word(20)).with(24, self.cmd_sn);
            self.queue(answer.with(28, pdu.word(24)));
            return Some(None);
        }
        let Some(mut exchange) = self.exchanges.remove(&tag) else { return Some(Some(pdu)) };
        if opcode != 0x21 {
            assert_eq!(pdu.word(36), exchange.next_number);
            exchange.next_number += 1;
        }
        if opcode == 0x31 {
            self.send_data(
                tag,
                pdu.word(20),
                offset,
                &exchange.out[offset..][..pdu.word(44) as usize],
            );
        } else if opcode == 0x25 {
            assert_eq!(offset, exchange.data.len());
            if offset == 0 {
                exchange.data = std::mem::take(&mut pdu.data)
            } else {
                exchange.data.append(&mut pdu.data)
            }
        }
        if opcode == 0x21 || (opcode == 0x25 && pdu.header[1] & 1 == 1) {
            self.ended.insert(tag, Outcome { data: exchange.data, last: pdu });
        } else {
            self.exchanges.insert(tag, exchange);
        }
        Some(None)
    }

    pub fn has_ended(&self, tag: u32) -> bool {
        self.ended.contains_key(&tag)
    }

    /// How a command has ended, unless the connection ends first.
    pub fn finish(&mut self, tag: u32) -> Option<Outcome> {
        while !self.has_ended(tag) {
            self.pump()?.inspect(|other| assert_eq!(other.header[0], 0x20, "{other:?}"));
        }
        self.ended.remove(&tag)
    }

    /// The same, unless the target is silent for this long.
    pub fn finish_within(&mut self, tag: u32, patience: Duration) -> Option<Outcome> {
        while !self.has_ended(tag) {
            self.flush();
            let mut socket = [PollFd::new(self.stream.get_ref(), PollFlags::IN)];
            if self.stream.buffer().is_empty()
                && poll(&mut socket, Some(&patience.try_into().unwrap())) == Ok(0)
            {
                return None;
            }
            self.pump()?;
        }
        self.ended.remove(&tag)
    }

    /// Whichever command ends next.
    pub fn finish_any(&mut self) -> Outcome {
        while self.ended.is_empty() {
            self.pump().unwrap();
        }
        self.finish(*self.ended.keys().next().unwrap()).unwrap()
    }

    #[track_caller]
    pub fn execute(&mut self, cdb: &[u8], out: &[u8], in_len: usize) -> Outcome {
        let tag = self.start(cdb, out, in_len);
        self.finish(tag).expect("the connection has ended")
    }

    pub fn read(&mut self, lba: u32, blocks: u16) -> Outcome {
        self.execute(&cdb::block10(0x28, 0, lba, blocks), &[], usize::from(blocks) * 512)
    }

    pub fn write(&mut self, lba: u32, data: &[u8]) -> Outcome {
        self.execute(&cdb::block10(0x2a, 0, lba, (data.len() / 512).try_into().unwrap()), data, 0)
    }

    pub fn attentions(&mut self) -> Vec<(u8, u8)> {
        let next = || {
            self.execute(&cdb::TEST_UNIT_READY, &[], 0).sense_code().filter(|(key, ..)| *key == 0x6)
        };
        std::iter::from_fn(next).map(|(_, asc, ascq)| (asc, ascq)).take(100).collect()
    }

    /// Sends a task management function for immediate delivery, and gives its response.
    pub fn manage(&mut self, function: u8, referenced: u32) -> Option<u8> {
        let request = self
            .number(0x42, 0x80 | function)
            .with(20, referenced)
            .with(32, self.cmd_sn.wrapping_sub(1));
        self.ask(request).map(|response| response.header[2])
    }

    /// Whether the target still answers, which it does after all that came before.
    pub fn ping(&mut self) -> bool {
        let request = self.number(0x40, 0x80).with(20, NO_TAG).carrying(b"ping!");
        self.ask(request)
            .inspect(|echo| assert_eq!((echo.header[0], &echo.data[..]), (0x20, &b"ping!"[..])))
            .is_some()
    }
}
