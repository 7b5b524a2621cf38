//! The dirty page log, in which the device marks the guest pages that it writes during a migration.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};

use vhost::VhostBackend;

use crate::support::cdb::{block10, random_bytes};
use crate::support::initiator::{
    ACTIVE_MEMORY_LEN, CONTROL_QUEUE, DEFAULT_FEATURES, EVENT_QUEUE, Initiator, MEMORY_LEN,
    REQUEST_QUEUE, SCRATCH_START, T10_PI,
};
use crate::support::request::Request;
use crate::support::server::Server;
use crate::support::virtqueue::{Descriptor, GuestMemory, WRITE};

const PAGE: usize = 4096;

/// Returns the page numbers that are marked in `log`, and clears the log.
fn take_logged(log: &GuestMemory) -> BTreeSet<usize> {
    let bytes = log.read(0, MEMORY_LEN / PAGE / 8);
    log.write(0, &vec![0; bytes.len()]);
    (0..8 * bytes.len()).filter(|page| bytes[page / 8] >> (page % 8) & 1 == 1).collect()
}

#[test]
fn every_changed_page_is_logged_even_for_commands_sent_before_logging_began() {
    let server = Server::new("--protection 1");
    let mut initiator =
        Initiator::connect_with(&server.socket("host0-a"), DEFAULT_FEATURES | T10_PI, 1);
    initiator.take_attentions();
    initiator.write(0, &random_bytes(1, 1 << 20)).expect_good();
    server.ctl("fault add --hang");
    let read = Request {
        protection_in: 8 * 1024,
        scatter_seed: Some(1),
        ..Request::receive(&block10(0x28, 0x20, 0, 1024), 512 << 10)
    };
    let in_flight = [
        initiator.start(read),
        initiator.start(Request::read(50_000, 200)),
        initiator.start(Request::receive(&[0x12, 0, 0, 0, 36, 0], 36)),
        initiator.submit_chain(EVENT_QUEUE, &[], 16, |left| left),
    ];
    server.wait_until_queued(3);
    let log = initiator.share_log(MEMORY_LEN);
    initiator.set_logging(true);
    // The vhost-user-backend crate drops the log at each new memory table, so sassd has to restore it.
    initiator.resend_memory_table(MEMORY_LEN);
    let before = initiator.memory.read(0, ACTIVE_MEMORY_LEN);
    server.ctl("fault clear");
    server.dir.run_ok("create other.sassd --capacity 1M");
    server.ctl("drive add other.sassd");
    crate::support::server::wait_until("the answers", || {
        in_flight.iter().all(|pending| initiator.is_done(pending))
    });
    initiator.pause();
    let after = initiator.memory.read(0, ACTIVE_MEMORY_LEN);
    let pages = before.chunks(PAGE).zip(after.chunks(PAGE)).enumerate();
    let changed =
        BTreeSet::from_iter(pages.filter(|(_, (old, new))| old != new).map(|(page, _)| page));
    let logged = take_logged(&log);
    assert!(changed.len() > 150 && changed.is_subset(&logged), "{:?}", &changed - &logged);
    assert!(logged.len() < changed.len() + 16);
}

#[test]
fn the_control_queue_is_logged_and_nothing_is_once_logging_is_off() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    let (old, log) = (initiator.share_log(MEMORY_LEN), initiator.share_log(MEMORY_LEN));
    initiator.set_logging(true);
    let pending = initiator.submit_chain(CONTROL_QUEUE, &[0; 24], 1, |left| left);
    initiator.collect_chain(pending).unwrap();
    initiator.set_logging(false);
    // These pages hold the control queue's used ring and the first slot's device-writable area.
    let logged = take_logged(&log);
    assert!(logged.contains(&5) && logged.contains(&((4 << 20) / PAGE + 32)), "{logged:?}");
    initiator.read(0, 64).expect_good();
    assert_eq!([take_logged(&old), take_logged(&log)], [BTreeSet::new(), BTreeSet::new()]);
}

#[test]
fn logging_may_start_and_stop_under_load_and_its_file_may_shrink() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    let log = initiator.share_log(MEMORY_LEN);
    for round in 0..300 {
        let in_flight = Vec::from_iter((0..64).map(|lba| initiator.start(Request::read(lba, 8))));
        initiator.set_logging(round % 2 == 0);
        in_flight.into_iter().for_each(|pending| drop(initiator.finish(pending).expect_good()));
        if round == 200 {
            log.file().set_len(0).unwrap();
        }
    }
    server.stop();
}

/// QEMU replaces the log of running rings when the size of the guest's memory changes.
#[test]
fn no_page_is_missed_while_one_log_replaces_another() {
    const PAGES: usize = 2000;
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    // With many regions, vhost-user-backend takes longer to give the new log to each, which widens the race.
    let bounds = Vec::from_iter((0..32).map(|n| n << 24).chain([MEMORY_LEN]));
    let regions =
        Vec::from_iter(bounds.windows(2).map(|pair| initiator.memory.region(pair[0], pair[1])));
    initiator.frontend.set_mem_table(&regions).unwrap();
    let mut logs = vec![initiator.share_log(MEMORY_LEN)];
    initiator.set_logging(true);
    let (frontend, is_done) = (initiator.frontend.clone(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            logs.push(GuestMemory::new(MEMORY_LEN / PAGE / 8));
            for log in logs.iter().cycle().take_while(|_| !is_done.load(Ordering::Relaxed)) {
                log.share_as_log(&frontend);
            }
        });
        // Each response goes to a page of its own, in the last region.
        let (table, header) =
            (initiator.queues[REQUEST_QUEUE].table, Request::new(&[0; 6]).header(false, 1));
        initiator.memory.write(SCRATCH_START, &header);
        for page in 1..=PAGES {
            Descriptor::new(SCRATCH_START, header.len(), 0).with_next(1).store(
                &initiator.memory,
                table,
                0,
            );
            Descriptor::new(SCRATCH_START + page * PAGE, 108, WRITE).store(
                &initiator.memory,
                table,
                1,
            );
            initiator.submit_head(REQUEST_QUEUE, 0);
            initiator.wait_for_head(REQUEST_QUEUE, 0).unwrap();
        }
        is_done.store(true, Ordering::Relaxed);
    });
    let logged: BTreeSet<usize> = logs.iter().flat_map(take_logged).collect();
    let missed =
        Vec::from_iter((1..=PAGES).filter(|page| !logged.contains(&(SCRATCH_START / PAGE + page))));
    assert_eq!(missed, [0; 0]);
}
