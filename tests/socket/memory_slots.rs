//! Guest memory regions that are added and removed one at a time.

use vhost::VhostBackend;
use vhost::vhost_user::VhostUserFrontend;

use crate::support::cdb::random_bytes;
use crate::support::initiator::{MEMORY_LEN, REGION_BOUNDARY, SCRATCH_START};
use crate::support::request::{FAILURE, Request};
use crate::support::server::Server;

#[test]
fn requests_wait_while_regions_are_replaced_by_hundreds_of_smaller_ones() {
    let (server, data) = (Server::new(""), random_bytes(1, 1 << 20));
    let mut initiator = server.initiator("host0-a");
    initiator.write(0, &data).expect_good();
    assert!(initiator.frontend.get_max_mem_slots().unwrap() >= 256);
    for (start, end) in [(0, REGION_BOUNDARY), (REGION_BOUNDARY, MEMORY_LEN)] {
        initiator.frontend.remove_mem_region(&initiator.memory.region(start, end)).unwrap();
        initiator.wait_for_messages();
        let read = initiator.start(Request::read(0, 2048));
        let cuts = Vec::from_iter((start..).step_by(8192).take(200).chain([end]));
        for pair in cuts.windows(2) {
            initiator.frontend.add_mem_region(&initiator.memory.region(pair[0], pair[1])).unwrap();
        }
        assert!(initiator.finish(read).expect_good() == data);
    }
    assert_eq!(server.log(), "");
}

#[test]
fn a_request_in_memory_that_is_never_added_back_fails_alone() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    initiator
        .frontend
        .remove_mem_region(&initiator.memory.region(REGION_BOUNDARY, MEMORY_LEN))
        .unwrap();
    initiator.wait_for_messages();
    assert_eq!(initiator.read(0, 64).code, FAILURE);
    initiator.read(0, 1).expect_good();
}

/// QEMU repeats its whole handshake on the same connection, and does not remove the old regions.
#[test]
fn a_device_can_be_deleted_and_added_again() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    let region = initiator.memory.region(SCRATCH_START, MEMORY_LEN);
    initiator.resend_memory_table(SCRATCH_START);
    initiator.frontend.add_mem_region(&region).unwrap();
    for _ in 0..2 {
        initiator.pause();
        initiator.frontend.set_owner().unwrap();
        initiator.reset();
        initiator.frontend.add_mem_region(&region).unwrap();
        initiator.reboot();
        assert_eq!(initiator.take_attentions(), [(0x29, 0x07)]);
    }
}
