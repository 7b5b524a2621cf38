//! The drive's task manager: admission, the task set, task management functions and the timing model. The fault
//! rules are here too, and the enclosure shares them.

mod aca;
mod actions;
pub mod activity;
mod admission;
pub mod data_in_change;
pub mod fault;
pub mod fault_rules;
mod functions;
mod lifecycle;
pub mod manager;
pub mod pattern;
mod placeholders;
mod resets;
mod set;
mod timers;
mod timing;
