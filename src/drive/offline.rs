//! Looking at an image without running its drive, or changing a byte of it.

use std::path::Path;

use super::report::Info;
use super::unit::Stored;
use super::{Drive, OpenOptions};
use crate::error::{Error, Result};
use crate::image::{Access, Image, Saved, explain, in_snapshot};

pub fn info(path: &Path) -> Result<Info> {
    Drive::open_unpowered(path, &OpenOptions { ephemeral: true, ..OpenOptions::default() })?.info()
}

/// Checks all metadata, that of every snapshot included, and returns what is wrong.
pub fn check(path: &Path) -> Result<Vec<String>> {
    let image = match Image::open(path, Access::Ephemeral) {
        Err(Error::BadImage { problem, .. }) => return Ok(vec![problem]),
        opened => opened?,
    };
    let check = |saved: &Saved| {
        saved.check_map().and_then(|()| Stored::load(saved, image.capacity()).map(drop))
    };
    let mut results = vec![check(&image.saved()).map_err(explain(path)), image.recover()];
    for snapshot in image.snapshots() {
        let checked = image.snapshot(&snapshot).and_then(|saved| check(&saved));
        results.push(checked.map_err(|error| explain(path)(in_snapshot(&snapshot.name, &error))));
    }
    let problems = results.into_iter().filter_map(Result::err).map(|error| match error {
        Error::BadImage { problem, .. } => Ok(problem),
        other => Err(other),
    });
    problems.collect()
}
