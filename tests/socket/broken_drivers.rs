//! Broken guest drivers and vhost-user front ends. An error fails only the request or the connection that caused it.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use vhost::{VhostBackend, VringConfigData};
use vmm_sys_util::eventfd::EventFd;

use crate::support::cdb::{hex, random_bytes};
use crate::support::initiator::*;
use crate::support::request::*;
use crate::support::server::{Server, wait_until};
use crate::support::virtqueue::{Descriptor, INDIRECT, QUEUE_SIZE, WRITE};

// The guest addresses of the buffers in the hand-built chains.
const HEADER: usize = SCRATCH_START;
const RESPONSE: usize = SCRATCH_START + 0x1000;
const DATA: usize = SCRATCH_START + 0x2000;
const TABLE: usize = SCRATCH_START + 0x4000;
/// The first descriptor of the hand-built chains. The initiator's own few requests never use this index.
const HEAD: u16 = 900;

/// Runs `misbehave` while a bystander is connected. Then asserts that the bystander, a new connection and the
/// image are unharmed.
fn assert_isolated(misbehave: impl FnOnce(&Server)) {
    let server = Server::new("");
    let mut bystander = server.initiator("host1-a");
    bystander.write(0, &[0x5a; 512]).expect_good();
    misbehave(&server);
    assert_eq!(bystander.read(0, 1).expect_good(), [0x5a; 512]);
    assert_eq!(server.initiator("host0-a").read(0, 1).expect_good(), [0x5a; 512]);
    server.stop().run_ok("check disk.sassd");
}

/// Sends a WRITE to block 0 in `chain`. Returns the response code, or `None` if the connection closes.
fn send_chain(initiator: &mut Initiator, chain: &[Descriptor]) -> Option<u8> {
    initiator.memory.write(HEADER, &Request::write(0, &[0; 512]).header(false, 1));
    initiator.memory.write(RESPONSE, &[0; RESPONSE_LEN]);
    for (index, descriptor) in (HEAD..).zip(chain) {
        descriptor.store(&initiator.memory, initiator.queues[REQUEST_QUEUE].table, index);
    }
    initiator.submit_head(REQUEST_QUEUE, HEAD);
    initiator.wait_for_head(REQUEST_QUEUE, HEAD).map(|_| initiator.memory.read(RESPONSE + 11, 1)[0])
}

/// The first descriptor of a valid WRITE chain: the 51-byte request header. `data` and `response` follow it.
fn header() -> Descriptor {
    Descriptor::new(HEADER, 51, 0).with_next(HEAD + 1)
}

fn data() -> Descriptor {
    Descriptor::new(DATA, 512, 0).with_next(HEAD + 2)
}

fn response() -> Descriptor {
    Descriptor::new(RESPONSE, RESPONSE_LEN, WRITE)
}

#[test]
fn an_invalid_chain_with_a_response_buffer_fails_only_its_request() {
    assert_isolated(|server| {
        let mut initiator = server.initiator("host0-a");
        let (outside, last) = (MEMORY_LEN - 100, HEAD + 3);
        for chain in [
            vec![header(), data(), response().with_next(HEAD + 2)],
            vec![header(), data(), response().with_next(QUEUE_SIZE)],
            vec![Descriptor { len: 50, ..header() }, response()],
            vec![header(), data(), Descriptor { len: 107, ..response() }],
            vec![header(), Descriptor { address: outside, ..data() }, response()],
            vec![header(), Descriptor { address: usize::MAX - 9, ..data() }, response()],
            vec![header(), response().with_next(HEAD + 2), Descriptor::new(DATA, 512, 0)],
            vec![header(), data(), response().with_next(last), Descriptor::new(DATA, 512, WRITE)],
            vec![
                header(),
                data(),
                response().with_next(last),
                Descriptor::new(outside, 512, WRITE),
            ],
        ] {
            assert_eq!(send_chain(&mut initiator, &chain), Some(FAILURE), "{chain:?}");
            initiator.test_unit_ready().expect_good();
        }
        let unknown_attribute = Request { attribute: 9, ..Request::write(0, &[0; 512]) };
        assert_eq!(initiator.execute(unknown_attribute).code, FAILURE);
    });
}

/// A driver would read a response that was never written as GOOD.
#[test]
fn a_chain_that_cannot_be_answered_ends_the_connection() {
    assert_isolated(|server| {
        for chain in [
            vec![Descriptor::new(HEADER, 51, 0)],
            vec![header(), data().with_next(HEAD)],
            vec![header(), data(), Descriptor { len: 11, ..response() }],
            vec![header(), data(), Descriptor { flags: 0, ..response() }],
            vec![header(), data(), Descriptor { address: MEMORY_LEN, ..response() }],
            vec![Descriptor::new(TABLE, 17, INDIRECT)],
            vec![Descriptor::new(MEMORY_LEN, 48, INDIRECT)],
        ] {
            assert_eq!(send_chain(&mut server.initiator("host0-a"), &chain), None, "{chain:?}");
        }
    });
}

#[test]
fn a_ring_index_that_jumps_ends_the_connection() {
    assert_isolated(|server| {
        for queue in [CONTROL_QUEUE, REQUEST_QUEUE] {
            let mut initiator = server.initiator("host0-a");
            initiator.queues[queue].next_available += 2 * QUEUE_SIZE;
            initiator.submit_head(queue, 0);
            wait_until("the connection to end", || initiator.is_closed());

            let mut initiator = Initiator::connect(&server.socket("host0-b"));
            initiator.submit_head(queue, QUEUE_SIZE);
            wait_until("the connection to end", || initiator.is_closed());
        }
    });
}

#[test]
fn an_available_ring_that_ends_outside_the_memory_ends_the_connection() {
    assert_isolated(|server| {
        for queue in [CONTROL_QUEUE, REQUEST_QUEUE] {
            let initiator = server.initiator("host0-a");
            // The ring's index is the last word of the memory, and says that the ring has an entry.
            initiator.memory.write(MEMORY_LEN - 4, &[0, 0, 1, 0]);
            let addresses = VringConfigData {
                desc_table_addr: initiator.memory.user_address(TABLE),
                used_ring_addr: initiator.memory.user_address(DATA),
                avail_ring_addr: initiator.memory.user_address(MEMORY_LEN - 4),
                ..VringConfigData::default()
            };
            initiator.frontend.set_vring_base(queue, 0).unwrap();
            initiator.frontend.set_vring_addr(queue, &addresses).unwrap();
            initiator.wait_for_messages();
            initiator.queues[queue].kick.write(1).unwrap();
            wait_until("the connection to end", || initiator.is_closed());
        }
    });
}

#[test]
fn memory_that_shrinks_under_a_request_ends_the_connection() {
    assert_isolated(|server| {
        for (len, request) in [
            (0, Request::read(0, 8)),
            (FIRST_SLOT, Request::read(0, 8)),
            (FIRST_SLOT, Request::write(0, &[1; 4096])),
            (FIRST_SLOT, Request { scatter_seed: Some(1), ..Request::write(0, &[1; 4096]) }),
            (FIRST_SLOT, Request::receive(&hex("12 00 00 00 ff"), 255)),
        ] {
            let mut initiator = server.initiator("host0-a");
            server.ctl("fault add --host 0 --hang");
            let _held = initiator.start(request);
            server.wait_until_queued(1);
            initiator.memory.file().set_len(len as u64).unwrap();
            server.ctl("fault clear");
            server.wait_until_queued(0);
            wait_until("the connection to end", || initiator.is_closed());
        }
    });
}

#[test]
fn a_request_in_flight_keeps_its_memory_after_a_new_memory_table() {
    assert_isolated(|server| {
        let mut initiator = server.initiator("host0-a");
        server.ctl("fault add --host 0 --hang");
        let held = initiator.start(Request::read(0, 1));
        server.wait_until_queued(1);
        initiator.resend_memory_table(SCRATCH_START);
        server.ctl("fault clear");
        assert_eq!(initiator.finish(held).expect_good(), [0x5a; 512]);
        assert_eq!(send_chain(&mut initiator, &[header(), data(), response()]), None);
    });
}

#[test]
fn a_blocking_call_eventfd_works_and_stalls_nothing_when_it_is_full() {
    assert_isolated(|server| {
        let (mut initiator, call) = (server.initiator("host0-a"), EventFd::new(0).unwrap());
        initiator.frontend.set_vring_call(REQUEST_QUEUE, &call).unwrap();
        assert_eq!(call.read().unwrap(), 1);
        call.write(u64::MAX - 1).unwrap();
        initiator.frontend.set_vring_call(REQUEST_QUEUE, &call).unwrap();
        let pending = initiator.start(Request::read(0, 1));
        wait_until("the read", || initiator.is_done(&pending));
    });
}

#[test]
fn malformed_messages_end_the_connection() {
    assert_isolated(|server| {
        for message in [
            hex("ff000000 01000000 00000000"),
            hex("01000000 03000000 00000000"),
            hex("02000000 01000000 ffffffff"),
            hex("02000000 01000000 08000000 ffffffffffffffff"),
            hex("05000000 01000000 08000000 ff00000000000000"),
            hex("08000000 01000000 08000000 40000000 80000000"),
            hex("08000000 01000000 08000000 02000000 00000100"),
            hex("0b000000 01000000 08000000 ffffffff 00000000"),
            hex("0c000000 01000000 08000000 0200000000000000"),
            random_bytes(1, 4096),
        ] {
            let mut stream = UnixStream::connect(server.socket("host0-a")).unwrap();
            stream.set_read_timeout(Some(TIMEOUT)).unwrap();
            stream.write_all(&message).unwrap();
            let end = stream.read(&mut [0; 64]).map_err(|error| error.kind());
            assert!(
                matches!(end, Ok(0) | Err(std::io::ErrorKind::ConnectionReset)),
                "{message:02x?}"
            );
        }
    });
}

#[test]
fn a_front_end_that_stops_in_mid_message_blocks_no_shutdown() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    initiator.socket.write_all(&hex("02000000 01000000 08000000 00")).unwrap();
    server.stop();
}

#[test]
fn random_chains_do_not_affect_other_initiators() {
    assert_isolated(|server| {
        let mut random = fastrand::Rng::with_seed(1);
        // The chains point at a WRITE, which must not reach the bystander's block.
        server.ctl("fault add --host 0 --class write --lose-write");
        let mut initiator = server.initiator("host0-a");
        for _ in 0..400 {
            let descriptor = |_| Descriptor {
                address: random.choice([HEADER, RESPONSE, DATA, TABLE, MEMORY_LEN - 8]).unwrap(),
                len: random.choice([0, 16, 51, 108, 512, 0xffff_ffff]).unwrap(),
                flags: random.choice([0, 1, 1, 2, 3, 3, 4]).unwrap(),
                next: HEAD + random.u16(..4),
            };
            if send_chain(&mut initiator, &(0..4).map(descriptor).collect::<Vec<_>>()).is_none() {
                initiator = server.initiator("host0-a");
            }
        }
    });
}

#[test]
fn the_log_is_rate_limited() {
    assert_isolated(|server| {
        let mut initiator = server.initiator("host0-a");
        for _ in 0..5000 {
            assert_eq!(
                send_chain(&mut initiator, &[Descriptor { len: 1, ..header() }, response()]),
                Some(FAILURE)
            );
        }
        assert!((1..500).contains(&server.log().lines().count()), "{}", server.log());
    });
}

#[test]
fn a_sigbus_from_kill_leaves_the_guard_against_shrinking_memory_in_place() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    for _ in 0..2 {
        server.process.signal(rustix::process::Signal::BUS);
        server.ctl("status");
        initiator.test_unit_ready().expect_good();
    }
    initiator.memory.file().set_len(0).unwrap();
    initiator.queues[REQUEST_QUEUE].kick.write(1).unwrap();
    crate::support::server::wait_until("the connection to end", || initiator.is_closed());
    server.initiator("host0-a").test_unit_ready().expect_good();
    server.stop();
}
