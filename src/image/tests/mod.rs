//! The image against a model in memory: as it runs, through crashes, and on a disk that fails.

mod bench;
mod crashes;
mod failures;
mod model;
mod space;
