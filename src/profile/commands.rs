//! The set of SCSI commands that a profile enables, by their names in the profile.

/// Whether a drive has a command.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Choice {
    Missing,
    Present,
    /// The command is present, and it takes the drive out of a low power condition as a medium access does.
    Wakes,
}

impl Choice {
    pub fn present_if(is_present: bool) -> Self {
        if is_present { Self::Present } else { Self::Missing }
    }
}

/// A list of entries, each of which names a family of commands, such as `write-same`, or one form of a family, such
/// as `write-same-16`. The last entry that matches a command decides. A command with no entry is missing.
#[derive(Clone, Default)]
pub struct CommandSet(Vec<(String, Choice)>);

impl CommandSet {
    pub fn set(&mut self, name: &str, support: Choice) {
        self.0.retain(|(other, _)| other != name);
        self.0.push((name.into(), support));
    }

    /// Looks up a command. `form` is empty if the family has only one form.
    pub fn choice(&self, family: &str, form: &str) -> Choice {
        let matches = |name: &str| {
            name.strip_prefix(family)
                .is_some_and(|rest| rest.is_empty() || rest.strip_prefix('-') == Some(form))
        };
        self.0
            .iter()
            .rfind(|(name, _)| matches(name))
            .map_or(Choice::Missing, |&(_, support)| support)
    }

    pub fn has(&self, family: &str, form: &str) -> bool {
        self.choice(family, form) != Choice::Missing
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_family_does_not_match_another_family_with_the_same_prefix() {
        let mut commands = CommandSet::default();
        commands.set("write-same", Choice::Present);
        commands.set("write-same-16", Choice::Missing);
        commands.set("write", Choice::Missing);
        assert!(commands.has("write-same", "10") && !commands.has("write-same", "16"));
        commands.set("write-same", Choice::Present);
        assert!(commands.has("write-same", "16") && !commands.has("write", "10"));
    }
}
