//! The drive's state machines, on the `ssd400s` personality unless a test says otherwise.

mod attentions;
mod conflicts;
mod counters;
mod faults;
mod functions;
pub mod helpers;
mod misbehaviour;
mod model;
mod ports;
mod power;
mod races;
mod random_reservations;
mod readiness;
mod reservations;
mod resets;
mod task_set;
