//! The copy of a custom profile that is embedded in an image, so that the drive does not depend on the profile file.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::built_in::build;
use super::definition::Profile;
use super::document::TomlNode;

/// A profile together with the document that it was built from. It is serialised as the text of the document.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct EmbeddedProfile {
    pub document: Arc<TomlNode>,
    pub profile: Arc<Profile>,
}

impl TryFrom<String> for EmbeddedProfile {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let embedded = TomlNode::parse(&text).and_then(|document| {
            Ok(Self { profile: build(&document)?.0.into(), document: document.into() })
        });
        embedded.map_err(|error| format!("in the profile, {}", error.text))
    }
}

impl From<EmbeddedProfile> for String {
    fn from(embedded: EmbeddedProfile) -> Self {
        embedded.document.to_string()
    }
}

impl fmt::Debug for EmbeddedProfile {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.document.to_string().fmt(out)
    }
}
