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
            let mut profile = match self.name == self.personality.name() {
                true => Profile { personality: self.personality, ..Profile::default() },
                false => Profile::clone(of_personality(self.personality)),
            };
            let applied = Node::parse(self.text)
                .and_then(|it| apply(&mut profile, &it, &mut Findings::default()));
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
    let (mut profile, mut found) =
        (Profile::clone(base_of(document)?.profile()), Findings::default());
    apply(&mut profile, document, &mut found).map(|()| (profile, found))
}
