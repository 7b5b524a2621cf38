//! The pattern with which a fault rule matches the bytes of a CDB.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, refuse};
use crate::scsi::Cdb;
use crate::scsi::field::parse_hex;

/// The start of a CDB, written as `HEX` or `HEX/MASK`: `4d000d/ff003f` is LOG SENSE for page 0Dh.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct CdbPattern {
    bytes: Vec<u8>,
    mask: Vec<u8>,
}

impl CdbPattern {
    /// Compares only the bytes that both the pattern and `cdb` have.
    pub(super) fn matches(&self, cdb: &[u8]) -> bool {
        let mut bytes = self.bytes.iter().zip(&self.mask).zip(cdb);
        bytes.all(|((wanted, mask), sent)| (wanted ^ sent) & mask == 0)
    }
}

impl FromStr for CdbPattern {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (bytes, mask) = text.split_once('/').unwrap_or((text, ""));
        let (bytes, mut mask) = (parse_hex(bytes)?, parse_hex(mask)?);
        if !(1..=size_of::<Cdb>()).contains(&bytes.len()) {
            refuse!("the CDB must be 1 to 32 bytes in hex, such as 4d000d");
        } else if text.contains('/') && mask.len() != bytes.len() {
            refuse!("the mask must be as long as the CDB, as in 4d000d/ff003f");
        }
        mask.resize(bytes.len(), 0xff);
        Ok(Self { bytes, mask })
    }
}

impl fmt::Display for CdbPattern {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}", hex::encode(&self.bytes))?;
        match self.mask.iter().all(|&bits| bits == 0xff) {
            true => Ok(()),
            false => write!(out, "/{}", hex::encode(&self.mask)),
        }
    }
}

impl TryFrom<String> for CdbPattern {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<CdbPattern> for String {
    fn from(pattern: CdbPattern) -> Self {
        pattern.to_string()
    }
}
