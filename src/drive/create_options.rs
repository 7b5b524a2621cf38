//! [`CreateOptions`], and how the options and a profile combine to describe a new drive.

use std::path::PathBuf;

use super::profile_file::ProfileFile;
use crate::disk_formats::SourceFormat;
use crate::error::{Result, refuse};
use crate::image::Format;
use crate::image::layout::MAX_CAPACITY;
use crate::profile::built_in::{base_of, find};
use crate::profile::capacity::Capacity;
use crate::profile::definition::Profile;
use crate::profile::embedded::EmbeddedProfile;
use crate::profile::identity::Identity;
use crate::profile::personality::{MIN_CAPACITY, Model, Personality};
use crate::scsi::field::fits_ascii_field;
use crate::scsi::protection::ProtectionType;
use crate::scsi::responses::MAX_SERIAL_LEN;
use crate::unit::saved::SavedState;

/// The options of [`Drive::create`](crate::Drive::create). The default is the 400 GB SSD400S.B as it is sold.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CreateOptions {
    /// The model, which decides the default capacity and product name.
    pub model: Model,
    /// The capacity in bytes, rounded down to a multiple of 512. It can exceed the model's capacity only if
    /// `profile` is set.
    pub capacity: Option<u64>,
    /// The personality, which decides the drive's commands, pages and quirks.
    pub personality: Personality,
    /// The size of a logical block in bytes. The default is 512.
    pub block_size: Option<u16>,
    /// Reports physical blocks of 4096 bytes under logical blocks of 512 bytes (512e).
    pub large_physical_blocks: bool,
    /// Claims SPC-5 instead of SPC-4 in the INQUIRY data. Linux needs this to use command duration limits.
    pub claims_spc5: bool,
    /// The type of protection information (DIF) to format the drive with.
    pub protection: ProtectionType,
    /// A disk image to copy onto the drive. Its format may be raw, qcow2, VMDK, VDI, VHD or VHDX, and it may be
    /// compressed with gzip, xz, zstd or bzip2. The path may name a pipe or a block device, and `-` means stdin. All
    /// formats except raw and fixed VHD need `qemu-img` in `PATH`.
    pub from: Option<PathBuf>,
    /// The format of `from`.
    pub from_format: SourceFormat,
    /// The backing, data and extent files that `from` may refer to, or directories that contain such files.
    pub allow: Vec<PathBuf>,
    /// The serial number. The default is random.
    pub serial: Option<String>,
    /// The vendor in the INQUIRY data. The default comes from the personality.
    pub vendor: Option<String>,
    /// The product in the INQUIRY data. The default comes from the model.
    pub product: Option<String>,
    /// The revision in the INQUIRY data. The default comes from the personality.
    pub revision: Option<String>,
    /// The name of a built-in profile, or the path of a profile file. The profile supplies the value of each option
    /// that is left at its default. Warnings about the profile go to the `log` crate.
    pub profile: Option<PathBuf>,
    /// Do not wait until the new image is on the host machine's disk.
    pub no_sync: bool,
    /// The profile keys whose options the user gave explicitly. Such an option wins even if it has its default
    /// value.
    pub(crate) explicit_keys: Vec<&'static str>,
}

/// Everything that is needed to write the image of a new drive.
pub(super) struct DriveSpec {
    pub capacity: Capacity,
    pub format: Format,
    pub state: SavedState,
    pub warnings: Vec<String>,
}

impl CreateOptions {
    /// Chooses between an option and the profile's value for `key`. The option wins if the user has set it.
    fn choose<T: Default + PartialEq>(&self, key: &str, option: T, profile: T) -> T {
        if option != T::default() || self.explicit_keys.contains(&key) { option } else { profile }
    }

    fn profile_file(&self) -> Result<ProfileFile> {
        let Some(path) = &self.profile else {
            return Ok(ProfileFile::based_on(self.personality.name()));
        };
        let mut file = ProfileFile::open(path)?;
        let base = base_of(&file.document)
            .map_err(|message| message.into_error(path))?
            .profile()
            .personality;
        if self.choose("base", self.personality, base) != base {
            file.document.set("base", self.personality.name());
        }
        Ok(file)
    }

    /// Returns the nominal capacity in bytes and the block format. Fails if the profile cannot support the options.
    fn capacity_and_format(&self, profile: &Profile, model: Model) -> Result<(u64, Format)> {
        let max_capacity = if self.profile.is_some() {
            Capacity::from_image_bytes(MAX_CAPACITY, profile.quirks).bytes
        } else {
            model.capacity()
        };
        let capacity = self.capacity.or(self.choose(
            "model",
            (self.model != Model::default()).then_some(model.capacity()),
            profile.capacity,
        ));
        let capacity = capacity.unwrap_or(model.capacity());
        let format = Format {
            block_length: self.block_size.unwrap_or(profile.block_length),
            protection: self.choose("protection", self.protection, profile.protection),
        };
        let name = match &self.profile {
            Some(path) => format!("profile {path:?}"),
            None => format!("personality {}", self.personality.name()),
        };
        if !(MIN_CAPACITY..=max_capacity).contains(&capacity) {
            let (subject, hint) = if self.profile.is_some() {
                ("a drive", "")
            } else {
                ("this model", "; for a larger drive, add a profile, as in --profile standard")
            };
            refuse!(
                "the capacity of {subject} must be from 1 MiB to {max_capacity} bytes, not {capacity} bytes{}",
                if capacity > max_capacity { hint } else { "" }
            );
        } else if !profile.block_lengths.contains(&format.block_length) {
            refuse!(
                "{name} supports the block sizes {:?}, not {}; for other sizes, use --personality standard, or set block-sizes in a profile",
                profile.block_lengths,
                format.block_length
            );
        } else if !profile.supports_protection_type(format.protection) {
            refuse!(
                "{name} does not support protection type {}; --personality standard supports types 1 to 3",
                format.protection as u8
            );
        } else if self.large_physical_blocks && !profile.block_lengths.contains(&4096) {
            refuse!(
                "{name} does not support 4096-byte physical blocks; use --personality standard, or add 4096 to block-sizes in the profile"
            );
        } else if self.claims_spc5
            && (profile.version_descriptors.is_empty() || profile.inquiry.is_some())
        {
            refuse!(
                "{name} cannot claim SPC-5; use --personality standard, and no profile that sets inquiry"
            );
        }
        Ok((self.capacity.map_or(capacity, |given| given / 512 * 512), format))
    }

    /// The vendor, the product, the revision and the serial number.
    fn inquiry_strings(&self, profile: &Profile, model: Model) -> Result<[String; 4]> {
        let text = |field_name: &str, given: &Option<String>, default: &str, len: usize| match given
        {
            Some(text) if !fits_ascii_field(text, len) => {
                refuse!(
                    "the {field_name} must be 1 to {len} printable ASCII characters, not {text:?}"
                )
            }
            given => Ok(given.as_deref().unwrap_or(default).to_owned()),
        };
        let random_serial: String =
            (0..8).map(|_| fastrand::digit(36).to_ascii_uppercase()).collect();
        let max_serial_len = if self.profile.is_some() { MAX_SERIAL_LEN } else { 8 };
        Ok([
            text("vendor", &self.vendor, &profile.vendor, 8)?,
            text("product", &self.product, &profile.products[model as usize], 16)?,
            text("revision", &self.revision, &profile.revision, 4)?,
            text(
                "serial number",
                &self.serial,
                profile.serial.as_ref().unwrap_or(&random_serial),
                max_serial_len,
            )?,
        ])
    }

    /// Makes the copy of the profile that the image stores. It omits the entries that options have overridden,
    /// because the drive would otherwise still report them.
    fn profile_to_embed(
        &self,
        ProfileFile { mut document, .. }: ProfileFile,
        capacity: u64,
    ) -> Result<EmbeddedProfile> {
        let physical_key = "physical-block-size";
        let sets_physical =
            self.large_physical_blocks || self.explicit_keys.contains(&physical_key);
        document.remove(|entry| {
            entry.key == "blocks"
                || sets_physical && [physical_key, "lowest-aligned-lba"].contains(&&*entry.key)
        });
        document.set("capacity", capacity);
        // Fixed bytes for the Unit Serial Number page (80h) would hide the serial number that the user has given.
        if self.serial.is_some() && document.get("vpd").is_some() {
            document.entry("vpd").remove(|page| {
                page.flag().is_err()
                    && page.key.trim_start_matches("0x").trim_end_matches('h') == "80"
            });
        }
        document.to_string().try_into().map_err(crate::Error::Refused)
    }

    pub(super) fn to_spec(&self) -> Result<DriveSpec> {
        self.to_spec_with_profile(self.profile_file()?)
    }

    pub(super) fn to_spec_with_profile(&self, file: ProfileFile) -> Result<DriveSpec> {
        let (profile, warnings) = file.build()?;
        let model = self.choose("model", self.model, profile.model);
        let (capacity, format) = self.capacity_and_format(&profile, model)?;
        let [vendor, product, revision, serial] = self.inquiry_strings(&profile, model)?;
        // The built-in profile of a personality need not be embedded, because the image records the personality.
        let is_personality = file
            .path
            .to_str()
            .and_then(find)
            .is_some_and(|built_in| built_in.name == profile.personality.name());
        let identity = Identity {
            personality: profile.personality,
            model,
            vendor,
            product,
            serial,
            large_physical_blocks: self.large_physical_blocks,
            claims_spc5: self.choose("spc", self.claims_spc5, profile.claims_spc5),
            profile: (!is_personality || capacity > model.capacity())
                .then(|| self.profile_to_embed(file, capacity))
                .transpose()?,
        };
        Ok(DriveSpec {
            capacity: Capacity::new(capacity, profile.quirks),
            format,
            state: SavedState::new(identity, revision, format.block_length),
            warnings,
        })
    }
}
