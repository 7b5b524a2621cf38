//! A full drive for the benchmark, on a host that has no room for one.

use super::handle::Drive;
use crate::commands::worker::Backing;
use crate::error::{AtPath, Result};
use crate::image::Wait;

impl Drive {
    /// Gives the drive the metadata that it has after a fill in order and one at random, without
    /// writing any data.
    pub fn pretend_full(&self) -> Result<()> {
        let image = &self.inner.image;
        image.writer(Wait::Allowed).and_then(|writer| writer.allocate_all()).at(image.path())?;
        self.inner.unit().fill_flash_model();
        Ok(())
    }
}
