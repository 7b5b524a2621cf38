//! Keeping the image consistent through crashes and write-back errors.

pub mod commit;
mod flush;
mod journal;
pub mod replay;
mod rewrite;
pub mod transaction;
pub mod writeback;
