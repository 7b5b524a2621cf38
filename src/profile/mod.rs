//! What kind of drive this is, as plain data.

pub mod built_in;
pub mod mode_page;
