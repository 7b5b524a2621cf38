//! Escapes control characters, so that untrusted text from a file or a drive cannot send commands to a terminal.

/// True for control characters, Unicode's line and paragraph separators, and its bidirectional formatting
/// characters.
fn needs_escape(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape_except(text: &str, exception: char, escape: fn(char) -> String) -> String {
    text.chars()
        .map(|character| {
            if character != exception && needs_escape(character) {
                escape(character)
            } else {
                character.into()
            }
        })
        .collect()
}

/// Escapes control characters as Rust does, for example as `\n` or `\u{1b}`. The result is one line.
pub fn escape_controls(text: &str) -> String {
    escape_except(text, ' ', |character| character.escape_default().collect())
}

/// Escapes control characters as `\uXXXX` in a JSON or TOML document, and keeps its newlines. Any other control
/// character must be inside a double-quoted string.
pub fn escape_controls_in_strings(text: &str) -> String {
    escape_except(text, '\n', |character| format!("\\u{:04x}", u32::from(character)))
}
