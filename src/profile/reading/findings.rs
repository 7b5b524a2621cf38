//! The warnings and other information that are collected while a profile is read.

use crate::profile::document::TomlNode;
use crate::profile::text::LineMessage;
use crate::scsi::PageCode;

/// The tables of commands and pages are in higher layers. So the names in `commands`, `vpd_pages` and `log_pages` are
/// not checked yet, and the caller checks them against those tables.
#[derive(Default)]
pub struct Findings {
    /// Settings that look wrong. The drive still uses them as written.
    pub warnings: Vec<LineMessage>,
    /// The entries of the document's `commands` table.
    pub commands: Vec<TomlNode>,
    /// The VPD pages that the document adds and that the drive must generate, each with its entry.
    pub vpd_pages: Vec<(u8, TomlNode)>,
    /// The log pages that the document adds and that the drive must generate, each with its entry.
    pub log_pages: Vec<(PageCode, TomlNode)>,
    /// The VPD pages whose bytes the document gives, each with its entry.
    pub given_vpd_pages: Vec<(u8, TomlNode)>,
}

impl Findings {
    /// The entry in which the document gives the bytes of a VPD page.
    pub fn vpd_bytes_entry(&self, code: u8) -> Option<TomlNode> {
        self.given_vpd_pages.iter().rfind(|(given, _)| *given == code).map(|(_, node)| node.clone())
    }

    /// Adds a warning that consists of the node's key, followed by `predicate`.
    pub fn warn(&mut self, node: &TomlNode, predicate: &str) {
        self.warnings.push(node.message(predicate));
    }

    pub fn warn_if(&mut self, condition: bool, node: &TomlNode, predicate: &str) {
        self.warnings.extend(condition.then(|| node.message(predicate)));
    }
}
