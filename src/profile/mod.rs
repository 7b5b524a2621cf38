//! What kind of drive this is, as plain data.

pub mod built_in_modes;
#[expect(dead_code, reason = "no profile is a file yet")]
pub mod commands;
pub mod definition;
#[expect(dead_code, reason = "no profile is a file yet")]
pub mod document;
pub mod identity;
#[expect(dead_code, reason = "no profile is a file yet")]
pub mod limits;
pub mod mode_page;
pub mod personality;
pub mod quirks;
#[expect(dead_code, reason = "no profile is a file yet")]
pub mod text;
mod writing;
