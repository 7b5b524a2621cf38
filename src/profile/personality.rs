//! The two personalities, which select how a drive behaves, and the three models of the SSD400S.B.

use serde::{Deserialize, Serialize};

use crate::flash::Geometry;

/// The smallest capacity of a drive, in bytes.
pub const MIN_CAPACITY: u64 = 1 << 20;

/// How a drive behaves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Personality {
    /// Follows the HGST Ultrastar SSD400S.B manual, including the drive's quirks.
    #[default]
    Ssd400s,
    /// Follows SPC-4, SBC-3 and SAM-5, with the features that current guests use, such as ALUA.
    Standard,
}

impl Personality {
    pub(crate) fn name(self) -> &'static str {
        ["ssd400s", "standard"][self as usize]
    }
}

/// A model of the SSD400S.B.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum Model {
    /// HUSSL4010BSS600.
    #[serde(rename = "100")]
    #[cfg_attr(feature = "cli", value(name = "100"))]
    Gb100,
    /// HUSSL4020BSS600.
    #[serde(rename = "200")]
    #[cfg_attr(feature = "cli", value(name = "200"))]
    Gb200,
    /// HUSSL4040BSS600.
    #[default]
    #[serde(rename = "400")]
    #[cfg_attr(feature = "cli", value(name = "400"))]
    Gb400,
}

impl Model {
    /// The capacity in bytes of user data (SSD400S.B §4.1).
    pub fn capacity(self) -> u64 {
        [100_030_242_816, 200_049_647_616, 400_088_457_216][self as usize]
    }

    /// The rated endurance: the bytes of random writes over the drive's life (SSD400S.B §4.5.5).
    fn rated_writes(self) -> u64 {
        [11_000, 21_600, 41_300][self as usize] * 1_000_000_000_000
    }

    /// The geometry of this model's flash, with its size and endurance scaled to `capacity` bytes.
    pub(crate) fn flash(self, capacity: u64) -> Geometry {
        let rated =
            u128::from(self.rated_writes()) * u128::from(capacity) / u128::from(self.capacity());
        Geometry::new(capacity, u64::try_from(rated).unwrap_or(u64::MAX))
    }
}
