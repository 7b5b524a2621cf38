//! Helpers that the test suites and the benchmarks share.
#![allow(dead_code, reason = "each program uses a part")]

pub mod cdb;
pub mod initiator;
pub mod iscsi;
pub mod killed_images;
pub mod libiscsi_results;
pub mod mount;
pub mod rated_speeds;
pub mod request;
pub mod server;
pub mod virtqueue;
