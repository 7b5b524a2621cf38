//! The image against a model in memory: as it runs, through crashes, and on a disk that fails.

mod crashes;
mod failures;
mod fixture;
mod model;
mod space;
