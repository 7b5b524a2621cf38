//! What reading a profile finds besides the profile.

use crate::profile::document::Node;
use crate::profile::text::Remark;
use crate::scsi::PageCode;

#[derive(Default)]
pub struct Findings {
    /// What is odd, and served as written.
    pub warnings: Vec<Remark>,
    /// The commands that it names, and the pages that it wants the drive to make. Only those who have the
    /// tables can tell whether there are such.
    pub commands: Vec<Node>,
    pub vpd_pages: Vec<(u8, Node)>,
    pub log_pages: Vec<(PageCode, Node)>,
    /// The VPD pages whose bytes it gives.
    pub given_vpd_pages: Vec<(u8, Node)>,
}

impl Findings {
    /// The entry in which the profile gives the bytes of a VPD page.
    pub fn vpd_bytes_entry(&self, code: u8) -> Option<Node> {
        self.given_vpd_pages.iter().rfind(|(given, _)| *given == code).map(|(_, node)| node.clone())
    }

    pub fn warn(&mut self, node: &Node, words: &str) {
        self.warnings.push(node.remark(words));
    }

    pub fn warn_if(&mut self, is_odd: bool, node: &Node, words: &str) {
        self.warnings.extend(is_odd.then(|| node.remark(words)));
    }
}
