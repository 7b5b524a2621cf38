//! The `top` subcommand: a full-screen, live view of a server's drives.

mod event_loop;
mod sample;
mod view;
mod wrap;

pub use event_loop::TopArgs;
