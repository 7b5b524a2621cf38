//! The log of the guest's pages that the device writes.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};

use vhost::VhostBackend;

use crate::support::cdb::{block10, pattern};
use crate::support::initiator::{
    BUSY_LEN, CONTROL, DEFAULTS, EVENTS, Initiator, MEMORY_LEN, REQUESTS, SPARE, T10_PI,
};
use crate::support::request::Request;
use crate::support::server::Server;
use crate::support::virtqueue::{Descriptor, Memory, WRITE};

const PAGE: usize = 4096;

/// The pages that a log has, which is then cleared.
fn take_logged(log: &Memory) -> BTreeSet<usize> {
    let bytes = log.read(0, MEMORY_LEN / PAGE / 8);
    log.write(0, &vec![0; bytes.len()]);
    (0..8 * bytes.len()).filter(|page| bytes[page / 8] >> (page % 8) & 1 == 1).collect()
}

#[test]
fn every_page_that_changes_is_logged_even_by_commands_from_before_the_log() {
    let server = Server::new("--protection 1");
    let mut host = Initiator::with(&server.socket("host0-a"), DEFAULTS | T10_PI, 1);
    host.attentions();
    host.write(0, &pattern(1, 1 << 20)).good();
    server.ctl("fault add --hang");
    let read = Request {
        protection_in: 8 * 1024,
        scatter: Some(1),
        ..Request::receive(&block10(0x28, 0x20, 0, 1024), 512 << 10)
    };
    let tickets = [
        host.start(read),
        host.start(Request::read(50_000, 200)),
        host.start(Request::receive(&[0x12, 0, 0, 0, 36, 0], 36)),
        host.offer(EVENTS, &[], 16, |left| left),
    ];
    server.until_queued(3);
    let log = host.share_log(MEMORY_LEN);
    host.set_logging(true);
    // The crate forgets the log with each new table.
    host.share_again(MEMORY_LEN);
    let before = host.memory.read(0, BUSY_LEN);
    server.ctl("fault clear");
    server.lab.ok("create other.sassd --capacity 1M");
    server.ctl("drive add other.sassd");
    crate::support::server::until("the answers", || {
        tickets.iter().all(|ticket| host.is_done(ticket))
    });
    host.pause();
    let after = host.memory.read(0, BUSY_LEN);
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
    let mut host = server.host("host0-a");
    let (old, log) = (host.share_log(MEMORY_LEN), host.share_log(MEMORY_LEN));
    host.set_logging(true);
    let ticket = host.offer(CONTROL, &[0; 24], 1, |left| left);
    host.collect(ticket).unwrap();
    host.set_logging(false);
    // The control queue's used ring, and the first slot's room.
    let logged = take_logged(&log);
    assert!(logged.contains(&5) && logged.contains(&((4 << 20) / PAGE + 32)), "{logged:?}");
    host.read(0, 64).good();
    assert_eq!([take_logged(&old), take_logged(&log)], [BTreeSet::new(), BTreeSet::new()]);
}

#[test]
fn logging_may_start_and_stop_under_load_and_its_file_may_shrink() {
    let server = Server::new("");
    let mut host = server.host("host0-a");
    let log = host.share_log(MEMORY_LEN);
    for round in 0..300 {
        let tickets = Vec::from_iter((0..64).map(|lba| host.start(Request::read(lba, 8))));
        host.set_logging(round % 2 == 0);
        tickets.into_iter().for_each(|ticket| drop(host.finish(ticket).good()));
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
    let mut host = server.host("host0-a");
    // With many regions the crate takes a while to hand the log to each.
    let bounds = Vec::from_iter((0..32).map(|n| n << 24).chain([MEMORY_LEN]));
    let regions = Vec::from_iter(bounds.windows(2).map(|it| host.memory.region(it[0], it[1])));
    host.frontend.set_mem_table(&regions).unwrap();
    let mut logs = vec![host.share_log(MEMORY_LEN)];
    host.set_logging(true);
    let (frontend, is_done) = (host.frontend.clone(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            logs.push(Memory::new(MEMORY_LEN / PAGE / 8));
            for log in logs.iter().cycle().take_while(|_| !is_done.load(Ordering::Relaxed)) {
                log.share_as_log(&frontend);
            }
        });
        // Each response goes to a page of its own, in the last region.
        let (table, header) = (host.queues[REQUESTS].table, Request::new(&[0; 6]).header(false, 1));
        host.memory.write(SPARE, &header);
        for page in 1..=PAGES {
            Descriptor::new(SPARE, header.len(), 0).then(1).store(&host.memory, table, 0);
            Descriptor::new(SPARE + page * PAGE, 108, WRITE).store(&host.memory, table, 1);
            host.announce(REQUESTS, 0);
            host.await_head(REQUESTS, 0).unwrap();
        }
        is_done.store(true, Ordering::Relaxed);
    });
    let logged: BTreeSet<usize> = logs.iter().flat_map(take_logged).collect();
    let missed =
        Vec::from_iter((1..=PAGES).filter(|page| !logged.contains(&(SPARE / PAGE + page))));
    assert_eq!(missed, [0; 0]);
}
