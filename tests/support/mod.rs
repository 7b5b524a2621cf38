//! What the test programs and the benchmark share.
#![allow(dead_code, reason = "each program uses a part")]

pub mod cdb;
pub mod fixture;
pub mod initiator;
pub mod iscsi;
pub mod mount;
pub mod request;
pub mod server;
pub mod specified;
pub mod verdicts;
pub mod virtqueue;
