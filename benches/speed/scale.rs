//! What must not slow the drive down, and what its image costs.

use std::fs::File;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::fs::{Advice, fadvise};
use sassd::{Drive, OpenOptions};
use vm_memory::{FileOffset, MmapRegion};

use crate::figures::{Rates, TURN, heading, take_turns, verdict};
use crate::load::{Work, fill_file};
use crate::support::cdb::SYNCHRONIZE_CACHE;
use crate::support::request::Request;
use crate::support::server::{Server, TestDir};
use crate::{filled_drive, serve};

const READS: Work = Work::reads(4, 32);
const GIB: u64 = 1 << 30;

fn row(name: &str, [with, without]: &[Rates; 2], target: f64) {
    let ratio = with.over(without);
    println!(
        "| {name} | {with} | {without} | {ratio:.2} | {target:.2}: {} |",
        verdict(ratio >= target)
    );
}

pub fn compare() {
    heading(
        "Thousands of 4 KiB reads a second, at depth 32",
        &["with", "rate", "without", "ratio", "target"],
    );
    let (server, mut initiator) = filled_drive("", READS.span);

    let (mut flusher, flushing) = (server.initiator("host0-b"), AtomicBool::new(false));
    let rates = take_turns(|which| {
        flushing.store(which == 0, Ordering::Relaxed);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while flushing.load(Ordering::Relaxed) {
                    flusher.write(1 << 20, &[1; 4096]).expect_good();
                    flusher.execute(Request::new(&SYNCHRONIZE_CACHE)).expect_good();
                }
            });
            let rate = READS.through(&mut initiator, TURN);
            flushing.store(false, Ordering::Relaxed);
            rate
        })
    });
    row("Writes and flushes on the other port", &rates, 0.5);

    let mut against_plain = |name, work: Work, other: &mut _, target| {
        let measure = |which| {
            if which == 0 { work.through(other, TURN) } else { READS.through(&mut initiator, TURN) }
        };
        row(name, &take_turns(measure), target);
    };
    let (_server, mut other) = filled_drive("--protection 1", READS.span);
    against_plain(
        "Protection information, checked",
        Work { protected: true, ..READS },
        &mut other,
        0.6,
    );

    let (server, mut other) = filled_drive("", READS.span);
    let names =
        (0..32).flat_map(|host_number| ["a", "b"].map(|port| format!("host{host_number}-{port}")));
    let crowd: Vec<_> = names.skip(1).map(|name| server.initiator(&name)).collect();
    against_plain("64 nexuses, against 2", READS, &mut other, 0.9);
    drop(crowd);

    for number in 0..100 {
        other.write(number * 5000, &[0x5a; 4096]).expect_good();
        server.ctl(&format!("snapshot create {number}"));
    }
    against_plain("100 snapshots", READS, &mut other, 0.9);
    uncached();
    growth();
}

fn uncached() {
    let (server, mut initiator) = filled_drive("", 2 * GIB);
    let image = File::open(server.dir.path("disk.sassd")).unwrap();
    let rates = take_turns(|which| {
        server.ctl("power cycle");
        initiator.take_attentions();
        fadvise(&image, 0, None, Advice::DontNeed).unwrap();
        Work { span: 2 * GIB, depth: [32, 1][which], ..READS }.through(&mut initiator, TURN)
    });
    row("Nothing cached, against depth 1", &rates, 3.0);
}

/// Keeps a file in the page cache, where the limit on locked memory allows. Some hosts reclaim pages that have
/// been idle for seconds, and in gigabytes most have.
fn hold_in_cache(path: &Path) -> MmapRegion {
    let file = File::open(path).unwrap();
    let len = file.metadata().unwrap().len().try_into().unwrap();
    let region =
        MmapRegion::build(Some(FileOffset::new(file, 0)), len, libc::PROT_READ, libc::MAP_SHARED)
            .unwrap();
    // SAFETY: the range is the mapping, and no byte of it changes.
    let _ = unsafe { rustix::mm::mlock(region.as_ptr().cast(), len) };
    region
}

fn growth() {
    let sizes = [10 * GIB, GIB];
    let mut drives = sizes.map(|span| filled_drive("", span));
    let held = drives.each_ref().map(|(server, _)| hold_in_cache(&server.dir.path("disk.sassd")));
    let work = |which: usize| Work { span: sizes[which], ..READS };
    for (which, (_, initiator)) in drives.iter_mut().enumerate() {
        work(which).through(initiator, 40 * TURN);
    }
    let ours = take_turns(|which| work(which).through(&mut drives[which].1, TURN));
    let created = timed(|| drop(drives[0].0.ctl("snapshot create large")));
    drop((held, drives));

    let dir = TestDir::new();
    let file = File::create_new(dir.path("bare.raw")).unwrap();
    fill_file(&file, sizes[0]);
    let _held = hold_in_cache(&dir.path("bare.raw"));
    let bare: [Rates; 2] = take_turns(|which| work(which).bare(&file, TURN));
    // Flat means that a command takes no more extra time than the bare call does, give or take 10%.
    let extra = 1.0 / bare[0].median() - 1.0 / bare[1].median();
    row("10 GiB written, against 1 GiB", &ours, 0.9 / (1.0 + extra * ours[1].median()));
    println!(
        "| The bare call on 10 GiB, against 1 GiB | {} | {} | {:.2} | |",
        bare[0],
        bare[1],
        bare[0].over(&bare[1])
    );
    println!(
        "\nA snapshot with 10 GiB written takes {created:.3} s; under 1 s: {}.",
        verdict(created < 1.0)
    );
}

fn timed(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// The seconds for which all the threads of a server have run.
fn processor_time(server: &Server) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{}/task", server.process.0.id())).unwrap();
    let statistics = threads
        .filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
    statistics.map(|line| line.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9).sum()
}

pub fn images() {
    heading("A 400 GB drive", &["what", "measured", "target"]);
    let row = |name: &str, value: f64, unit: &str, limit: f64| {
        println!(
            "| {name} | {value:.3} {unit} | under {limit} {unit}: {} |",
            verdict(value < limit)
        );
    };
    let mebibytes = |server: &Server| {
        (server.process.proc_status("RssAnon") + server.process.proc_status("VmPTE")) as f64
            / 1024.0
    };
    let dir = TestDir::new();
    row("Creating it", timed(|| drop(dir.run_ok("create disk.sassd"))), "s", 0.1);
    row(
        "Its disk space when new",
        dir.disk_usage("disk.sassd") as f64 / f64::from(1 << 20),
        "MiB",
        4.0,
    );

    let server = serve(&dir, "");
    let _initiators = ["host0-a", "host0-b"].map(|nexus| server.initiator(nexus));
    std::thread::sleep(Duration::from_secs(1));
    let before = processor_time(&server);
    let idle = timed(|| std::thread::sleep(Duration::from_secs(5)));
    row(
        "Idle with a guest attached",
        (processor_time(&server) - before) / idle * 100.0,
        "% of a core",
        1.0,
    );
    row("Its memory when empty", mebibytes(&server), "MiB", 32.0);
    server.stop();

    let drive = Drive::open(dir.path("disk.sassd"), &OpenOptions::default()).unwrap();
    drive.pretend_full().unwrap();
    drive.close().unwrap();
    let start = Instant::now();
    let server = serve(&dir, "");
    row("Opening it when full", start.elapsed().as_secs_f64(), "s", 1.0);
    server.initiator("host0-b").write(0, &[1; 512]).expect_good();
    row("Until its first write has ended", start.elapsed().as_secs_f64(), "s", 3.0);
    Work { span: 400_000_000_000, ..Work::writes(4, 32) }
        .through(&mut server.initiator("host0-a"), 3 * TURN);
    server.ctl("snapshot create full");
    row("Its memory when full", mebibytes(&server), "MiB", 1024.0);
}
