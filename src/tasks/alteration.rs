//! What a fault does to the data that the host gets.

use serde::{Deserialize, Serialize};

use crate::scsi::Buffer;
use crate::scsi::field::size;

/// Bytes that take the place of some that the host gets. Those beyond the end of its data are left out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Patch {
    /// Where they go.
    pub offset: u64,
    /// In JSON they are hexadecimal.
    #[serde(with = "hex")]
    pub bytes: Vec<u8>,
}

pub enum DataInChange {
    Truncate(usize),
    Patch(Vec<Patch>),
}

impl DataInChange {
    /// Alters the first `len` bytes of a Data-In Buffer, and says how many are left.
    #[cold]
    pub fn apply(&self, data: &Buffer, len: usize) -> usize {
        match self {
            &Self::Truncate(max_len) => {
                // A host that overlooks the residual must not find the rest there.
                data.zero(max_len.min(len)..len);
                max_len.min(len)
            }
            Self::Patch(patches) => {
                for Patch { offset, bytes } in
                    patches.iter().filter(|patch| size(patch.offset) < len)
                {
                    data.write(size(*offset), &bytes[..bytes.len().min(len - size(*offset))]);
                }
                len
            }
        }
    }
}
