//! The sparse file: blocks, saved state and snapshots. docs/image-format.md specifies it.

mod backing;
mod blocks;
mod cached;
mod catalog;
mod changes;
mod check;
mod clearing;
mod collect;
mod flush;
mod format;
mod handle;
pub mod head;
mod journal;
pub mod layout;
mod ledger;
mod map;
pub mod map_log;
mod mend;
mod metadata;
mod open;
pub mod piece;
pub mod repair;
mod replay;
mod root;
mod saved;
mod sets;
mod shrink;
#[cfg(test)]
mod simulation;
mod snapshot;
mod space;
mod survey;
mod syscalls;
mod table;
#[cfg(test)]
mod tests;
mod transaction;
mod upgrade;
mod window;
mod writing;

pub use backing::{Access, Wait};
pub use blocks::Blocks;
pub use clearing::Blank;
pub use format::Format;
pub use handle::{Image, explain};
pub use layout::damage;
pub use ledger::Losses;
pub use metadata::Contents;
pub use saved::Saved;
pub use sets::nonzero_runs;
pub use writing::{TornWrite, Writer};
