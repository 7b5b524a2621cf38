//! The links in the documentation are valid, and its lists are complete.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::server::TestDir;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn pages() -> Vec<PathBuf> {
    let entries = [".", "docs", "docs/recipes"]
        .into_iter()
        .flat_map(|directory| fs::read_dir(Path::new(ROOT).join(directory)).unwrap());
    let paths = entries.map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "md")).collect()
}

/// A page without its code blocks.
fn prose(page: &Path) -> String {
    fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

/// The anchor that GitHub gives a heading.
fn anchor(heading: &str) -> String {
    let title = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    title
        .chars()
        .filter(|&character| character.is_alphanumeric() || character == '-' || character == '_')
        .collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let (mut count, mut broken) = (0, Vec::new());
    for page in pages() {
        let text = prose(&page);
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_heading = || {
                prose(&target).lines().any(|line| line.starts_with('#') && anchor(line) == wanted)
            };
            if !target.exists() || (!wanted.is_empty() && !has_heading()) {
                broken.push(format!("{}: {link}", page.display()));
            }
            count += 1;
        }
    }
    assert!(broken.is_empty() && count > 100, "{broken:#?}");
}

#[test]
fn the_readme_lists_every_page() {
    let readme = include_str!("../../README.md");
    for page in pages().iter().filter(|page| page.parent().unwrap().ends_with("docs")) {
        let link = format!("](docs/{})", page.file_name().unwrap().display());
        assert!(readme.contains(&link), "{link}");
    }
}

#[test]
fn the_page_on_quirks_lists_the_quirks_that_profiles_have() {
    let rows =
        include_str!("../../docs/quirks.md").lines().filter_map(|line| line.strip_prefix("| `"));
    let rows = rows.filter(|row| row.matches(" | ").count() >= 2);
    let documented: Vec<_> = rows.map(|row| row.split('`').next().unwrap()).collect();
    let settings: String = documented.iter().map(|name| format!("{name} = true\n")).collect();
    let dir = TestDir::new();
    fs::write(dir.path("all.toml"), format!("base = 'standard'\n[quirks]\n{settings}")).unwrap();
    dir.run_ok("create all --profile all.toml");
    let defined = include_str!("../../src/profile/quirks.rs").matches(" = 1 << ").count();
    assert_eq!(documented.len(), defined);
}
