//! `top`: the drives, live.

mod sample;
mod screen;
mod view;

pub use screen::Top;
