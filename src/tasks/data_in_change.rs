//! The changes that the patch and truncate faults make to the data that an initiator receives.

use serde::{Deserialize, Serialize};

use crate::scsi::Buffer;
use crate::scsi::field::to_usize;

/// Bytes that replace some of the data that the initiator receives. A patch never makes the data longer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DataPatch {
    /// The offset in the data of the first byte to replace.
    pub offset: u64,
    /// The new bytes. In JSON they are a hexadecimal string.
    #[serde(with = "hex")]
    pub bytes: Vec<u8>,
}

pub enum DataInChange {
    /// Keeps at most this many bytes.
    Truncate(usize),
    Patch(Vec<DataPatch>),
}

impl DataInChange {
    /// Changes the first `len` bytes of a Data-In Buffer, and returns the new length of the data.
    #[cold]
    pub fn apply(&self, data: &Buffer, len: usize) -> usize {
        match self {
            &Self::Truncate(max_len) => {
                // An initiator that ignores the residual must not find the rest of the data in its buffer.
                data.zero(max_len.min(len)..len);
                max_len.min(len)
            }
            Self::Patch(patches) => {
                for DataPatch { offset, bytes } in
                    patches.iter().filter(|patch| to_usize(patch.offset) < len)
                {
                    data.write(
                        to_usize(*offset),
                        &bytes[..bytes.len().min(len - to_usize(*offset))],
                    );
                }
                len
            }
        }
    }
}
