//! Keeping text from a file or a drive from acting on a terminal.

/// Controls, and the marks that reorder text or break its lines.
fn acts_on_terminals(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escaped(text: &str, keep: char, escape: fn(char) -> String) -> String {
    text.chars()
        .map(|letter| {
            if letter != keep && acts_on_terminals(letter) { escape(letter) } else { letter.into() }
        })
        .collect()
}

/// Text that stays text, and on one line, in a terminal.
pub fn plain(text: &str) -> String {
    escaped(text, ' ', |letter| letter.escape_default().collect())
}

/// The same for JSON or TOML in which such letters are only within double quotes.
pub fn quoted(text: &str) -> String {
    escaped(text, '\n', |letter| format!("\\u{:04x}", u32::from(letter)))
}
