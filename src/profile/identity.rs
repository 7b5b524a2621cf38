//! Who a drive is. This is fixed when it is made.

use serde::{Deserialize, Serialize};

use super::personality::Personality;
use crate::flash::{Geometry, mix};
use crate::scsi::Port;

/// A model of the SSD400S.B.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[non_exhaustive]
pub enum Model {
    /// HUSSL4010BSS600.
    #[serde(rename = "100")]
    #[value(name = "100")]
    Gb100,
    /// HUSSL4020BSS600.
    #[serde(rename = "200")]
    #[value(name = "200")]
    Gb200,
    /// HUSSL4040BSS600.
    #[default]
    #[serde(rename = "400")]
    #[value(name = "400")]
    Gb400,
}

impl Model {
    /// The bytes of user data (SSD400S.B §4.1).
    pub fn capacity(self) -> u64 {
        [100_030_242_816, 200_049_647_616, 400_088_457_216][self as usize]
    }

    /// The random writes over the drive's life, in bytes (SSD400S.B §4.5.5).
    fn rated_writes(self) -> u64 {
        [11_000, 21_600, 41_300][self as usize] * 1_000_000_000_000
    }

    /// The flash of this design, cut down to `capacity` bytes.
    pub(crate) fn flash(self, capacity: u64) -> Geometry {
        let rated =
            u128::from(self.rated_writes()) * u128::from(capacity) / u128::from(self.capacity());
        Geometry::new(capacity, u64::try_from(rated).unwrap_or(u64::MAX))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Identity {
    pub personality: Personality,
    pub model: Model,
    pub vendor: String,
    pub product: String,
    pub serial: String,
    /// 512-byte blocks lie eight to a physical block.
    pub large_physical_blocks: bool,
    /// INQUIRY claims SPC-5 and SBC-4.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub claims_spc5: bool,
}

impl Identity {
    /// What the serial number decides: the addresses and the factory defects.
    pub fn seed(&self) -> u64 {
        self.serial.bytes().fold(0, |seed, letter| mix(seed, letter.into()))
    }

    /// The name of the logical unit and of the device (SSD400S.B table 17).
    pub fn name(&self) -> u64 {
        self.personality.profile().name_prefix << 24 | (self.seed() & 0x3f_ffff) << 2
    }

    /// LOGICAL BLOCKS PER PHYSICAL BLOCK EXPONENT, for blocks of this length.
    pub fn physical_exponent(&self, block_length: u16) -> u8 {
        if self.large_physical_blocks && block_length == 512 { 3 } else { 0 }
    }

    pub fn port_address(&self, port: Port) -> u64 {
        self.name() | u64::from(port.relative_id())
    }
}
