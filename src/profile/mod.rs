//! Profiles, which describe a kind of drive as plain data, and their TOML format. See docs/profiles.md.
//!
//! `text` decodes a file, `document` parses the text into a tree, and `reading` applies the tree to a built-in
//! profile. The result is a [`definition::Profile`]. `writing` turns a tree back into TOML.

pub mod built_in;
pub mod capacity;
pub mod commands;
pub mod definition;
pub mod document;
pub mod embedded;
pub mod identity;
pub mod limits;
pub mod mode_page;
pub mod personality;
pub mod quirks;
pub mod reading;
pub mod text;
mod writing;
