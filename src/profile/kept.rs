//! The copy of its profile that an image keeps.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::definition::Profile;
use super::document::Node;
use super::library::build;

#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct KeptProfile {
    pub document: Arc<Node>,
    pub profile: Arc<Profile>,
}

impl TryFrom<String> for KeptProfile {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let kept = Node::parse(&text).and_then(|document| {
            Ok(Self { profile: build(&document)?.0.into(), document: document.into() })
        });
        kept.map_err(|remark| format!("in the profile, {}", remark.text))
    }
}

impl From<KeptProfile> for String {
    fn from(kept: KeptProfile) -> Self {
        kept.document.to_string()
    }
}

impl fmt::Debug for KeptProfile {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.document.to_string().fmt(out)
    }
}
