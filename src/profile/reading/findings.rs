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
}

impl Findings {
    pub fn warn_if(&mut self, is_odd: bool, node: &Node, words: &str) {
        self.warnings.extend(is_odd.then(|| node.remark(words)));
    }
}
