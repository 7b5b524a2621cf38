//! `make soak`: runs verified I/O on 64 vhost-user nexuses and 16 iSCSI sessions. Meanwhile it resets and
//! flaps ports, cycles the power, takes snapshots, reconnects, and cuts connections in the middle of a PDU.
//!
//! The run fails on wrong data, a stuck command, or growth in the server's memory, threads or file descriptors.

#[path = "../tests/support/mod.rs"]
mod support;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fastrand::Rng;
use serde_json::json;

use support::cdb::{block10, random_bytes};
use support::initiator::Initiator;
use support::iscsi::Session;
use support::request::{ABORTED, BAD_TARGET, RESET, Reply, Request};
use support::server::{Server, TestDir};

/// Each nexus reads and writes this many extents of its own. An extent is 64 KiB.
const EXTENTS: usize = 16;
const EXTENT_BLOCKS: u16 = 128;
/// How many commands each nexus sends at once.
const IN_FLIGHT: usize = 3;
/// The number of vhost-user nexuses. They are numbered from 0, and the iSCSI sessions follow them.
const SOCKETS: u32 = 64;
/// The number of iSCSI nexuses.
const SESSIONS: u32 = 16;

/// The totals of one phase, which all workers share, and the flag that stops the workers.
#[derive(Default)]
struct Counters {
    verified: AtomicU64,
    written: AtomicU64,
    interrupted: AtomicU64,
    connections: AtomicU64,
    done: AtomicBool,
}

/// Returns the data that a write with `seed` stores. Seed 0 stands for an extent that was never written.
fn contents(seed: u64) -> Vec<u8> {
    let len = usize::from(EXTENT_BLOCKS) * 512;
    if seed == 0 { vec![0; len] } else { random_bytes(seed, len) }
}

/// Whether a command failed in a way that `disturb` can cause.
fn was_interrupted(reply: &Reply) -> bool {
    [ABORTED, BAD_TARGET, RESET].contains(&reply.code)
        || reply.status == 0x28
        || reply.sense_code().is_some_and(|(key, ..)| key == 0x6)
}

enum Completion {
    Good(Vec<u8>),
    Interrupted,
}

/// The connection of one nexus, on either transport.
enum Connection {
    VhostUser(Box<Initiator>),
    Iscsi(Box<Session>),
}

impl Connection {
    /// Connects nexus `number`. Even numbers use port A. Returns `None` if the target drops the iSCSI login.
    fn open(server: &Server, number: u32) -> Option<Self> {
        let (host_number, port) = (number / 2, number as usize % 2);
        if number < SOCKETS {
            let socket = server.socket(&format!("host{host_number}-{}", ["a", "b"][port]));
            return Some(Self::VhostUser(Initiator::connect(&socket).into()));
        }
        let mut session = Session::connect(&server.portal(port));
        // The ISID stays the same, so the login waits for the commands of the previous session.
        session.isid = number;
        let keys = ["InitialR2T=No FirstBurstLength=8192", "ImmediateData=No MaxBurstLength=16384"]
            [host_number as usize % 2];
        assert_eq!(session.log_in(&format!("soak{host_number}"), &server.target_name(), keys)?, 0);
        Some(Self::Iscsi(session.into()))
    }

    /// Sends the commands together and waits for their results. Returns `None` if the iSCSI session is lost.
    fn execute_all(&mut self, requests: Vec<Request>) -> Option<Vec<Completion>> {
        match self {
            Self::VhostUser(initiator) => {
                let in_flight =
                    Vec::from_iter(requests.into_iter().map(|request| initiator.start(request)));
                let replies = in_flight.into_iter().map(|pending| initiator.finish(pending));
                Some(
                    replies
                        .map(|reply| {
                            if was_interrupted(&reply) {
                                Completion::Interrupted
                            } else {
                                Completion::Good(reply.expect_good())
                            }
                        })
                        .collect(),
                )
            }
            Self::Iscsi(session) => {
                let tags = Vec::from_iter(requests.iter().map(|request| {
                    session.start(&request.cdb, &request.data_out, request.data_in)
                }));
                // A reset on the other port aborts a command without a response, as on any iSCSI target.
                session.flush();
                let completion = |tag| {
                    let outcome = session.finish_within(tag, Duration::from_secs(2))?;
                    let is_interrupted = [0x08, 0x28].contains(&outcome.status())
                        || outcome.sense_code().is_some_and(|(key, ..)| key == 0x6);
                    Some(if is_interrupted {
                        Completion::Interrupted
                    } else {
                        Completion::Good(outcome.expect_good())
                    })
                };
                tags.into_iter().map(completion).collect()
            }
        }
    }

    /// Starts the commands, and disconnects while they are in flight.
    fn start_and_disconnect(self, requests: Vec<Request>, random: &mut Rng) {
        match self {
            Self::VhostUser(mut initiator) => {
                requests.into_iter().for_each(|request| drop(initiator.start(request)))
            }
            Self::Iscsi(mut session) => {
                requests.iter().for_each(|request| {
                    _ = session.start(&request.cdb, &request.data_out, request.data_in)
                });
                session.send_prefix_and_close(random);
            }
        }
    }
}

/// Runs random reads and writes on nexus `number`, and verifies each read, until the phase ends.
fn run_worker(server: &Server, number: u32, counters: &Counters) {
    let mut random = Rng::with_seed(number.into());
    // The seeds that each extent may hold: that of its last completed write, and those of later interrupted writes.
    let mut extents = vec![vec![0]; EXTENTS];
    while !counters.done.load(Relaxed) {
        let Some(mut connection) = Connection::open(server, number) else {
            std::thread::sleep(Duration::from_millis(20));
            continue;
        };
        counters.connections.fetch_add(1, Relaxed);
        for rounds_left in (0..random.u32(1..500)).rev() {
            let first = random.usize(..=EXTENTS - IN_FLIGHT);
            let plan = |extent: usize| {
                let lba = (number * u32::try_from(EXTENTS).unwrap()
                    + u32::try_from(extent).unwrap())
                    * u32::from(EXTENT_BLOCKS);
                let (seed, fua) =
                    (random.bool().then(|| random.u64(1..)), u8::from(random.u8(..) == 0) << 3);
                extents[extent].extend(seed);
                let write =
                    |seed| Request::send(&block10(0x2a, fua, lba, EXTENT_BLOCKS), &contents(seed));
                ((extent, seed), seed.map_or(Request::read(lba, EXTENT_BLOCKS), write))
            };
            let (planned, requests): (Vec<_>, Vec<_>) =
                (first..first + IN_FLIGHT).map(plan).unzip();
            if rounds_left == 0 || counters.done.load(Relaxed) {
                connection.start_and_disconnect(requests, &mut random);
                break;
            }
            let Some(completions) = connection.execute_all(requests) else { break };
            for ((extent, seed), completion) in planned.into_iter().zip(completions) {
                let counter = match (completion, seed) {
                    (Completion::Interrupted, _) => {
                        std::thread::sleep(Duration::from_millis(5));
                        &counters.interrupted
                    }
                    (Completion::Good(_), Some(seed)) => {
                        extents[extent] = vec![seed];
                        &counters.written
                    }
                    (Completion::Good(data), None) => {
                        extents[extent].retain(|&seed| contents(seed) == data);
                        assert_eq!(extents[extent].len(), 1, "nexus {number} reads wrong bytes");
                        &counters.verified
                    }
                };
                counter.fetch_add(1, Relaxed);
            }
        }
    }
}

/// Causes one random event: a port reset, a power cycle, a snapshot or a port flap.
fn disturb(server: &Server, random: &mut Rng) {
    let send = |request: serde_json::Value| {
        let answer = server.control_request(&request.to_string()).unwrap();
        assert_eq!(answer["ok"], true, "{request}: {answer}");
    };
    let port = random.choice(["a", "b"]);
    match random.u8(..8) {
        0 => send(json!({ "command": "port", "port": port, "action": "reset" })),
        1 => send(json!({ "command": "power", "action": "cycle" })),
        2 | 3 => {
            let name = random.u8(..4).to_string();
            server.control_request(
                &json!({ "command": "snapshot-delete", "name": name }).to_string(),
            );
            send(json!({ "command": "snapshot-create", "name": name }));
        }
        _ => {
            let host_number = random.bool().then(|| random.u8(..32));
            send(json!({ "command": "port", "port": port, "action": "down", "host": host_number }));
            std::thread::sleep(Duration::from_millis(random.u64(..200)));
            send(json!({ "command": "port", "port": port, "action": "up", "host": host_number }));
        }
    }
    std::thread::sleep(Duration::from_millis(random.u64(..400)));
}

/// Runs the load for `time`. Returns the server's memory in KiB, and its thread and descriptor counts, afterwards.
fn run_phase(dir: &TestDir, server: &Server, time: Duration) -> (u64, (u64, usize)) {
    let (counters, start, mut random, mut events) =
        (Counters::default(), Instant::now(), Rng::new(), 0);
    server.ctl("snapshot revert empty");
    std::thread::scope(|scope| {
        let counters = &counters;
        let workers: Vec<_> = (0..SOCKETS + SESSIONS)
            .map(|number| scope.spawn(move || run_worker(server, number, counters)))
            .collect();
        while start.elapsed() < time && !workers.iter().any(|worker| worker.is_finished()) {
            disturb(server, &mut random);
            events += 1;
        }
        counters.done.store(true, Relaxed);
    });
    std::thread::sleep(Duration::from_secs(2));
    let usage = (server.process.proc_status("RssAnon"), server.process.threads_and_descriptors());
    let Counters { verified, written, interrupted, connections, .. } = counters;
    println!(
        "{verified:?} reads verified, {written:?} writes, {interrupted:?} interrupted, \
         {connections:?} connections, {events} disturbances; then {} KiB, {:?} threads and \
         descriptors, an image of {} MiB",
        usage.0,
        usage.1,
        dir.disk_usage("disk.sassd") >> 20,
    );
    usage
}

fn main() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let hard_limit = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: hard_limit, maximum: hard_limit }).unwrap();
    let seconds = std::env::var("DURATION").map_or(600, |text| text.parse().unwrap());

    let dir = TestDir::new();
    dir.run_ok("create disk.sassd --capacity 128M");
    dir.run_ok("snapshot create disk.sassd empty");
    let server = dir.serve("disk.sassd --hosts 32 --iscsi 127.0.0.1:0");
    let phases = [(); 5].map(|()| run_phase(&dir, &server, Duration::from_secs(seconds) / 5));
    // The first phase brings the allocator's arenas to their working size.
    let (warmed_up, last) = (phases[1], phases[4]);
    assert!(last.0 <= warmed_up.0 * 5 / 4 + 1024 && last.1 == warmed_up.1, "the server has grown");
    server.stop().run_ok("check disk.sassd");
}
