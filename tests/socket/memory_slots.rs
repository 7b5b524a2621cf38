//! Memory that comes and goes a region at a time.

use vhost::vhost_user::VhostUserFrontend;

use crate::support::cdb::pattern;
use crate::support::initiator::{BOUNDARY, MEMORY_LEN};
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
