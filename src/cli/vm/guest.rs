//! Builds and caches the guest that `vm` boots: its kernel, and the drive with its root file system.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::build_scripts::BuildScripts;
use crate::cli::create_export::with_progress;
use crate::cli::print;
use crate::drive::{CreateOptions, Drive};
use crate::error::{AtPath, Result, refuse};
use crate::image::layout::crc;

pub enum Kernel {
    /// A Debian package. An empty name means the distribution's default kernel.
    Package(String),
    /// The directory in which the user has built a kernel.
    BuildTree(PathBuf),
}

fn check_package_name(name: &str) -> Result<()> {
    let is_allowed = |character: char| {
        character.is_ascii_lowercase() || character.is_ascii_digit() || "+-.:".contains(character)
    };
    if !name.starts_with(|first: char| first.is_ascii_alphanumeric())
        || !name.chars().all(is_allowed)
    {
        refuse!("{name:?} is no name of a package");
    }
    Ok(())
}

impl Kernel {
    /// Interprets the value of `--kernel`.
    pub fn from_option(name: Option<&Path>) -> Result<Self> {
        Ok(match name.map(|path| (path, path.to_string_lossy())) {
            None => Self::Package(String::new()),
            Some((path, _)) if path.is_dir() => Self::BuildTree(path.canonicalize().at(path)?),
            Some((path, name)) if name.contains('/') => {
                refuse!("{path:?} is no directory; a kernel is a package or a build directory")
            }
            Some((_, name)) => check_package_name(&name).map(|()| Self::Package(name.into()))?,
        })
    }
}

/// A built guest in the cache.
pub struct Guest {
    pub directory: PathBuf,
}

impl Guest {
    /// Builds the guest, unless it is already in the cache. Each combination of kernel package and extra packages
    /// has its own directory there.
    pub fn build(
        build_scripts: &BuildScripts,
        kernel: &Kernel,
        packages: &[String],
    ) -> Result<Self> {
        let mut packages: Vec<&str> = packages
            .iter()
            .flat_map(|list| list.split([' ', ',']))
            .filter(|name| !name.is_empty())
            .collect();
        packages.sort_unstable();
        packages.dedup();
        packages.iter().try_for_each(|name| check_package_name(name))?;
        let kernel = if let Kernel::Package(name) = kernel { name } else { "" };
        let mut name = if kernel.is_empty() { "default" } else { kernel }.to_owned();
        if !packages.is_empty() {
            name += &format!("-with-{:08x}", crc(packages.join(" ").as_bytes()));
        }
        let directory = build_scripts.cache.join(name);
        let arguments: Vec<OsString> = [directory.clone().into(), kernel.into()]
            .into_iter()
            .chain(packages.iter().map(Into::into))
            .collect();
        build_scripts.run::<&str>(
            "images/host-tools.sh",
            &[],
            "get what the guest needs on this machine",
        )?;
        build_scripts.run("images/build-guest.sh", &arguments, "build the guest")?;
        Ok(Self { directory })
    }

    /// True if `drive` was created from an earlier build of the guest. The file `stamp` identifies the inputs of a
    /// build, and each drive has a copy of its build's stamp beside it.
    fn is_outdated(&self, drive: &Path) -> bool {
        std::fs::read(drive.with_extension("stamp")).ok()
            != std::fs::read(self.directory.join("stamp")).ok()
    }

    /// Creates the image `drive` from the guest's raw disk, and records which build it came from.
    fn create_drive(&self, drive: &Path) -> Result<()> {
        let directory = tempfile::tempdir_in(&self.directory).at(&self.directory)?;
        let temporary_drive = directory.path().join("drive");
        let options = CreateOptions {
            from: Some(self.directory.join("disk.raw")),
            ..CreateOptions::default()
        };
        with_progress(|progress| {
            Drive::create_with_callbacks(&temporary_drive, &options, progress, &print::warning)
        })?;
        std::fs::rename(&temporary_drive, drive).at(drive)?;
        std::fs::copy(self.directory.join("stamp"), drive.with_extension("stamp"))
            .map(drop)
            .at(drive)
    }

    /// Returns the root drive for scripts. It is exactly as built, so the caller must open it as ephemeral.
    pub fn pristine_drive(&self) -> Result<PathBuf> {
        let drive = self.directory.join("fresh.sassd");
        if !drive.exists() || self.is_outdated(&drive) {
            self.create_drive(&drive)?;
        }
        Ok(drive)
    }

    /// Returns the root drive for interactive use. It holds the user's files, so a newer build does not replace it.
    pub fn persistent_drive(&self) -> Result<PathBuf> {
        let drive = self.directory.join("drive.sassd");
        if !drive.exists() {
            self.create_drive(&drive)?;
        } else if self.is_outdated(&drive) {
            print::warning(&format!(
                "{drive:?} holds your files and an older guest, which may lack newer features; move that file away to get the new guest"
            ));
        }
        Ok(drive)
    }
}
