//! The drive's state machines, on the `ssd400s` personality unless a test says otherwise.

mod abort_races;
mod attentions;
mod conflicts;
mod counters;
pub mod helpers;
mod model;
mod ports;
mod power;
mod random_reservations;
mod readiness;
mod reservations;
mod resets;
mod response_faults;
mod task_management;
mod task_management_faults;
mod task_set;
