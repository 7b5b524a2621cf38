//! Checks that no module imports from a higher layer of docs/architecture.md, and that imports form no cycle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// The top-level modules, from the highest layer to the lowest. `virtio` and `iscsi` are an exception to the order:
/// neither may import the other. A top-level module that is not listed counts as lower than all of these.
const LAYERS: [&str; 18] = [
    "cli",
    "capture",
    "server",
    "virtio",
    "iscsi",
    "shelf",
    "drive",
    "tasks",
    "commands",
    "pages",
    "unit",
    "state",
    "profile",
    "disk_formats",
    "flash",
    "image",
    "scsi",
    "guest_memory",
];

/// A module, by its path from the crate's root.
type Module = Vec<String>;

/// Adds the source of each module under `folder` to `sources`, without its tests and its comment lines.
fn read(folder: &Path, parent: &Module, sources: &mut BTreeMap<Module, String>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let module = if name == "mod" { parent.clone() } else { [&parent[..], &[name]].concat() };
        if matches!(module.last().unwrap().as_str(), "tests" | "fuzzing" | "lib" | "main") {
            continue;
        } else if path.is_dir() {
            read(&path, &module, sources);
        } else {
            let text = fs::read_to_string(&path).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
            let code: Vec<_> = code.filter(|line| !line.trim().starts_with("//")).collect();
            sources.insert(module, code.join("\n"));
        }
    }
}

/// Returns the `::` paths in `source`, split into their parts. `a::{b, c}` gives `a::b` and `a::c`.
fn paths(source: &str) -> Vec<Vec<&str>> {
    let is_in_path = |letter: char| letter.is_alphanumeric() || "_:".contains(letter);
    let mut paths = Vec::new();
    for word in source.split(|letter| !is_in_path(letter)).filter(|word| word.contains("::")) {
        let path: Vec<_> = word.split("::").filter(|part| !part.is_empty()).collect();
        let after = &source[word.as_ptr().addr() - source.as_ptr().addr() + word.len()..];
        match after.strip_prefix('{').filter(|_| word.ends_with("::")) {
            Some(list) => paths.extend(
                list.split('}')
                    .next()
                    .unwrap()
                    .split(',')
                    .filter(|name| !name.trim().is_empty())
                    .map(|name| path.iter().copied().chain(name.trim().split("::")).collect()),
            ),
            None => paths.push(path),
        }
    }
    paths
}

/// Maps each module in `src` to the other modules that its code refers to.
fn imports() -> BTreeMap<Module, BTreeSet<Module>> {
    let mut sources = BTreeMap::new();
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &Vec::new(), &mut sources);
    let resolve = |from: &Module, path: Vec<&str>| {
        let mut module = from.clone();
        for part in path {
            match part {
                "crate" => module.clear(),
                "super" => drop(module.pop()),
                name if sources.contains_key(&[&module[..], &[name.into()]].concat()) => {
                    module.push(name.into());
                }
                _ => break,
            }
        }
        (module != *from && !module.is_empty()).then_some(module)
    };
    let named =
        |from, source| paths(source).into_iter().filter_map(|path| resolve(from, path)).collect();
    sources.iter().map(|(module, source)| (module.clone(), named(module, source))).collect()
}

#[test]
fn no_layer_imports_one_above_it() {
    let depth = |module: &Module| {
        LAYERS.iter().position(|layer| *layer == module[0]).unwrap_or(LAYERS.len())
    };
    let imports = imports();
    for layer in LAYERS {
        assert!(imports.keys().any(|module| module[0] == layer), "there is no {layer}");
    }
    let edges = imports.iter().flat_map(|(from, all)| all.iter().map(move |to| (from, to)));
    let upward: Vec<_> = edges
        .filter(|(from, to)| depth(to) < depth(from) || (&*from[0], &*to[0]) == ("virtio", "iscsi"))
        .collect();
    assert!(upward.is_empty(), "{upward:?}");
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut left = imports();
    assert!(left.values().map(BTreeSet::len).sum::<usize>() > left.len());
    // Repeatedly remove a module that imports no remaining module, or that no remaining module imports. Any module
    // that is left is in a cycle, or between two cycles.
    while let Some(end) = left.iter().find_map(|(module, named)| {
        let names_none = !named.iter().any(|other| left.contains_key(other));
        (names_none || left.values().all(|named| !named.contains(module))).then(|| module.clone())
    }) {
        left.remove(&end);
    }
    let circle: Vec<_> = left.keys().map(|module| module.join("::")).collect();
    assert!(circle.is_empty(), "{circle:?}");
}
