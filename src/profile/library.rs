//! The built-in profiles, on which all others are based.

use std::sync::{Arc, OnceLock};

use super::definition::Profile;
use super::document::{Node, unknown};
use super::personality::Personality;
use super::reading::{Findings, apply};
use super::text::Parsed;

pub struct BuiltIn {
    pub name: &'static str,
    /// Its first line says what it is.
    pub text: &'static str,
    personality: Personality,
    profile: OnceLock<Arc<Profile>>,
}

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
            let base =
                (self.name != self.personality.name()).then(|| &**of_personality(self.personality));
            let mut profile = base.cloned().unwrap_or_else(|| Profile {
                personality: self.personality,
                write_same_unmaps: [self.personality == Personality::Standard; 2],
                ..Profile::default()
            });
            let applied = Node::parse(self.text)
                .and_then(|it| apply(&mut profile, base, &it, &mut Findings::default()));
            applied.expect("the tests read each built-in profile");
            profile.into()
        })
    }
}

pub fn of_personality(personality: Personality) -> &'static Arc<Profile> {
    BUILT_IN[personality as usize].profile()
}

pub fn find(name: &str) -> Option<&'static BuiltIn> {
    BUILT_IN.iter().find(|built_in| built_in.name.eq_ignore_ascii_case(name.trim()))
}

pub fn base_of(document: &Node) -> Parsed<&'static BuiltIn> {
    let Some(base) = document.get("base") else {
        return Ok(&BUILT_IN[Personality::default() as usize]);
    };
    let name = base.text()?;
    find(name).ok_or_else(|| unknown(base.line, "base", name, BUILT_IN.iter().map(|it| it.name)))
}

/// What a document makes of its base.
pub fn build(document: &Node) -> Parsed<(Profile, Findings)> {
    let base = &**base_of(document)?.profile();
    let (mut profile, mut findings) = (base.clone(), Findings::default());
    apply(&mut profile, Some(base), document, &mut findings).map(|()| (profile, findings))
}
