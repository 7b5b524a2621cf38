//! Truncates and wraps text at word boundaries. A word is never cut, because `0.25` cut to `0.2` would mislead.

use ratatui::text::{Line, Span};

pub const ELLIPSIS: &str = "…";

/// Drops the words that do not fit, and puts an ellipsis in their place.
pub fn truncate_words(mut line: Line<'static>, width: u16) -> Line<'static> {
    if line.width() <= width.into() {
        return line;
    }
    while line.width() >= width.into()
        && let Some(last) = line.spans.last_mut()
    {
        match last.content.trim_end().rfind(' ') {
            Some(space) => last.content.to_mut().truncate(space + 1),
            None => drop(line.spans.pop()),
        }
    }
    line.push_span(ELLIPSIS);
    line
}

/// Wraps text between words. The lines after the first are indented.
pub fn wrap(text: &str, width: u16) -> Vec<Line<'static>> {
    const INDENT: &str = "    ";
    let mut lines: Vec<String> = Vec::new();
    for word in text.split_inclusive(' ') {
        let fits =
            |line: &String| Span::raw(format!("{line}{}", word.trim_end())).width() <= width.into();
        match lines.last_mut() {
            Some(line) if fits(line) => line.push_str(word),
            Some(_) => lines.push(format!("{INDENT}{word}")),
            None => lines.push(word.into()),
        }
    }
    lines.iter().map(|line| truncate_words(line.trim_end().to_owned().into(), width)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn at_every_width_only_whole_words_are_shown() {
        let text = "1   --lba 1000+16 --probability 0.25 --delay 150ms";
        for width in 1..60 {
            let wrapped = wrap(text, width);
            for line in wrapped.iter().chain([&truncate_words(text.into(), width)]) {
                assert!(line.width() <= width.into(), "{line} in {width}");
                let shown = line.to_string().replace(ELLIPSIS, "");
                assert!(
                    shown
                        .split_whitespace()
                        .all(|word| text.split(' ').any(|original| original == word)),
                    "{line}"
                );
            }
            assert!(width < 20 || wrapped.iter().all(|line| !line.to_string().contains(ELLIPSIS)));
        }
    }
}
