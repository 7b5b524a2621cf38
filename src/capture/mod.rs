//! Makes a profile from a real drive: `sassd profile capture` and `sassd profile import`.
//!
//! The drive's responses come either from the drive itself (`query`, through `sg`) or from a hex dump of sg3_utils
//! (`dump`). `conversion` then turns the responses into a profile.

mod conversion;
mod dump;
mod hex_rows;
mod query;
mod response_kind;
mod responses;
mod sg;
#[cfg(test)]
mod tests;

pub use conversion::to_profile;
pub use dump::read_dump;
#[cfg(any(test, fuzzing))]
pub use query::QueryReply;
pub use query::query_drive;
pub use responses::DriveResponses;
pub use sg::SgDevice;
