//! The image: one sparse file that holds a drive's blocks, saved state and snapshots.
//!
//! docs/image-format.md specifies the file, and [`durability`] describes how the file survives a crash.

mod bitsets;
mod blocks;
mod check;
mod durability;
mod file;
mod format;
mod handle;
mod map;
mod open;
pub mod repair;
mod saved;
mod snapshots;
mod space;
#[cfg(test)]
mod tests;
mod upgrade;

pub use bitsets::nonzero_runs;
pub use blocks::clear::Blank;
pub use blocks::read::Blocks;
pub use blocks::write::{TornWrite, Writer};
pub use durability::commit::Contents;
pub use durability::writeback::Losses;
pub use file::backing::{Access, Wait};
pub use format::block_format::Format;
pub use format::layout;
pub use format::layout::damage;
#[cfg(any(test, fuzzing))]
pub use format::{head, map_log, piece};
pub use handle::{Image, explain};
pub use saved::Saved;
