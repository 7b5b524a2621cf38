//! Kills the server at random moments, and checks every block afterwards.

use std::collections::HashMap;
use std::time::Duration;

use fastrand::Rng;
use rustix::process::Signal;
use serde_json::json;

use crate::support::cdb::{block10, block16, guard_crc, hex};
use crate::support::initiator::Initiator;
use crate::support::request::Request;
use crate::support::server::{Server, TestDir, wait_until};

const KILLS_PER_FORMAT: u64 = 40;
/// The longest write, in bytes. It spans many pages, so a kill can interrupt it between two pages.
const MAX_WRITE: usize = 400 << 10;
const CAPACITY: usize = 2 << 20;

/// For each block, the number of the write whose data it holds. Zero means that the block is freshly formatted.
type Stamps = Vec<u32>;

/// What the drive must contain, given the commands that have completed.
struct Model {
    block_len: usize,
    /// Whether the drive is formatted with protection information.
    protected: bool,
    current: Stamps,
    snapshots: HashMap<String, Stamps>,
    last_stamp: u32,
    /// The LBA and stamp of each block of the writes in flight. Each such block may be old or new after a kill.
    unacknowledged: Vec<(usize, u32)>,
    /// The contents of the drive if the format or the revert in flight takes effect.
    replacement: Option<Stamps>,
}

impl Model {
    /// Returns the contents of block `lba` after the write with `stamp`, including any protection information.
    fn record(&self, lba: usize, stamp: u32) -> Vec<u8> {
        let lba = u32::try_from(lba).unwrap();
        let word = if stamp == 0 { [0; 4] } else { (stamp << 16 | lba).to_be_bytes() };
        let mut record = word.repeat(self.block_len / 4);
        if self.protected && stamp == 0 {
            record.extend([0xff; 8]);
        } else if self.protected {
            record.extend(
                [&guard_crc(&record).to_be_bytes()[..], &word[..2], &lba.to_be_bytes()].concat(),
            );
        }
        record
    }

    fn cdb(&self, opcode: u8, lba: usize, blocks: usize) -> Vec<u8> {
        let protect = u8::from(self.protected) << 5;
        block10(opcode, protect, lba.try_into().unwrap(), blocks.try_into().unwrap())
    }

    /// Reads every block, asserts that none is torn, and returns their stamps.
    fn read_all(&self, initiator: &mut Initiator) -> Stamps {
        let (count, len) = (self.current.len(), self.record(0, 0).len());
        let mut stamps = Vec::new();
        for first in (0..count).step_by(256) {
            let blocks = (count - first).min(256);
            let data =
                initiator.execute(Request::receive(&self.cdb(0x28, first, blocks), blocks * len));
            for (lba, record) in (first..).zip(data.expect_good().chunks(len)) {
                stamps.push(u16::from_be_bytes([record[0], record[1]]).into());
                assert!(record == self.record(lba, stamps[lba]), "block {lba} is torn");
            }
        }
        stamps
    }

    /// Runs four writes at once, one in each quarter of the drive. Like the next three methods, it returns `None` if
    /// the server has died.
    fn write_some(&mut self, initiator: &mut Initiator, random: &mut Rng) -> Option<()> {
        let (quarter, mut in_flight) = (self.current.len() / 4, Vec::new());
        for part in 0..4 {
            let blocks = random.usize(1..=MAX_WRITE / self.block_len);
            let lba = part * quarter + random.usize(..=quarter - blocks);
            self.last_stamp += 1;
            let data: Vec<u8> =
                (lba..lba + blocks).flat_map(|at| self.record(at, self.last_stamp)).collect();
            self.unacknowledged.extend((lba..lba + blocks).map(|at| (at, self.last_stamp)));
            let scatter_seed = random.bool().then(|| random.u64(..));
            in_flight.push((
                blocks,
                Request { scatter_seed, ..Request::send(&self.cdb(0x2a, lba, blocks), &data) },
            ));
        }
        let in_flight: Vec<_> = in_flight
            .into_iter()
            .map(|(blocks, request)| (blocks, initiator.start(request)))
            .collect();
        for (blocks, pending) in in_flight {
            initiator.try_finish(pending)?.expect_good();
            self.unacknowledged.drain(..blocks).for_each(|(lba, stamp)| self.current[lba] = stamp);
        }
        Some(())
    }

    fn format(&mut self, server: &Server, initiator: &mut Initiator) -> Option<()> {
        self.replacement = Some(vec![0; self.current.len()]);
        let cdb = [0x04, 0x10 | u8::from(self.protected) << 7];
        let pending = initiator.start(Request::send(&cdb, &hex("00 02 0000")));
        initiator.try_finish(pending)?.expect_good();
        server.control_request(r#"{"command":"clock-advance","microseconds":10000000}"#)?;
        self.current = self.replacement.take()?;
        Some(())
    }

    fn change_snapshots(
        &mut self,
        server: &Server,
        initiator: &mut Initiator,
        random: &mut Rng,
    ) -> Option<()> {
        let name = random.u8(..3).to_string();
        let ask = |command| {
            let answer =
                server.control_request(&json!({ "command": command, "name": name }).to_string())?;
            assert_eq!(answer["ok"], true, "{answer}");
            Some(())
        };
        if !self.snapshots.contains_key(&name) {
            self.snapshots.insert(name.clone(), self.current.clone());
            ask("snapshot-create")
        } else if random.bool() {
            ask("snapshot-delete")?;
            self.snapshots.remove(&name).map(drop)
        } else {
            self.replacement = Some(self.snapshots[&name].clone());
            ask("snapshot-revert")?;
            self.current = self.replacement.take()?;
            let pending = initiator.start(Request::new(&[0]));
            initiator.try_finish(pending).map(drop)
        }
    }

    fn run_random_operation(
        &mut self,
        server: &Server,
        initiator: &mut Initiator,
        random: &mut Rng,
    ) -> Option<()> {
        match random.u8(..10) {
            0 => self.format(server, initiator),
            1 | 2 => self.change_snapshots(server, initiator, random),
            _ => self.write_some(initiator, random),
        }
    }

    /// Asserts that the drive has contents that the last kill could have left, and updates the model to match.
    fn check_after_restart(&mut self, server: &Server, initiator: &mut Initiator) {
        // SSD400S.B §18.1.8.5: after an interrupted format, only another format makes the medium usable.
        if server.status()["medium_usable"] == false {
            assert!(self.replacement.is_some());
            self.format(server, initiator).unwrap();
        }
        let found = self.read_all(initiator);
        for (lba, stamp) in
            self.unacknowledged.drain(..).filter(|&(lba, stamp)| found[lba] == stamp)
        {
            self.current[lba] = stamp;
        }
        assert!(Some(&found) == self.replacement.take().as_ref() || found == self.current);
        self.current = found;
    }

    /// Checks the contents of each snapshot, without changing the image.
    fn check_snapshots(&mut self, dir: &TestDir) {
        let server = dir.serve("disk.sassd --ephemeral");
        let listed = server.status()["snapshots"].take();
        let listed: Vec<_> = listed
            .as_array()
            .unwrap()
            .iter()
            .map(|snapshot| snapshot["name"].as_str().unwrap())
            .collect();
        // Only a snapshot that was being created or deleted may be missing.
        assert!(listed.len() + 1 >= self.snapshots.len());
        self.snapshots.retain(|name, _| listed.contains(&name.as_str()));
        let mut initiator = server.initiator("host0-a");
        for name in listed {
            server.control_request(
                &json!({ "command": "snapshot-revert", "name": name }).to_string(),
            );
            initiator.take_attentions();
            assert!(self.read_all(&mut initiator) == self.snapshots[name], "snapshot {name}");
        }
    }
}

/// Kills a busy server many times, and checks the drive after each kill. `protection` is the protection type, or 0.
fn kill_repeatedly(block_len: usize, protection: u8) {
    let dir = TestDir::new();
    let personality = if block_len == 4096 { "standard" } else { "ssd400s" };
    dir.run_ok(&format!(
        "create disk.sassd --capacity {CAPACITY} --personality {personality} \
         --block-size {block_len} --protection {protection}"
    ));
    let mut model = Model {
        block_len,
        protected: protection != 0,
        current: vec![0; CAPACITY / block_len],
        snapshots: HashMap::new(),
        last_stamp: 0,
        unacknowledged: Vec::new(),
        replacement: None,
    };
    for seed in 0..=KILLS_PER_FORMAT {
        let server = dir.serve("disk.sassd");
        let mut initiator = server.initiator("host0-a");
        model.check_after_restart(&server, &mut initiator);
        let mut random = Rng::with_seed(seed * 10_000 + block_len as u64 + u64::from(protection));
        let lifetime = Duration::from_micros(random.u64(..60_000));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(lifetime);
                server.process.signal(Signal::KILL);
            });
            while model.run_random_operation(&server, &mut initiator, &mut random).is_some() {}
        });
        wait_until("the server to die", || initiator.is_closed());
        drop(server);
        dir.run_ok("check disk.sassd");
        model.check_snapshots(&dir);
    }
}

#[test]
fn kills_tear_no_block_of_512_bytes() {
    kill_repeatedly(512, 0);
}

#[test]
fn kills_tear_no_block_of_520_bytes() {
    kill_repeatedly(520, 0);
}

#[test]
fn kills_tear_no_protected_block_of_512_bytes() {
    kill_repeatedly(512, 1);
}

#[test]
fn kills_tear_no_protected_block_of_528_bytes() {
    kill_repeatedly(528, 1);
}

#[test]
fn kills_tear_no_protected_block_of_4096_bytes() {
    kill_repeatedly(4096, 1);
}

/// Each write crosses a cluster boundary. With protection information, it also takes many separate file writes.
#[test]
fn a_kill_leaves_all_of_an_atomic_write_or_none() {
    const LBA: u16 = 400;
    for protection in [0, 1] {
        let dir = TestDir::with_drive(&format!("--personality standard --protection {protection}"));
        let (mut random, mut allowed) = (Rng::with_seed(protection), vec![0]);
        for _ in 0..KILLS_PER_FORMAT {
            let server = dir.serve("disk.sassd");
            let mut initiator = server.initiator("host0-a");
            let found = initiator.read(LBA.into(), 256).expect_good();
            assert!(allowed.contains(&found[0]) && found.iter().all(|&byte| byte == found[0]));
            let lifetime = Duration::from_micros(random.u64(..20_000));
            allowed = vec![found[0]];
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    std::thread::sleep(lifetime);
                    server.process.signal(Signal::KILL);
                });
                loop {
                    let bytes = [1, 2, 3, 4].map(|step| allowed[0].wrapping_add(step));
                    allowed.extend(bytes);
                    let in_flight = bytes.map(|byte| {
                        initiator.start(Request::send(
                            &block16(0x9c, 0, LBA.into(), 256),
                            &vec![byte; 128 << 10],
                        ))
                    });
                    if !in_flight.into_iter().all(|pending| initiator.try_finish(pending).is_some())
                    {
                        break;
                    }
                    allowed = vec![bytes[3]];
                }
            });
            wait_until("the server to die", || initiator.is_closed());
        }
    }
}
