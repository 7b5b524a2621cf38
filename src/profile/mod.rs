//! What kind of drive this is, as plain data, and the files that say so. See docs/profiles.md.

pub mod capacity;
pub mod commands;
pub mod definition;
pub mod document;
pub mod identity;
pub mod kept;
pub mod library;
pub mod limits;
pub mod mode_page;
pub mod personality;
pub mod quirks;
pub mod reading;
pub mod text;
mod writing;
