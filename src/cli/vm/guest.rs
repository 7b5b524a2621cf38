//! The guest that `vm` boots: its kernel, and the drive that has its root file system.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::recipe::Recipe;
use crate::cli::create_export::with_progress;
use crate::cli::print;
use crate::drive::{CreateOptions, Drive};
use crate::error::{AtPath, Result, refuse};
use crate::image::layout::crc;

pub enum Kernel {
    /// Without a name, the distribution's own.
    Package(String),
    Built(PathBuf),
}

fn check_package(name: &str) -> Result<()> {
    let is_allowed = |letter: char| {
        letter.is_ascii_lowercase() || letter.is_ascii_digit() || "+-.:".contains(letter)
    };
    if !name.starts_with(|first: char| first.is_ascii_alphanumeric())
        || !name.chars().all(is_allowed)
    {
        refuse!("{name:?} is no name of a package");
    }
    Ok(())
}

impl Kernel {
    pub fn named(name: Option<&Path>) -> Result<Self> {
        Ok(match name.map(|path| (path, path.to_string_lossy())) {
            None => Self::Package(String::new()),
            Some((path, _)) if path.is_dir() => Self::Built(path.canonicalize().at(path)?),
            Some((path, name)) if name.contains('/') => {
                refuse!("{path:?} is no directory; a kernel is a package or a build directory")
            }
            Some((_, name)) => check_package(&name).map(|()| Self::Package(name.into()))?,
        })
    }
}

pub struct Guest {
    pub folder: PathBuf,
}

impl Guest {
    /// Builds it, unless the cache has it. Each kernel package and each set of packages has a guest of its own.
    pub fn build(recipe: &Recipe, kernel: &Kernel, packages: &[String]) -> Result<Self> {
        let mut packages: Vec<&str> = packages
            .iter()
            .flat_map(|list| list.split([' ', ',']))
            .filter(|it| !it.is_empty())
            .collect();
        packages.sort_unstable();
        packages.dedup();
        packages.iter().try_for_each(|name| check_package(name))?;
        let kernel = if let Kernel::Package(name) = kernel { name } else { "" };
        let mut name = if kernel.is_empty() { "default" } else { kernel }.to_owned();
        if !packages.is_empty() {
            name += &format!("-with-{:08x}", crc(packages.join(" ").as_bytes()));
        }
        let folder = recipe.cache.join(name);
        let arguments: Vec<OsString> = [folder.clone().into(), kernel.into()]
            .into_iter()
            .chain(packages.iter().map(Into::into))
            .collect();
        recipe.run::<&str>(
            "images/host-tools.sh",
            &[],
            "get what the guest needs on this machine",
        )?;
        recipe.run("images/build-guest.sh", &arguments, "build the guest")?;
        Ok(Self { folder })
    }

    /// Whether a drive was made before the guest was last built.
    fn is_outdated(&self, drive: &Path) -> bool {
        std::fs::read(drive.with_extension("stamp")).ok()
            != std::fs::read(self.folder.join("stamp")).ok()
    }

    fn import(&self, drive: &Path) -> Result<()> {
        let folder = tempfile::tempdir_in(&self.folder).at(&self.folder)?;
        let draft = folder.path().join("drive");
        let options =
            CreateOptions { from: Some(self.folder.join("disk.raw")), ..CreateOptions::default() };
        with_progress(|progress| {
            Drive::create_showing(&draft, &options, progress, &print::warning)
        })?;
        std::fs::rename(&draft, drive).at(drive)?;
        std::fs::copy(self.folder.join("stamp"), drive.with_extension("stamp")).map(drop).at(drive)
    }

    /// The drive as it was built, which is never to change.
    pub fn fresh_drive(&self) -> Result<PathBuf> {
        let drive = self.folder.join("fresh.sassd");
        if !drive.exists() || self.is_outdated(&drive) {
            self.import(&drive)?;
        }
        Ok(drive)
    }

    /// The drive that keeps the user's files, which a newer guest therefore does not replace.
    pub fn own_drive(&self) -> Result<PathBuf> {
        let drive = self.folder.join("drive.sassd");
        if !drive.exists() {
            self.import(&drive)?;
        } else if self.is_outdated(&drive) {
            print::warning(&format!(
                "{drive:?} holds your files and an older guest, which may lack newer features; move that file away to get the new guest"
            ));
        }
        Ok(drive)
    }
}
