//! The report that a repair gives to the user.

use serde::Serialize;

use crate::scsi::Extent;

/// What a repair has done.
#[derive(Debug, Default, Serialize)]
pub struct RepairReport {
    /// The damage that was repaired without any loss.
    #[serde(rename = "mended")]
    pub repaired: Vec<String>,
    pub lost: Vec<DataLoss>,
    /// The names of the new snapshots that hold data whose LBAs are unknown.
    #[serde(rename = "kept")]
    pub lost_and_found: Vec<String>,
}

/// Data or metadata that a repair could not recover.
#[derive(Debug, Serialize)]
pub struct DataLoss {
    /// The affected snapshot, or `None` for the current root or the image as a whole.
    pub snapshot: Option<String>,
    pub what: String,
    /// The affected blocks, if they are known.
    pub blocks: Option<Extent>,
}

impl DataLoss {
    pub fn new(what: impl Into<String>) -> Self {
        Self { snapshot: None, what: what.into(), blocks: None }
    }

    pub fn of_blocks(blocks: Extent, what: &str) -> Self {
        let what = format!("blocks {} to {} {what}", blocks.lba, blocks.end() - 1);
        Self { blocks: Some(blocks), ..Self::new(what) }
    }
}

impl std::fmt::Display for DataLoss {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match &self.snapshot {
            Some(name) => write!(out, "lost in snapshot {name:?}: {}", self.what),
            None => write!(out, "lost: {}", self.what),
        }
    }
}
