//! Memory that comes and goes a region at a time.

use vhost::VhostBackend;
use vhost::vhost_user::VhostUserFrontend;

use crate::support::cdb::pattern;
use crate::support::initiator::{BOUNDARY, MEMORY_LEN, SPARE};
use crate::support::request::{FAILURE, Request};
use crate::support::server::Server;

#[test]
fn requests_wait_while_regions_are_replaced_by_hundreds_of_smaller_ones() {
    let (server, data) = (Server::new(""), pattern(1, 1 << 20));
    let mut host = server.host("host0-a");
    host.write(0, &data).good();
    assert!(host.frontend.get_max_mem_slots().unwrap() >= 256);
    for (start, end) in [(0, BOUNDARY), (BOUNDARY, MEMORY_LEN)] {
        host.frontend.remove_mem_region(&host.memory.region(start, end)).unwrap();
        host.settle();
        let read = host.start(Request::read(0, 2048));
        let cuts = Vec::from_iter((start..).step_by(8192).take(200).chain([end]));
        for pair in cuts.windows(2) {
            host.frontend.add_mem_region(&host.memory.region(pair[0], pair[1])).unwrap();
        }
        assert!(host.finish(read).good() == data);
    }
    assert_eq!(server.log(), "");
}

#[test]
fn a_request_into_memory_that_stays_away_fails_alone() {
    let server = Server::new("");
    let mut host = server.host("host0-a");
    host.frontend.remove_mem_region(&host.memory.region(BOUNDARY, MEMORY_LEN)).unwrap();
    host.settle();
    assert_eq!(host.read(0, 64).code, FAILURE);
    host.read(0, 1).good();
}

/// QEMU repeats its whole handshake on the same connection, and does not remove the old regions.
#[test]
fn a_device_can_be_deleted_and_added_again() {
    let server = Server::new("");
    let mut host = server.host("host0-a");
    let region = host.memory.region(SPARE, MEMORY_LEN);
    host.share_again(SPARE);
    host.frontend.add_mem_region(&region).unwrap();
    for _ in 0..2 {
        host.pause();
        host.frontend.set_owner().unwrap();
        host.reset();
        host.frontend.add_mem_region(&region).unwrap();
        host.reboot();
        assert_eq!(host.attentions(), [(0x29, 0x07)]);
    }
}
