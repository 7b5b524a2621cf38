//! Measures how flushes, nexuses, snapshots and data size affect reads, and how much time, space and memory an
//! image needs.

use std::fs::File;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::fs::{Advice, fadvise};
use sassd::{Drive, OpenOptions};
use vm_memory::{FileOffset, MmapRegion};

use crate::load::{Workload, fill_file};
use crate::report::{Rates, SAMPLE_TIME, measure_interleaved, met_or_missed, print_heading};
use crate::support::cdb::SYNCHRONIZE_CACHE;
use crate::support::request::Request;
use crate::support::server::{Server, TestDir};
use crate::{filled_drive, serve};

const READS: Workload = Workload::reads(4, 32);
const GIB: u64 = 1 << 30;

/// Prints the rates with and without the condition `name`. `target` is the lowest acceptable ratio of the two.
fn row(name: &str, [with, without]: &[Rates; 2], target: f64) {
    let ratio = with.ratio_to(without);
    println!(
        "| {name} | {with} | {without} | {ratio:.2} | {target:.2}: {} |",
        met_or_missed(ratio >= target)
    );
}

pub fn compare() {
    print_heading(
        "Thousands of 4 KiB reads a second, at depth 32",
        &["with", "rate", "without", "ratio", "target"],
    );
    let (server, mut initiator) = filled_drive("", READS.span);

    let (mut flusher, flushing) = (server.initiator("host0-b"), AtomicBool::new(false));
    let rates = measure_interleaved(|index| {
        flushing.store(index == 0, Ordering::Relaxed);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while flushing.load(Ordering::Relaxed) {
                    flusher.write(1 << 20, &[1; 4096]).expect_good();
                    flusher.execute(Request::new(&SYNCHRONIZE_CACHE)).expect_good();
                }
            });
            let rate = READS.run_on_socket(&mut initiator, SAMPLE_TIME);
            flushing.store(false, Ordering::Relaxed);
            rate
        })
    });
    row("Writes and flushes on the other port", &rates, 0.5);

    let mut against_plain = |name, workload: Workload, other: &mut _, target| {
        let measure = |index| {
            if index == 0 {
                workload.run_on_socket(other, SAMPLE_TIME)
            } else {
                READS.run_on_socket(&mut initiator, SAMPLE_TIME)
            }
        };
        row(name, &measure_interleaved(measure), target);
    };
    let (_server, mut other) = filled_drive("--protection 1", READS.span);
    against_plain(
        "Protection information, checked",
        Workload { protected: true, ..READS },
        &mut other,
        0.6,
    );

    let (server, mut other) = filled_drive("", READS.span);
    let names =
        (0..32).flat_map(|host_number| ["a", "b"].map(|port| format!("host{host_number}-{port}")));
    let idle_initiators: Vec<_> = names.skip(1).map(|name| server.initiator(&name)).collect();
    against_plain("64 nexuses, against 2", READS, &mut other, 0.9);
    drop(idle_initiators);

    for number in 0..100 {
        other.write(number * 5000, &[0x5a; 4096]).expect_good();
        server.ctl(&format!("snapshot create {number}"));
    }
    against_plain("100 snapshots", READS, &mut other, 0.9);
    compare_uncached();
    compare_data_sizes();
}

fn compare_uncached() {
    let (server, mut initiator) = filled_drive("", 2 * GIB);
    let image = File::open(server.dir.path("disk.sassd")).unwrap();
    let rates = measure_interleaved(|index| {
        server.ctl("power cycle");
        initiator.take_attentions();
        fadvise(&image, 0, None, Advice::DontNeed).unwrap();
        Workload { span: 2 * GIB, depth: [32, 1][index], ..READS }
            .run_on_socket(&mut initiator, SAMPLE_TIME)
    });
    row("Nothing cached, against depth 1", &rates, 3.0);
}

/// Locks a file in the page cache, if the limit on locked memory allows. Some host machines reclaim pages that
/// have been idle for a few seconds, and most pages of a large file are idle for that long.
fn lock_in_cache(path: &Path) -> MmapRegion {
    let file = File::open(path).unwrap();
    let len = file.metadata().unwrap().len().try_into().unwrap();
    let region =
        MmapRegion::build(Some(FileOffset::new(file, 0)), len, libc::PROT_READ, libc::MAP_SHARED)
            .unwrap();
    // SAFETY: the range is the mapping, and no byte of it changes.
    let _ = unsafe { rustix::mm::mlock(region.as_ptr().cast(), len) };
    region
}

fn compare_data_sizes() {
    let sizes = [10 * GIB, GIB];
    let mut drives = sizes.map(|span| filled_drive("", span));
    let held = drives.each_ref().map(|(server, _)| lock_in_cache(&server.dir.path("disk.sassd")));
    let workload = |index: usize| Workload { span: sizes[index], ..READS };
    for (index, (_, initiator)) in drives.iter_mut().enumerate() {
        workload(index).run_on_socket(initiator, 40 * SAMPLE_TIME);
    }
    let ours = measure_interleaved(|index| {
        workload(index).run_on_socket(&mut drives[index].1, SAMPLE_TIME)
    });
    let created = timed(|| drop(drives[0].0.ctl("snapshot create large")));
    drop((held, drives));

    let dir = TestDir::new();
    let file = File::create_new(dir.path("bare.raw")).unwrap();
    fill_file(&file, sizes[0]);
    let _held = lock_in_cache(&dir.path("bare.raw"));
    let syscall_rates: [Rates; 2] =
        measure_interleaved(|index| workload(index).run_on_file(&file, SAMPLE_TIME));
    // The target: the larger image adds no more time to a command than it adds to a plain `pread`, within 10%.
    let extra = 1.0 / syscall_rates[0].median() - 1.0 / syscall_rates[1].median();
    row("10 GiB written, against 1 GiB", &ours, 0.9 / (1.0 + extra * ours[1].median()));
    println!(
        "| The bare call on 10 GiB, against 1 GiB | {} | {} | {:.2} | |",
        syscall_rates[0],
        syscall_rates[1],
        syscall_rates[0].ratio_to(&syscall_rates[1])
    );
    println!(
        "\nA snapshot with 10 GiB written takes {created:.3} s; under 1 s: {}.",
        met_or_missed(created < 1.0)
    );
}

/// Returns the seconds that `action` takes.
fn timed(action: impl FnOnce()) -> f64 {
    let start = Instant::now();
    action();
    start.elapsed().as_secs_f64()
}

/// Returns the CPU time of all the server's threads, in seconds.
fn processor_time(server: &Server) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{}/task", server.process.0.id())).unwrap();
    let statistics = threads
        .filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
    statistics.map(|line| line.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9).sum()
}

pub fn measure_image_costs() {
    print_heading("A 400 GB drive", &["what", "measured", "target"]);
    let row = |name: &str, value: f64, unit: &str, limit: f64| {
        println!(
            "| {name} | {value:.3} {unit} | under {limit} {unit}: {} |",
            met_or_missed(value < limit)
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
    drive.fill_for_benchmark().unwrap();
    drive.close().unwrap();
    let start = Instant::now();
    let server = serve(&dir, "");
    row("Opening it when full", start.elapsed().as_secs_f64(), "s", 1.0);
    server.initiator("host0-b").write(0, &[1; 512]).expect_good();
    row("Until its first write has ended", start.elapsed().as_secs_f64(), "s", 3.0);
    Workload { span: 400_000_000_000, ..Workload::writes(4, 32) }
        .run_on_socket(&mut server.initiator("host0-a"), 3 * SAMPLE_TIME);
    server.ctl("snapshot create full");
    row("Its memory when full", mebibytes(&server), "MiB", 1024.0);
}
