//! The scripts that build and start the guest. They are embedded in the program, so `sassd vm` needs no source tree.

use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::error::{AtPath, Result, refuse};
use crate::image::layout::crc;

macro_rules! embed_files {
    ($($path:literal,)*) => {
        &[$(($path, include_str!(concat!("../../../", $path)))),*]
    };
}

/// The path and contents of each embedded file.
const FILES: &[(&str, &str)] = embed_files![
    "images/adopt-kernel.sh",
    "images/build-guest.sh",
    "images/host-tools.sh",
    "images/kernel.config",
    "images/step.sh",
    "images/unpack.sh",
    "images/overlay/etc/init.d/rcS",
    "images/overlay/etc/inittab",
    "images/overlay/etc/multipath.conf",
    "images/overlay/etc/profile.d/sassd.sh",
    "images/overlay/root/.bash_profile",
    "images/overlay/usr/local/bin/ctl",
    "images/overlay/usr/local/sbin/copy-modules",
    "images/overlay/usr/local/sbin/initrd-init",
    "images/overlay/usr/local/sbin/install-fence-scsi",
    "images/overlay/usr/local/sbin/install-kernel",
    "images/overlay/usr/local/sbin/install-loaders",
    "images/overlay/usr/local/sbin/join-host",
    "images/overlay/usr/local/sbin/port-named",
    "images/overlay/usr/local/sbin/run-script",
    "images/overlay/usr/local/sbin/test-agent",
    "images/overlay/usr/local/share/boot-modules",
    "qemu/launch.sh",
];

/// The embedded files, unpacked into the cache directory.
pub struct BuildScripts {
    pub cache: PathBuf,
    directory: PathBuf,
}

impl BuildScripts {
    /// Writes the files to a directory that is named after their checksum, so that two versions of sassd can run at
    /// once.
    pub fn unpack(cache: &Path) -> Result<Self> {
        let contents: String = FILES.iter().flat_map(|&(path, text)| [path, text]).collect();
        let directory = cache.join(format!("recipes/{:08x}", crc(contents.as_bytes())));
        for (path, text) in FILES
            .iter()
            .map(|(path, text)| (directory.join(path), text))
            .filter(|(path, _)| !path.exists())
        {
            let parent = path.parent().unwrap_or(&directory);
            let mut file = std::fs::create_dir_all(parent)
                .and_then(|()| tempfile::NamedTempFile::new_in(parent))
                .at(parent)?;
            let mode =
                PermissionsExt::from_mode(if text.starts_with("#!") { 0o755 } else { 0o644 });
            file.write_all(text.as_bytes())
                .and_then(|()| file.as_file().set_permissions(mode))
                .at(&path)?;
            file.persist(&path).at(&path)?;
        }
        Ok(Self { cache: cache.into(), directory })
    }

    pub fn path(&self, script: &str) -> PathBuf {
        self.directory.join(script)
    }

    /// The environment variable that gives the scripts the cache directory.
    pub fn cache_env_var(&self) -> (&str, &Path) {
        ("SASSD_BUILD", &self.cache)
    }

    /// Runs a script. If it fails, the error is only "cannot `purpose`", because the script prints the details
    /// itself. The script's stdout goes to stderr, because sassd's stdout is reserved for the guest's output.
    pub fn run<T: AsRef<OsStr>>(&self, script: &str, arguments: &[T], purpose: &str) -> Result<()> {
        let path = self.path(script);
        let mut command = Command::new(&path);
        command
            .args(arguments)
            .envs([self.cache_env_var()])
            .stdin(Stdio::null())
            .stdout(std::io::stderr());
        if !command.status().at(&path)?.success() {
            refuse!("cannot {purpose}");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_file_of_the_guest_is_embedded() {
        let root = env!("CARGO_MANIFEST_DIR");
        let found = Command::new("find")
            .current_dir(root)
            .args(["images/overlay", "-type", "f"])
            .output()
            .unwrap();
        let found = String::from_utf8(found.stdout).unwrap();
        assert!(found.lines().count() > 10);
        found.lines().for_each(|path| assert!(FILES.iter().any(|file| file.0 == path), "{path}"));
    }
}
