//! Making a profile of a real drive: by asking it, or from what its owner has pasted.

mod answers;
mod conversion;
mod questions;
mod sg;
#[cfg(test)]
mod tests;

pub use answers::Answers;
pub use conversion::to_profile;
pub use questions::question;
pub use sg::Device;
