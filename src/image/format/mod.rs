//! The structures in an image file, and how to read and encode them. docs/image-format.md specifies them.

pub mod block_format;
pub mod catalog;
pub mod head;
pub mod journal_entry;
pub mod layout;
pub mod map_log;
pub mod piece;
pub mod root;
pub mod table;
