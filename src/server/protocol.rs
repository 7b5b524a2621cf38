//! The control protocol. Each request and each response is one line with one JSON object. See docs/control.md.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::drive::{LinkAction, PowerAction};
use crate::error::{Result, refuse};
use crate::scsi::Port;
use crate::shelf::{EnclosurePart, PartChange};
use crate::state::alua::AluaState;
use crate::tasks::fault::Fault;
use crate::unit::inject::HealthSetting;

/// The longest request in bytes, including its newline.
pub const MAX_LINE_LEN: usize = 64 << 10;

/// An operation that a control client requests. Variants without fields have braces, because serde rejects unknown
/// fields only for struct variants.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case", deny_unknown_fields)]
pub enum ControlRequest {
    Status {},
    Activity {},
    Port {
        port: Port,
        action: LinkAction,
        host: Option<u8>,
    },
    Power {
        action: PowerAction,
    },
    SpinupNotify {
        enabled: bool,
    },
    ClockAdvance {
        microseconds: u64,
    },
    Set {
        settings: Vec<HealthSetting>,
        #[serde(skip_serializing_if = "Option::is_none")]
        port: Option<Port>,
    },
    BadBlockAdd {
        lba: u64,
        #[serde(default = "one_block")]
        blocks: u64,
        #[serde(default)]
        recoverable: bool,
    },
    BadBlockRemove {
        lba: u64,
        #[serde(default = "one_block")]
        blocks: u64,
    },
    Attention {
        asc: u8,
        ascq: u8,
        host: Option<u8>,
        port: Option<Port>,
    },
    FaultAdd {
        fault: Fault,
    },
    FaultList {},
    FaultRemove {
        id: u64,
    },
    FaultClear {},
    SnapshotCreate {
        name: String,
    },
    SnapshotRevert {
        name: String,
    },
    SnapshotDelete {
        name: String,
    },
    SnapshotList {},
    DriveAdd {
        image: PathBuf,
    },
    DriveRemove {},
    Alua {
        port: Port,
        state: Option<AluaState>,
        preferred: Option<bool>,
    },
    Enclosure {
        part: EnclosurePart,
        index: u8,
        change: PartChange,
    },
    Trace {},
    Stop {},
}

fn one_block() -> u64 {
    1
}

/// One line from a client: a request, and optionally the SCSI target number of the drive that it applies to.
#[derive(Debug, Serialize)]
pub struct ControlMessage {
    pub drive: Option<u8>,
    #[serde(flatten)]
    pub request: ControlRequest,
}

impl ControlMessage {
    pub fn parse(line: &[u8]) -> Result<Self> {
        let parse = || {
            let mut fields: Map<String, Value> = serde_json::from_slice(line)?;
            let drive = serde_json::from_value(fields.remove("drive").unwrap_or_default())?;
            serde_json::Result::Ok(Self { drive, request: serde_json::from_value(fields.into())? })
        };
        match parse() {
            Ok(message) => Ok(message),
            Err(error) => refuse!("bad request: {error}"),
        }
    }
}

/// Writes `value` as one line of JSON.
pub fn send(mut stream: impl Write, value: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(value)?;
    line.push(b'\n');
    stream.write_all(&line)
}

/// Writes the response to a request.
pub fn respond(stream: impl Write, result: Result<Value, impl Display>) -> io::Result<()> {
    match result {
        Ok(result) => send(stream, &json!({ "ok": true, "result": result })),
        Err(error) => send(stream, &json!({ "ok": false, "error": error.to_string() })),
    }
}
