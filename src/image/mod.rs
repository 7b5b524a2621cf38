//! The image: one sparse file that holds a drive's blocks, saved state and snapshots.
//!
//! docs/image-format.md specifies the file, and [`durability`] describes how the file survives a crash.
//! [`Image`] is the one entry point, and each part adds its own methods to that type.
//!
//! | part | job |
//! | --- | --- |
//! | `open.rs`, `upgrade.rs` | Creating, opening and closing an image, and upgrading an old format version |
//! | `blocks` | Reading, writing and clearing blocks |
//! | `snapshots.rs`, `saved.rs` | Snapshots, erasing the medium, and reading saved state |
//! | `check.rs`, `repair` | `sassd check` and `sassd check --repair` |
//! | `durability` | Flushes, commits, the journal, log replay and write-back errors |
//! | `space` | Allocating and freeing clusters |
//! | `map` | The block map in memory |
//! | `format` | The structures in the file |
//! | `file` | System calls, the memory mapping and the page cache |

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
pub use blocks::clear::ClearMode;
pub use blocks::read::BlockReader;
pub use blocks::write::{BlockWriter, TornWrite};
pub use durability::commit::StateUpdate;
pub use durability::writeback::ErrorSequence;
pub use file::image_file::{OpenMode, Wait};
pub use format::block_format::Format;
pub use format::layout;
pub use format::layout::damage_error;
#[cfg(any(test, fuzzing))]
pub use format::{head, map_log, piece};
pub use handle::{Image, to_image_error};
pub use saved::SavedRoot;
