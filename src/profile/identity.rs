//! A drive's identity: the properties that are fixed when its image is created.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::built_in::for_personality;
use super::capacity::Capacity;
use super::definition::Profile;
use super::embedded::EmbeddedProfile;
use super::personality::{Model, Personality};
use super::quirks::Quirks;
use crate::flash::stable_hash;
use crate::scsi::Port;
use crate::scsi::field::saturate8;

/// Part of the saved state, so the field names are part of the image format.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Identity {
    pub personality: Personality,
    pub model: Model,
    pub vendor: String,
    pub product: String,
    pub serial: String,
    /// With 512-byte logical blocks, the drive reports 4096-byte physical blocks.
    pub large_physical_blocks: bool,
    /// INQUIRY claims SPC-5 and SBC-4.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub claims_spc5: bool,
    /// `None` if the drive uses the built-in profile of its personality.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub profile: Option<EmbeddedProfile>,
}

impl Identity {
    pub fn profile(&self) -> &Arc<Profile> {
        self.profile
            .as_ref()
            .map_or_else(|| for_personality(self.personality), |embedded| &embedded.profile)
    }

    /// The most bytes of user data that the drive's image may need to hold.
    pub fn max_image_bytes(&self) -> u64 {
        Capacity::new(
            self.profile().capacity.unwrap_or(self.model.capacity()),
            self.profile().quirks,
        )
        .image_bytes()
    }

    /// A hash of the serial number, from which the WWN and the factory defects are derived.
    pub fn seed(&self) -> u64 {
        self.serial.bytes().fold(0, |seed, byte| stable_hash(seed, byte.into()))
    }

    /// The WWN of the SCSI target device.
    pub fn device_wwn(&self) -> u64 {
        self.wwn()
            | if self.profile().quirks.contains(Quirks::DEVICE_NAME_ENDS_IN_3) { 3 } else { 0 }
    }

    /// The WWN of the logical unit (SSD400S.B table 17). Unless the profile sets the WWN, it is the profile's 40-bit
    /// prefix, 22 bits of the seed, and two zero bits that leave room for the addresses of the ports.
    pub fn wwn(&self) -> u64 {
        let profile = self.profile();
        profile.wwn.unwrap_or_else(|| profile.name_prefix << 24 | (self.seed() & 0x3f_ffff) << 2)
    }

    /// LOGICAL BLOCKS PER PHYSICAL BLOCK EXPONENT, for blocks of this length.
    pub fn physical_exponent(&self, block_length: u16) -> u8 {
        if self.large_physical_blocks && block_length == 512 {
            return 3;
        }
        let physical = self.profile().physical_block_length.checked_ilog2().unwrap_or(0);
        saturate8(physical.saturating_sub(block_length.ilog2()).into())
    }

    /// The SAS address of a port.
    pub fn port_address(&self, port: Port) -> u64 {
        self.wwn().wrapping_add(port.relative_id().into())
    }
}
