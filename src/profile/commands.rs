//! The set of SCSI commands that a profile enables, by their names in the profile.

/// Whether a drive has a command.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CommandSupport {
    Missing,
    Present,
    /// The command is present, and it takes the drive out of a low power condition as a medium access does.
    Wakes,
}

impl CommandSupport {
    pub fn present_if(is_present: bool) -> Self {
        if is_present { Self::Present } else { Self::Missing }
    }
}

/// A list of entries, each of which names a family of commands, such as `write-same`, or one form of a family, such
/// as `write-same-16`. The last entry that matches a command decides. A command with no entry is missing.
#[derive(Clone, Default)]
pub struct CommandSet(Vec<(String, CommandSupport)>);

impl CommandSet {
    pub fn set(&mut self, name: &str, support: CommandSupport) {
        self.0.retain(|(other, _)| other != name);
        self.0.push((name.into(), support));
    }

    /// Looks up a command. `form` is empty if the family has only one form.
    pub fn support(&self, family: &str, form: &str) -> CommandSupport {
        let matches = |name: &str| {
            name.strip_prefix(family)
                .is_some_and(|rest| rest.is_empty() || rest.strip_prefix('-') == Some(form))
        };
        self.0
            .iter()
            .rfind(|(name, _)| matches(name))
            .map_or(CommandSupport::Missing, |&(_, support)| support)
    }

    pub fn has(&self, family: &str, form: &str) -> bool {
        self.support(family, form) != CommandSupport::Missing
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_family_does_not_match_another_family_with_the_same_prefix() {
        let mut commands = CommandSet::default();
        commands.set("write-same", CommandSupport::Present);
        commands.set("write-same-16", CommandSupport::Missing);
        commands.set("write", CommandSupport::Missing);
        assert!(commands.has("write-same", "10") && !commands.has("write-same", "16"));
        commands.set("write-same", CommandSupport::Present);
        assert!(commands.has("write-same", "16") && !commands.has("write", "10"));
    }
}
