//! Protection information (SBC-2 4.15).

pub use super::block_guard::guard;
use super::field::{low16, low32};
use super::sense;
use super::sense::Sense;

/// The bytes of protection information that follow a block.
pub const LEN: usize = 8;

/// The protection type that a medium is formatted with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(into = "u8", try_from = "u8")]
pub enum Protection {
    /// No protection information.
    #[default]
    Type0,
    /// The reference tag is the block's address.
    Type1,
    /// The 32-byte commands say what the reference tag is.
    Type2,
    /// The reference tag belongs to the application.
    Type3,
}

impl From<Protection> for u8 {
    fn from(protection: Protection) -> u8 {
        protection as u8
    }
}

impl TryFrom<u8> for Protection {
    type Error = &'static str;

    fn try_from(number: u8) -> Result<Self, Self::Error> {
        let all = [Self::Type0, Self::Type1, Self::Type2, Self::Type3];
        all.get(usize::from(number)).copied().ok_or("the protection type must be 0, 1, 2 or 3")
    }
}

/// One block's protection information.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tuple {
    pub guard: u16,
    pub application: u16,
    pub reference: u32,
}

impl Tuple {
    /// What the drive writes when it is sent none (SSD400S.B §16.51).
    pub fn generate(protection: Protection, lba: u64, guard: u16) -> Self {
        let reference = if protection == Protection::Type1 { low32(lba) } else { u32::MAX };
        Self { guard, application: u16::MAX, reference }
    }

    pub fn from_bytes(bytes: &[u8]) -> Self {
        let all = bytes.first_chunk().map_or(u64::MAX, |bytes| u64::from_be_bytes(*bytes));
        Self { guard: low16(all >> 48), application: low16(all >> 32), reference: low32(all) }
    }

    pub fn to_bytes(self) -> [u8; LEN] {
        let tags = u64::from(self.application) << 32 | u64::from(self.reference);
        (u64::from(self.guard) << 48 | tags).to_be_bytes()
    }

    /// Whether the tuple says that a block on the medium is not to be checked.
    pub fn escapes(self, protection: Protection) -> bool {
        self.application == u16::MAX
            && (protection != Protection::Type3 || self.reference == u32::MAX)
    }
}

/// A field of a tuple.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Guard,
    Application,
    Reference,
}

impl Field {
    /// The sense for a failed check of a block that the initiator sent.
    pub fn failed_in_transit(self) -> Sense {
        match self {
            Self::Guard => sense::GUARD_CHECK_FAILED,
            Self::Application => sense::APPLICATION_TAG_CHECK_FAILED,
            Self::Reference => sense::REFERENCE_TAG_CHECK_FAILED,
        }
    }

    /// The same for a block on the medium, which has its own unit error codes (SSD400S.B §19.2.8).
    pub fn failed_on_medium(self) -> Sense {
        self.failed_in_transit().unit_error(0xf529 + self as u16)
    }
}

/// What a command wants checked in each of its blocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Checks {
    pub guard: bool,
    pub application: u16,
    pub application_mask: u16,
    /// The reference tag of the command's first block.
    pub reference: Option<u32>,
    /// No application tag turns the checks of a stored block off.
    pub ignores_escape: bool,
}

impl Checks {
    /// What is left to check of a block on the medium, if anything.
    pub fn for_stored(self, tuple: Tuple, protection: Protection) -> Option<Self> {
        if !tuple.escapes(protection) {
            Some(self)
        } else if !self.ignores_escape || tuple.to_bytes() == [0xff; LEN] {
            None
        } else {
            // Under type 2, a block that was sent without a reference tag has ones there.
            let has_none = protection == Protection::Type2 && tuple.reference == u32::MAX;
            Some(Self { reference: self.reference.filter(|_| !has_none), ..self })
        }
    }

    /// The first field that is wrong in the command's block number `index`.
    pub fn failure(&self, index: u64, data: &[u8], tuple: Tuple) -> Option<Field> {
        if self.guard && guard(data) != tuple.guard {
            Some(Field::Guard)
        } else if (tuple.application ^ self.application) & self.application_mask != 0 {
            Some(Field::Application)
        } else {
            let expected = self.reference?.wrapping_add(low32(index));
            (expected != tuple.reference).then_some(Field::Reference)
        }
    }
}
