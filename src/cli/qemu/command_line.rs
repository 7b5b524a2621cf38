//! Parses the parts of QEMU's command line that `sassd run` needs, including the files given to `-readconfig`.

use std::ffi::OsString;
use std::io::Read;
use std::path::Path;

use crate::error::{AtPath, Result, refuse};

const MAX_CONFIG_LEN: u64 = 1 << 20;

/// The options whose values are parsed. Each entry has the option's name, its section name in a configuration file,
/// and the key that is implied if the first value has no key.
const PARSED_OPTIONS: [(&str, &str, &str); 8] = [
    ("m", "memory", "size"),
    ("M", "machine", "type"),
    ("machine", "machine", "type"),
    ("smp", "smp-opts", "cpus"),
    ("object", "object", "qom-type"),
    ("device", "device", "driver"),
    ("numa", "numa", "type"),
    ("global", "global", "driver"),
];
/// Options whose value is arbitrary text. The value is skipped, because it may look like an option.
const FREE_TEXT_OPTIONS: [&str; 3] = ["append", "name", "mem-path"];

/// The keys and values of one command-line option, or of one section of a configuration file.
#[derive(Default)]
pub struct OptionGroup {
    /// The section name from `PARSED_OPTIONS`, such as `memory` for `-m`. Other options keep their own names.
    name: String,
    values: Vec<(String, String)>,
    /// The option's position among QEMU's arguments. It is 0 for a section of a configuration file.
    pub arg_index: usize,
}

impl OptionGroup {
    fn push(&mut self, key: &str, value: &str) {
        self.values.push((key.replace('_', "-"), value.into()));
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.values.iter().rfind(|(name, _)| name == key).map(|(_, value)| value.as_str())
    }

    /// Returns the driver, property and value of a `-global` option. QEMU accepts both `DRIVER.PROPERTY=VALUE` and
    /// `driver=DRIVER,property=PROPERTY,value=VALUE`.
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

    /// Parses an option's value, which is a JSON object or a list of `KEY=VALUE` separated by commas.
    fn parse(&mut self, text: &str, implied_key: &str) {
        if let Ok(serde_json::Value::Object(members)) = serde_json::from_str(text) {
            for (key, value) in members {
                self.push(&key, &value.as_str().map_or_else(|| value.to_string(), Into::into));
            }
            return;
        }
        // A doubled comma is a literal comma. NUL can stand in for it while splitting, because no argument contains
        // NUL.
        for (index, item) in
            text.replace(",,", "\0").split(',').map(|item| item.replace('\0', ",")).enumerate()
        {
            match item.split_once('=') {
                Some((key, value)) => self.push(key, value),
                None if index == 0 => self.push(implied_key, &item),
                None => self.push(&item, "on"),
            }
        }
    }
}

pub fn is_on(value: &str) -> bool {
    matches!(value, "on" | "yes" | "true" | "y")
}

/// All of QEMU's options, in the order in which they were given.
#[derive(Default)]
pub struct QemuOptions(Vec<OptionGroup>);

impl QemuOptions {
    pub fn parse(args: &[OsString]) -> Result<Self> {
        let (mut options, mut rest) = (Self::default(), args.iter().enumerate());
        while let Some((arg_index, arg)) = rest.next() {
            let arg = arg.to_string_lossy();
            let Some(name) = arg.strip_prefix("--").or(arg.strip_prefix('-')) else { continue };
            let mut group = OptionGroup { name: name.into(), arg_index, ..OptionGroup::default() };
            let mut value = || rest.next().map(|(_, value)| value.clone()).unwrap_or_default();
            if let Some(&(_, name, implied_key)) =
                PARSED_OPTIONS.iter().find(|option| option.0 == name)
            {
                group.name = name.into();
                group.parse(&value().to_string_lossy(), implied_key);
            } else if name == "readconfig" {
                options.read_config(value().as_ref())?;
            } else if FREE_TEXT_OPTIONS.contains(&name) {
                value();
            }
            options.0.push(group);
        }
        Ok(options)
    }

    fn read_config(&mut self, path: &Path) -> Result<()> {
        let metadata = path.metadata().at(path)?;
        if !metadata.is_file() || metadata.len() > MAX_CONFIG_LEN {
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
                let mut group = OptionGroup { name: name.into(), ..OptionGroup::default() };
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

    pub fn all(&self, name: &str) -> impl DoubleEndedIterator<Item = &OptionGroup> {
        self.0.iter().filter(move |group| group.name == name)
    }

    pub fn has(&self, name: &str) -> bool {
        self.all(name).next().is_some()
    }

    /// Returns the last value of `key` in the options called `name`. QEMU uses that value when it merges repeated
    /// options.
    pub fn last(&self, name: &str, key: &str) -> Option<&str> {
        self.all(name).rev().find_map(|group| group.get(key))
    }

    /// The number of vCPUs that the VM starts with.
    pub fn vcpu_count(&self) -> u64 {
        let number = |key: &str| {
            let count_in = |group: &OptionGroup| match group.name.as_str() {
                "smp-opts" => group.get(key)?.parse::<u64>().ok(),
                "machine" => group.get(&format!("smp.{key}"))?.parse().ok(),
                _ => None,
            };
            self.0.iter().rev().find_map(count_in).filter(|&count| count > 0)
        };
        let levels =
            ["drawers", "books", "sockets", "dies", "clusters", "modules", "cores", "threads"];
        number("cpus")
            .or(number("maxcpus"))
            .unwrap_or_else(|| levels.into_iter().filter_map(number).fold(1, u64::saturating_mul))
    }
}
