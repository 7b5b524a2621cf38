//! `top`: the drives, live.

mod fit;
mod sample;
mod screen;
mod view;

pub use screen::TopArgs;
