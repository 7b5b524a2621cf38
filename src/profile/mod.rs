//! What kind of drive this is, as plain data.

pub mod built_in_modes;
pub mod definition;
pub mod identity;
pub mod mode_page;
pub mod personality;
pub mod quirks;
