//! Makes a drive look full for the benchmark, on a host machine that has no room for the data.

use super::handle::Drive;
use crate::commands::job_context::DriveAccess;
use crate::error::{AtPath, Result};
use crate::image::Wait;

impl Drive {
    /// Gives the drive the metadata that it would have after a sequential fill and a random fill. Writes no user
    /// data.
    pub fn fill_for_benchmark(&self) -> Result<()> {
        let image = &self.inner.image;
        image.writer(Wait::Allowed).and_then(|writer| writer.allocate_all()).at(image.path())?;
        self.inner.unit().fill_flash_model();
        Ok(())
    }
}
