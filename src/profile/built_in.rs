//! The built-in profiles, and the building of a custom profile on top of a built-in base.

use std::sync::{Arc, OnceLock};

use super::definition::Profile;
use super::document::{TomlNode, unknown_name};
use super::personality::Personality;
use super::reading::{Findings, apply};
use super::text::LineResult;

/// A built-in profile. Its text is parsed on first use.
pub struct BuiltIn {
    pub name: &'static str,
    /// The TOML source. The first line is a comment, which `sassd profile list` shows as the summary.
    pub text: &'static str,
    personality: Personality,
    profile: OnceLock<Arc<Profile>>,
}

/// Each personality has its own profile, with the same name. These come first, in the order of [`Personality`], so
/// that a personality is an index into this array.
pub static BUILT_IN: [BuiltIn; 3] = [
    BuiltIn::new("ssd400s", include_str!("built_in/ssd400s.toml"), Personality::Ssd400s),
    BuiltIn::new("standard", include_str!("built_in/standard.toml"), Personality::Standard),
    BuiltIn::new(
        "ssd400s-field",
        include_str!("built_in/ssd400s-field.toml"),
        Personality::Ssd400s,
    ),
];

impl BuiltIn {
    const fn new(name: &'static str, text: &'static str, personality: Personality) -> Self {
        Self { name, text, personality, profile: OnceLock::new() }
    }

    pub fn profile(&self) -> &Arc<Profile> {
        self.profile.get_or_init(|| {
            // A personality's own profile has no base. Any other built-in profile is based on its personality's.
            let base = (self.name != self.personality.name())
                .then(|| &**for_personality(self.personality));
            let mut profile = base.cloned().unwrap_or_else(|| Profile {
                personality: self.personality,
                write_same_unmaps: [self.personality == Personality::Standard; 2],
                ..Profile::default()
            });
            let applied = TomlNode::parse(self.text).and_then(|document| {
                apply(&mut profile, base, &document, &mut Findings::default())
            });
            applied.expect("the tests read each built-in profile");
            profile.into()
        })
    }
}

pub fn for_personality(personality: Personality) -> &'static Arc<Profile> {
    BUILT_IN[personality as usize].profile()
}

pub fn find(name: &str) -> Option<&'static BuiltIn> {
    BUILT_IN.iter().find(|built_in| built_in.name.eq_ignore_ascii_case(name.trim()))
}

/// The built-in profile that a document's `base` key names. Without that key, the default personality's profile.
pub fn base_of(document: &TomlNode) -> LineResult<&'static BuiltIn> {
    let Some(base) = document.get("base") else {
        return Ok(&BUILT_IN[Personality::default() as usize]);
    };
    let name = base.text()?;
    find(name).ok_or_else(|| {
        unknown_name(base.line, "base", name, BUILT_IN.iter().map(|built_in| built_in.name))
    })
}

/// Builds a profile by applying a document to a copy of its base.
pub fn build(document: &TomlNode) -> LineResult<(Profile, Findings)> {
    let base = &**base_of(document)?.profile();
    let (mut profile, mut findings) = (base.clone(), Findings::default());
    apply(&mut profile, Some(base), document, &mut findings).map(|()| (profile, findings))
}
