//! Reading QEMU's command line, and the configuration files that it names, as far as `run` needs to.

use std::ffi::OsString;
use std::io::Read;
use std::path::Path;

use crate::error::{AtPath, Result, refuse};

const MAX_CONFIG_LEN: u64 = 1 << 20;

/// An option with values, the name that a configuration file has for it, and its implied first key.
const OPTIONS: [(&str, &str, &str); 8] = [
    ("m", "memory", "size"),
    ("M", "machine", "type"),
    ("machine", "machine", "type"),
    ("smp", "smp-opts", "cpus"),
    ("object", "object", "qom-type"),
    ("device", "device", "driver"),
    ("numa", "numa", "type"),
    ("global", "global", "driver"),
];
/// Options whose value is any text, which may look like an option.
const FREE_TEXT: [&str; 3] = ["append", "name", "mem-path"];

/// One option, or one section of a file.
#[derive(Default)]
pub struct Group {
    name: String,
    values: Vec<(String, String)>,
    /// Where it stands among the arguments.
    pub at: usize,
}

impl Group {
    fn push(&mut self, key: &str, value: &str) {
        self.values.push((key.replace('_', "-"), value.into()));
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.values.iter().rfind(|(name, _)| name == key).map(|(_, value)| value.as_str())
    }

    /// For `-global`: the driver, the property and the value, in either of its forms.
    pub fn global(&self) -> Option<(String, String, &str)> {
        if let Some(property) = self.get("property") {
            return Some((
                self.get("driver")?.into(),
                property.replace('_', "-"),
                self.get("value")?,
            ));
        }
        let (key, value) = self.values.first()?;
        key.split_once('.')
            .map(|(driver, property)| (driver.into(), property.into(), value.as_str()))
    }

    fn parse(&mut self, text: &str, implied: &str) {
        if let Ok(serde_json::Value::Object(members)) = serde_json::from_str(text) {
            for (key, value) in members {
                self.push(&key, &value.as_str().map_or_else(|| value.to_string(), Into::into));
            }
            return;
        }
        // A doubled comma is one in a value, and no argument has a zero byte.
        for (index, item) in
            text.replace(",,", "\0").split(',').map(|item| item.replace('\0', ",")).enumerate()
        {
            match item.split_once('=') {
                Some((key, value)) => self.push(key, value),
                None if index == 0 => self.push(implied, &item),
                None => self.push(&item, "on"),
            }
        }
    }
}

pub fn is_on(value: &str) -> bool {
    matches!(value, "on" | "yes" | "true" | "y")
}

#[derive(Default)]
pub struct Options(Vec<Group>);

impl Options {
    pub fn parse(words: &[OsString]) -> Result<Self> {
        let (mut options, mut rest) = (Self::default(), words.iter().enumerate());
        while let Some((at, word)) = rest.next() {
            let word = word.to_string_lossy();
            let Some(name) = word.strip_prefix("--").or(word.strip_prefix('-')) else { continue };
            let mut group = Group { name: name.into(), at, ..Group::default() };
            let mut value = || rest.next().map(|(_, value)| value.clone()).unwrap_or_default();
            if let Some(&(_, name, implied)) = OPTIONS.iter().find(|option| option.0 == name) {
                group.name = name.into();
                group.parse(&value().to_string_lossy(), implied);
            } else if name == "readconfig" {
                options.read_config(value().as_ref())?;
            } else if FREE_TEXT.contains(&name) {
                value();
            }
            options.0.push(group);
        }
        Ok(options)
    }

    fn read_config(&mut self, path: &Path) -> Result<()> {
        let about = path.metadata().at(path)?;
        if !about.is_file() || about.len() > MAX_CONFIG_LEN {
            refuse!(
                "{path:?}, given to -readconfig, must be a plain file of at most 1 MiB, because both sassd and QEMU read it"
            );
        }
        let mut bytes = Vec::new();
        std::fs::File::open(path).and_then(|mut file| file.read_to_end(&mut bytes)).at(path)?;
        let first = self.0.len();
        for line in String::from_utf8_lossy(&bytes)
            .lines()
            .map(str::trim)
            .filter(|line| !line.starts_with('#'))
        {
            if let Some((heading, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']'))
            {
                let (name, id) = heading.split_once(' ').unwrap_or((heading, ""));
                let mut group = Group { name: name.into(), ..Group::default() };
                group.push("id", id.trim().trim_matches('"'));
                self.0.push(group);
            } else if let (Some((key, value)), Some(group)) =
                (line.split_once('='), self.0[first..].last_mut())
            {
                group.push(key.trim(), value.split('"').nth(1).unwrap_or(""));
            }
        }
        Ok(())
    }

    pub fn all(&self, name: &str) -> impl DoubleEndedIterator<Item = &Group> {
        self.0.iter().filter(move |group| group.name == name)
    }

    pub fn has(&self, name: &str) -> bool {
        self.all(name).next().is_some()
    }

    /// The value that counts, for an option whose repetitions are merged.
    pub fn last(&self, name: &str, key: &str) -> Option<&str> {
        self.all(name).rev().find_map(|group| group.get(key))
    }

    /// The processors that the VM starts with.
    pub fn processors(&self) -> u64 {
        let number = |key: &str| {
            let of = |group: &Group| match group.name.as_str() {
                "smp-opts" => group.get(key)?.parse::<u64>().ok(),
                "machine" => group.get(&format!("smp.{key}"))?.parse().ok(),
                _ => None,
            };
            self.0.iter().rev().find_map(of).filter(|&count| count > 0)
        };
        let levels =
            ["drawers", "books", "sockets", "dies", "clusters", "modules", "cores", "threads"];
        number("cpus")
            .or(number("maxcpus"))
            .unwrap_or_else(|| levels.into_iter().filter_map(number).fold(1, u64::saturating_mul))
    }
}
