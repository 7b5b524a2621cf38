//! The drive's state machines, one to a file.
//!
//! Each owns its state and knows neither the unit nor another machine. It is given the time and the
//! settings that it needs, and returns what has happened. So it can be read, and tested, alone.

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
