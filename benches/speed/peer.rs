//! Compares sassd with vhost-device-scsi (the "peer"), and with other builds of sassd.

use std::fs::File;
use std::path::PathBuf;

use sassd::{Drive, OpenOptions};

use crate::load::{Workload, fill_file, fill_file_in_steps, fill_from};
use crate::report::{Rates, SAMPLE_TIME, measure_interleaved, met_or_missed, print_heading};
use crate::support::cdb::SYNCHRONIZE_CACHE;
use crate::support::initiator::{EVENT_IDX, INDIRECT_DESC, Initiator};
use crate::support::request::Request;
use crate::support::server::{Process, SASSD, Server, TestDir, wait_until};

const WORKLOADS: [Workload; 6] = [
    Workload::reads(4, 32),
    Workload::reads(4, 1),
    Workload::reads(64, 8),
    Workload::writes(4, 32),
    Workload::writes(4, 1),
    Workload::writes(64, 8),
];
// The two sizes of the data that a workload covers, in bytes.
const SMALL: u64 = 256 << 20;
const LARGE: u64 = 4 << 30;

/// How the data got into sassd's image.
#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Imported,
    Written,
    /// Written beyond the first 64 GiB of the image file. sassd reads only the first 64 GiB through a mapping.
    WrittenUnmapped,
}

/// Returns the target for `workload`, as a multiple of the peer's rate.
fn target_ratio(workload: Workload) -> f64 {
    match (workload.len, workload.depth, workload.write_percent, workload.span) {
        (4096, 32, 0, SMALL) if workload.start == 0 => 3.2,
        (4096, 32, 0, LARGE) => 3.0,
        _ => 1.3,
    }
}

/// Connects with the features and the queue size that both back ends support.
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
struct BackEnds {
    /// The first is connected to sassd, and the second to the peer.
    initiators: [Initiator; 2],
    server: Server,
    _peer: Process,
}

impl BackEnds {
    /// Gives each back end `span` bytes of data. On sassd's drive the data begins at byte `start`, and in the peer's
    /// file at byte 0.
    fn new(origin: Origin, start: u64, span: u64) -> Self {
        let dir = TestDir::new();
        let file = File::create_new(dir.path("peer.raw")).unwrap();
        // Give the peer's file the same folio size in the page cache as an imported image has.
        if origin == Origin::Imported {
            fill_file_in_steps(16 << 10, &file, span)
        } else {
            fill_file(&file, span)
        }
        dir.run_ok(&format!(
            "create disk.sassd {}",
            ["--from peer.raw", "", "--model 100"][origin as usize]
        ));
        if origin == Origin::WrittenUnmapped {
            let drive = Drive::open(dir.path("disk.sassd"), &OpenOptions::default()).unwrap();
            drive.fill_for_benchmark().unwrap();
        }
        let server = crate::serve(&dir, "");
        let mut filler = server.initiator("host0-a");
        fill_from(&mut filler, start, if origin == Origin::Imported { 0 } else { span });
        filler.execute(Request::new(&SYNCHRONIZE_CACHE)).expect_good();
        let mut command =
            dir.program(&std::env::var("PEER").expect("PEER names vhost-device-scsi"));
        command.args(["--socket-path", "peer.sock", "peer.raw"]);
        let _peer = Process(crate::pin_to_back_end_core(command).spawn().unwrap());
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

    /// Measures sassd and the peer. `prepare` runs before each of sassd's samples.
    fn measure(
        &mut self,
        workload: Workload,
        prepare: impl Fn(&Server, &mut Initiator),
    ) -> [Rates; 2] {
        measure_interleaved(|index| {
            // Without a sync, the kernel would soon throttle both to the speed of the disk.
            if workload.write_percent > 0 && workload.len > 4096 && workload.span == LARGE {
                self.sync();
            }
            if index == 0 {
                prepare(&self.server, &mut self.initiators[0]);
            }
            Workload { start: if index == 0 { workload.start } else { 0 }, ..workload }
                .run_on_socket(&mut self.initiators[index], SAMPLE_TIME)
        })
    }

    /// Measures `workload`, prints its row, and returns the ratio of sassd's rate to the peer's.
    fn measure_and_print(&mut self, name: &str, workload: Workload) -> f64 {
        // Warm up: the first reads map the pages, and the first writes dirty them.
        self.sync();
        workload.run_on_socket(
            &mut self.initiators[0],
            if workload.depth == 32 { 10 * SAMPLE_TIME } else { SAMPLE_TIME },
        );
        Workload { start: 0, ..workload }.run_on_socket(
            &mut self.initiators[1],
            if workload.depth == 32 && workload.write_percent > 0 {
                10 * SAMPLE_TIME
            } else {
                SAMPLE_TIME
            },
        );
        let [sassd, peer] = self.measure(workload, |_, _| ());
        let (ratio, target) = (sassd.ratio_to(&peer), target_ratio(workload));
        println!(
            "| {name} | {sassd} | {peer} | {ratio:.2} | {target}: {} |",
            met_or_missed(ratio >= target)
        );
        ratio
    }

    /// Prints the rows for writes and reads after a snapshot. `before` is the ratio of sassd's rate to the peer's
    /// that `writes` had without a snapshot.
    fn measure_after_snapshot(&mut self, [reads, writes]: [Workload; 2], before: f64) {
        self.server.ctl("snapshot create full");
        // Each sample starts from the snapshot again, so nearly all its writes are the first to their blocks.
        let [sassd, peer] = self.measure(writes, |server, initiator| {
            server.ctl("snapshot revert full");
            initiator.take_attentions();
        });
        let (ratio, share) = (sassd.ratio_to(&peer), sassd.ratio_to(&peer) / before);
        println!(
            "| First writes after a snapshot | {sassd} | {peer} | {ratio:.2} | {share:.2} of before; 0.25: {} |",
            met_or_missed(share >= 0.25)
        );
        writes.run_on_socket(&mut self.initiators[0], 10 * SAMPLE_TIME);
        self.initiators[0].execute(Request::new(&SYNCHRONIZE_CACHE)).expect_good();
        self.measure_and_print("4 KiB read, depth 32, after a snapshot and writes", reads);
    }
}

pub fn compare() {
    let cases = [
        (Origin::Imported, SMALL, "Imported, 256 MiB"),
        (Origin::Written, SMALL, "Written by a guest, 256 MiB"),
        (Origin::Imported, LARGE, "Imported, 4 GiB"),
        (Origin::Written, LARGE, "Written by a guest, 4 GiB"),
        (Origin::WrittenUnmapped, SMALL, "Written by a guest, 256 MiB beyond 64 GiB of others"),
    ];
    let picked = std::env::var("CASES").unwrap_or_default();
    for (origin, span, title) in cases.into_iter().filter(|(.., title)| title.contains(&picked)) {
        let start = if origin == Origin::WrittenUnmapped { 80 << 30 } else { 0 };
        let mut back_ends = BackEnds::new(origin, start, span);
        print_heading(title, &["work", "sassd", "peer", "× peer", "target"]);
        let workloads = WORKLOADS.map(|workload| Workload { start, span, ..workload });
        let ratios =
            workloads.map(|workload| back_ends.measure_and_print(&workload.name(), workload));
        if origin != Origin::WrittenUnmapped {
            back_ends.measure_after_snapshot([workloads[0], workloads[3]], ratios[3]);
        }
    }
}

/// Compares this build with each program in the colon-separated variable BEFORE. Each build creates its own image.
pub fn compare_builds() {
    let Ok(builds) = std::env::var("BEFORE") else { return };
    for other in builds.split(':') {
        let mut drives =
            [SASSD, other].map(|program| crate::filled_drive_of_build(program, "", SMALL));
        print_heading(
            &format!("Thousands of commands a second, against {other}"),
            &["work", "now", "before", "ratio"],
        );
        for workload in WORKLOADS {
            let [now, before] = measure_interleaved(|index| {
                workload.run_on_socket(&mut drives[index].1, SAMPLE_TIME)
            });
            println!("| {} | {now} | {before} | {:.2} |", workload.name(), now.ratio_to(&before));
        }
    }
}
