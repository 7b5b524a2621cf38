//! Tests the drive through the library, without a socket and on a simulated clock.

#[allow(dead_code, reason = "other test programs use the rest")]
#[path = "../support/cdb.rs"]
mod cdb;
mod fixture;
#[path = "../support/rated_speeds.rs"]
mod rated_speeds;

mod consistency;
mod enclosure;
mod error_kinds;
mod fields;
mod library;
mod manual;
mod profiles;
mod standard;
mod states;
mod timing;
