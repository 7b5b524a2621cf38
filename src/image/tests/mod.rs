//! Tests that compare the image with a reference model: in normal use, after crashes, and on a disk that fails.

mod crashes;
mod failures;
mod fixture;
mod model;
mod space;
