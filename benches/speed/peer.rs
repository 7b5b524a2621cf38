//! sassd against vhost-device-scsi, and against its earlier self.

use std::fs::File;
use std::path::PathBuf;

use sassd::{Drive, OpenOptions};

use crate::figures::{Rates, TURN, heading, take_turns, verdict};
use crate::load::{Work, fill_file, fill_file_in, fill_from};
use crate::support::cdb::SYNCHRONIZE_CACHE;
use crate::support::initiator::{EVENT_IDX, INDIRECT_DESC, Initiator};
use crate::support::request::Request;
use crate::support::server::{Process, SASSD, Server, TestDir, wait_until};

const WORKS: [Work; 6] = [
    Work::reads(4, 32),
    Work::reads(4, 1),
    Work::reads(64, 8),
    Work::writes(4, 32),
    Work::writes(4, 1),
    Work::writes(64, 8),
];
const SMALL: u64 = 256 << 20;
const LARGE: u64 = 4 << 30;

#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Imported,
    Written,
    /// Written where the image's file is beyond the 64 GiB that are read through a mapping.
    Far,
}

/// In times the peer's rate.
fn target(work: Work) -> f64 {
    match (work.len, work.depth, work.write_percent, work.span) {
        (4096, 32, 0, SMALL) if work.start == 0 => 4.5,
        (4096, 32, 0, LARGE) => 3.5,
        _ => 1.3,
    }
}

/// Attaches with what both back ends offer.
fn attach(socket: PathBuf) -> Initiator {
    let mut initiator = Initiator::negotiate(&socket, INDIRECT_DESC | EVENT_IDX, 1);
    for queue in 0..initiator.queues.len() {
        initiator.queues[queue].size = 128;
        initiator.start_queue(queue, 0);
    }
    initiator.wait_for_messages();
    initiator
}

/// sassd and the peer, each with the same data in the page cache.
struct Pair {
    initiators: [Initiator; 2],
    server: Server,
    _peer: Process,
}

impl Pair {
    fn new(origin: Origin, start: u64, span: u64) -> Self {
        let dir = TestDir::new();
        let file = File::create_new(dir.path("peer.raw")).unwrap();
        // The peer's copy of an imported image lies as well as ours does.
        if origin == Origin::Imported {
            fill_file_in(16 << 10, &file, span)
        } else {
            fill_file(&file, span)
        }
        dir.run_ok(&format!(
            "create disk.sassd {}",
            ["--from peer.raw", "", "--model 100"][origin as usize]
        ));
        if origin == Origin::Far {
            let drive = Drive::open(dir.path("disk.sassd"), &OpenOptions::default()).unwrap();
            drive.pretend_full().unwrap();
        }
        let server = crate::serve(&dir, "");
        let mut filler = server.initiator("host0-a");
        fill_from(&mut filler, start, if origin == Origin::Imported { 0 } else { span });
        filler.execute(Request::new(&SYNCHRONIZE_CACHE)).expect_good();
        let mut command =
            dir.program(&std::env::var("PEER").expect("PEER names vhost-device-scsi"));
        command.args(["--socket-path", "peer.sock", "peer.raw"]);
        let _peer = Process(crate::on_its_own_core(command).spawn().unwrap());
        wait_until("the peer", || dir.path("peer.sock").exists());
        let mut initiators = [server.socket("host0-b"), dir.path("peer.sock")].map(attach);
        initiators[0].take_attentions();
        Self { initiators, server, _peer }
    }

    fn sync(&self) {
        for name in ["disk.sassd", "peer.raw"] {
            File::open(self.server.dir.path(name)).unwrap().sync_data().unwrap();
        }
    }

    /// The rates of both. `prepare` comes before each of sassd's turns.
    fn rates(&mut self, work: Work, prepare: impl Fn(&Server, &mut Initiator)) -> [Rates; 2] {
        take_turns(|which| {
            // Otherwise the kernel would soon hold both to the speed of the disk.
            if work.write_percent > 0 && work.len > 4096 && work.span == LARGE {
                self.sync();
            }
            if which == 0 {
                prepare(&self.server, &mut self.initiators[0]);
            }
            Work { start: if which == 0 { work.start } else { 0 }, ..work }
                .through(&mut self.initiators[which], TURN)
        })
    }

    /// Prints a row, and gives its ratio.
    fn row(&mut self, name: &str, work: Work) -> f64 {
        // Reads first map what they find, and writes first dirty it.
        self.sync();
        work.through(&mut self.initiators[0], if work.depth == 32 { 10 * TURN } else { TURN });
        Work { start: 0, ..work }.through(
            &mut self.initiators[1],
            if work.depth == 32 && work.write_percent > 0 { 10 * TURN } else { TURN },
        );
        let [sassd, peer] = self.rates(work, |_, _| ());
        let (ratio, target) = (sassd.over(&peer), target(work));
        println!(
            "| {name} | {sassd} | {peer} | {ratio:.2} | {target}: {} |",
            verdict(ratio >= target)
        );
        ratio
    }

    fn after_a_snapshot(&mut self, [reads, writes]: [Work; 2], before: f64) {
        self.server.ctl("snapshot create full");
        // Each turn starts from the snapshot again, so nearly all its writes are the first to their blocks.
        let [sassd, peer] = self.rates(writes, |server, initiator| {
            server.ctl("snapshot revert full");
            initiator.take_attentions();
        });
        let (ratio, share) = (sassd.over(&peer), sassd.over(&peer) / before);
        println!(
            "| First writes after a snapshot | {sassd} | {peer} | {ratio:.2} | {share:.2} of before; 0.25: {} |",
            verdict(share >= 0.25)
        );
        writes.through(&mut self.initiators[0], 10 * TURN);
        self.initiators[0].execute(Request::new(&SYNCHRONIZE_CACHE)).expect_good();
        self.row("4 KiB read, depth 32, after a snapshot and writes", reads);
    }
}

pub fn compare() {
    let cases = [
        (Origin::Imported, SMALL, "Imported, 256 MiB"),
        (Origin::Written, SMALL, "Written by a guest, 256 MiB"),
        (Origin::Imported, LARGE, "Imported, 4 GiB"),
        (Origin::Written, LARGE, "Written by a guest, 4 GiB"),
        (Origin::Far, SMALL, "Written by a guest, 256 MiB beyond 64 GiB of others"),
    ];
    let picked = std::env::var("CASES").unwrap_or_default();
    for (origin, span, title) in cases.into_iter().filter(|(.., title)| title.contains(&picked)) {
        let start = if origin == Origin::Far { 80 << 30 } else { 0 };
        let mut pair = Pair::new(origin, start, span);
        heading(title, &["work", "sassd", "peer", "× peer", "target"]);
        let works = WORKS.map(|work| Work { start, span, ..work });
        let ratios = works.map(|work| pair.row(&work.name(), work));
        if origin != Origin::Far {
            pair.after_a_snapshot([works[0], works[3]], ratios[3]);
        }
    }
}

/// This build against each of those that BEFORE lists, each on an image of its own making.
pub fn compare_builds() {
    let Ok(builds) = std::env::var("BEFORE") else { return };
    for other in builds.split(':') {
        let mut drives = [SASSD, other].map(|program| crate::filled_drive_of(program, "", SMALL));
        heading(
            &format!("Thousands of commands a second, against {other}"),
            &["work", "now", "before", "ratio"],
        );
        for work in WORKS {
            let [now, before] = take_turns(|which| work.through(&mut drives[which].1, TURN));
            println!("| {} | {now} | {before} | {:.2} |", work.name(), now.over(&before));
        }
    }
}
