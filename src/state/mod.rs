//! The drive's state machines, one in each file.
//!
//! A state machine has private fields, and imports neither the unit nor another state machine. It receives the time
//! and its settings as arguments, and returns what happened. So each one can be read and tested alone.

pub mod alua;
pub mod attention;
pub mod buffers;
pub mod cache;
pub mod copy;
pub mod defects;
pub mod diagnostic;
pub mod exception;
pub mod health;
pub mod medium;
pub mod microcode;
pub mod mode;
pub mod port;
pub mod power;
pub mod read_cache;
pub mod readiness;
pub mod removal;
pub mod reservation;
pub mod scan;
pub mod self_test;
pub mod statistics;
pub mod threshold;
pub mod timestamp;
pub mod unflushed;
pub mod xor;
