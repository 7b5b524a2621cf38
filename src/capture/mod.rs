//! Making a profile of a real drive: by asking it, or from what its owner has pasted.

mod answers;
mod conversion;
mod dump;
mod questions;
mod rows;
mod sg;
mod shapes;
#[cfg(test)]
mod tests;

pub use answers::Answers;
pub use conversion::to_profile;
pub use dump::read_dump;
#[cfg(any(test, fuzzing))]
pub use questions::Reply;
pub use questions::question;
pub use sg::Device;
