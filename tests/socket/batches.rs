//! Batches: requests that the device finds in its ring at the same time.

use vhost::VhostBackend;
use vmm_sys_util::eventfd::{EFD_NONBLOCK, EventFd};

use crate::support::cdb::{SYNCHRONIZE_CACHE, block16, random_bytes};
use crate::support::initiator::{Initiator, REQUEST_QUEUE};
use crate::support::request::Request;
use crate::support::server::{Server, wait_until};

#[test]
fn each_read_in_a_batch_returns_its_own_blocks() {
    for options in ["", "--protection 1", "--block-size 528"] {
        let (server, len) =
            (Server::new(options), if options.ends_with("528") { 528 } else { 512 });
        let mut initiator = server.initiator("host0-a");
        let mut expected = random_bytes(1, 1024 * len);
        initiator.execute(Request::send(&block16(0x8a, 0, 0, 1024), &expected)).expect_good();
        server.ctl("snapshot create before");
        for lba in (0..1024).step_by(50) {
            let block = random_bytes(lba as u64, len);
            initiator
                .execute(Request::send(&block16(0x8a, 0, lba as u64, 1), &block))
                .expect_good();
            expected[lba * len..][..len].copy_from_slice(&block);
        }
        initiator.execute(Request::new(&SYNCHRONIZE_CACHE)).expect_good();
        expected.resize(2048 * len, 0);

        // By the second round the blocks are known to be cached.
        for round in 0..3 {
            let (mut random, bases) = (fastrand::Rng::with_seed(round), initiator.pause());
            let mut start = |lba: u64, blocks: u8| {
                let request = Request::receive(
                    &block16(0x88, 0, lba, blocks.into()),
                    usize::from(blocks) * len,
                );
                initiator.start(Request { scatter_seed: Some(lba), ..request })
            };
            let beyond = [1 << 40, u64::MAX].map(|lba| start(lba, 1));
            let reads = [(); 12].map(|()| (random.usize(..1200), random.u8(1..24)));
            let in_flight = reads.map(|(lba, blocks)| start(lba as u64, blocks));
            initiator.resume(&bases);
            for pending in beyond {
                initiator.finish(pending).expect_sense(5, 0x21, 0);
            }
            for ((lba, blocks), pending) in reads.into_iter().zip(in_flight) {
                let wanted = &expected[lba * len..][..usize::from(blocks) * len];
                assert!(
                    initiator.finish(pending).expect_good() == wanted,
                    "{options}: {blocks} at {lba}"
                );
            }
        }
    }
}

#[test]
fn a_driver_without_event_index_is_not_interrupted_while_its_command_is_held() {
    let server = Server::new("");
    let mut initiator = Initiator::connect_with(&server.socket("host0-a"), 0, 1);
    initiator.take_attentions();
    server.ctl("fault add --delay 4ms");
    let call = EventFd::new(EFD_NONBLOCK).unwrap();
    initiator.frontend.set_vring_call(REQUEST_QUEUE, &call).unwrap();
    initiator.wait_for_messages();
    let _ = call.read();

    let pending = initiator.start(Request::read(0, 1));
    wait_until("the read", || initiator.is_done(&pending));
    let mut interrupts = 0;
    wait_until("its interrupt", || call.read().map(|count| interrupts = count).is_ok());
    assert_eq!(interrupts, 1);
}
