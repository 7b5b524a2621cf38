//! Protection information (PI, also called T10 DIF): the guard and the two tags that follow a block (SBC-2 4.15).

use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, transmute};

pub use super::block_guard::guard;
use super::field::low32;
use super::sense;
use super::sense::Sense;

/// The number of bytes of protection information that follow a block.
pub const LEN: usize = 8;

/// The protection type that a medium is formatted with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(into = "u8", try_from = "u8")]
pub enum ProtectionType {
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

impl From<ProtectionType> for u8 {
    fn from(protection: ProtectionType) -> u8 {
        protection as u8
    }
}

impl TryFrom<u8> for ProtectionType {
    type Error = &'static str;

    fn try_from(number: u8) -> Result<Self, Self::Error> {
        let all = [Self::Type0, Self::Type1, Self::Type2, Self::Type3];
        all.get(usize::from(number)).copied().ok_or("the protection type must be 0, 1, 2 or 3")
    }
}

/// The protection information of one block, as it is transferred and stored.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct PiBytes {
    guard: U16,
    application_tag: U16,
    reference_tag: U32,
}

/// The protection information of one block: the CRC of its data, the application tag and the reference tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PiTuple {
    pub guard: u16,
    pub application: u16,
    pub reference: u32,
}

impl PiTuple {
    /// The protection information that the drive generates if the initiator sends none (SSD400S.B §16.51).
    pub fn generate(protection: ProtectionType, lba: u64, guard: u16) -> Self {
        let reference = if protection == ProtectionType::Type1 { low32(lba) } else { u32::MAX };
        Self { guard, application: u16::MAX, reference }
    }

    /// Decodes the first [`LEN`] bytes. If there are fewer bytes, every field is all ones.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        let PiBytes { guard, application_tag, reference_tag } =
            transmute!(bytes.first_chunk().copied().unwrap_or([0xffu8; LEN]));
        Self {
            guard: guard.get(),
            application: application_tag.get(),
            reference: reference_tag.get(),
        }
    }

    pub fn to_bytes(self) -> [u8; LEN] {
        transmute!(PiBytes {
            guard: self.guard.into(),
            application_tag: self.application.into(),
            reference_tag: self.reference.into(),
        })
    }

    /// Whether the tags have the escape value, all ones, which disables the checks of a block on the medium.
    pub fn has_escape_value(self, protection: ProtectionType) -> bool {
        self.application == u16::MAX
            && (protection != ProtectionType::Type3 || self.reference == u32::MAX)
    }
}

/// A field of the protection information.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PiField {
    Guard,
    Application,
    Reference,
}

impl PiField {
    /// The sense for a failed check of a block that the initiator sent.
    pub fn transfer_error(self) -> Sense {
        match self {
            Self::Guard => sense::GUARD_CHECK_FAILED,
            Self::Application => sense::APPLICATION_TAG_CHECK_FAILED,
            Self::Reference => sense::REFERENCE_TAG_CHECK_FAILED,
        }
    }

    /// The sense for a failed check of a block on the medium, which has different unit error codes (SSD400S.B §19.2.8).
    pub fn medium_error(self) -> Sense {
        // The codes F529h to F52Bh are in the order of the variants.
        self.transfer_error().unit_error(0xf529 + self as u16)
    }
}

/// The checks of protection information that a command requests for each of its blocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct PiChecks {
    /// Whether the guard is compared with the CRC of the block's data.
    pub guard: bool,
    /// The expected application tag. Only the bits in `application_mask` are compared.
    pub application: u16,
    pub application_mask: u16,
    /// The expected reference tag of the command's first block, or `None` if reference tags are not checked.
    pub reference: Option<u32>,
    /// An application tag of FFFFh does not disable the checks of a stored block, unless all eight bytes are FFh.
    pub ignores_escape: bool,
}

impl PiChecks {
    /// The checks that apply to a block on the medium that has this tuple. `None` means that the block is not checked.
    pub fn for_stored_block(self, tuple: PiTuple, protection: ProtectionType) -> Option<Self> {
        if !tuple.has_escape_value(protection) {
            Some(self)
        } else if !self.ignores_escape || tuple.to_bytes() == [0xff; LEN] {
            None
        } else {
            // Under type 2, a block that was sent without a reference tag has FFFF_FFFFh in that field.
            let has_no_tag = protection == ProtectionType::Type2 && tuple.reference == u32::MAX;
            Some(Self { reference: self.reference.filter(|_| !has_no_tag), ..self })
        }
    }

    /// Checks one block, and returns the first field that fails. `index` counts from the command's first block.
    pub fn first_failure(&self, index: u64, data: &[u8], tuple: PiTuple) -> Option<PiField> {
        if self.guard && guard(data) != tuple.guard {
            Some(PiField::Guard)
        } else if (tuple.application ^ self.application) & self.application_mask != 0 {
            Some(PiField::Application)
        } else {
            let expected = self.reference?.wrapping_add(low32(index));
            (expected != tuple.reference).then_some(PiField::Reference)
        }
    }
}
