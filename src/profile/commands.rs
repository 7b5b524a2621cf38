//! Which commands a drive has, by name.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Choice {
    Missing,
    Present,
    /// It also wakes the drive, as a command that uses the medium does.
    Wakes,
}

/// A name is that of a family, such as `write-same`, or of one of its forms, such as `write-same-16`.
/// The last choice that names a command counts.
#[derive(Clone, Default)]
pub struct Commands(Vec<(String, Choice)>);

impl Commands {
    pub fn choose(&mut self, name: &str, choice: Choice) {
        self.0.retain(|(other, _)| other != name);
        self.0.push((name.into(), choice));
    }

    pub fn choice(&self, family: &str, form: &str) -> Choice {
        let names_it = |name: &str| {
            name.strip_prefix(family)
                .is_some_and(|rest| rest.is_empty() || rest.strip_prefix('-') == Some(form))
        };
        self.0
            .iter()
            .rfind(|(name, _)| names_it(name))
            .map_or(Choice::Missing, |&(_, choice)| choice)
    }

    pub fn has(&self, family: &str, form: &str) -> bool {
        self.choice(family, form) != Choice::Missing
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_family_is_not_mistaken_for_another_that_starts_alike() {
        let mut commands = Commands::default();
        commands.choose("write-same", Choice::Present);
        commands.choose("write-same-16", Choice::Missing);
        commands.choose("write", Choice::Missing);
        assert!(commands.has("write-same", "10") && !commands.has("write-same", "16"));
        commands.choose("write-same", Choice::Present);
        assert!(commands.has("write-same", "16") && !commands.has("write", "10"));
    }
}
