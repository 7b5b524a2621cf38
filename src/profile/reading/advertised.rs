//! Keeps a drive's behaviour consistent with the features that its given INQUIRY data and VPD pages advertise.
//! "Given" means that the profile contains the bytes in hex.
//!
//! The drive gets the features that the given bytes advertise. If another key overrides a feature, or if sassd cannot
//! emulate the feature, the profile gets a warning. Bytes that are inherited from the base profile get no warning:
//! they are patched to match the keys.

use std::ops::RangeInclusive;

use super::features::set_alua;
use super::findings::Findings;
use crate::profile::commands::CommandSupport;
use crate::profile::definition::{PageSource, Profile, Unsupported};
use crate::profile::document::TomlNode;
use crate::scsi::Port;
use crate::scsi::field::{get, put};
use crate::scsi::mode_pages::{io_hints, provisioning};
use crate::scsi::protection::ProtectionType::{self, Type0, Type1, Type2, Type3};
use crate::scsi::responses::split_descriptors;
use crate::scsi::wire::inquiry::StandardInquiry;
use crate::scsi::wire::sense::FixedSense;
use crate::scsi::wire::vpd::{
    self, BlockDeviceCharacteristics, BlockLimits, BlockLimitsExtension, DesignatorHeader,
    ExtendedInquiry, LogicalBlockProvisioning, ModePagePolicy, PortDesignator,
};
use crate::scsi::wire::{byte_range, read_padded};

/// A field of the INQUIRY data or of a VPD page that is nonzero if the drive has a certain feature.
struct FeatureField {
    /// The field's name in warnings.
    name: &'static str,
    bytes: RangeInclusive<usize>,
    /// The field's bits within `bytes`, which are read as one big-endian number.
    mask: u64,
    has_feature: fn(&Profile) -> bool,
    /// Turns the feature on or off. If this is `None`, a zero field is never a contradiction.
    set_feature: Option<fn(&mut Profile, bool)>,
}

impl FeatureField {
    /// A field for a feature that sassd never has. [`Self::requires`] and [`Self::controls`] change that.
    const fn new(name: &'static str, bytes: RangeInclusive<usize>, mask: u64) -> Self {
        Self { name, bytes, mask, has_feature: |_| false, set_feature: None }
    }

    /// The field may be nonzero only if `has_feature` is true, but the field does not turn the feature on or off.
    const fn requires(mut self, has_feature: fn(&Profile) -> bool) -> Self {
        self.has_feature = has_feature;
        self
    }

    /// The field turns the feature on or off.
    const fn controls(mut self, has: fn(&Profile) -> bool, set: fn(&mut Profile, bool)) -> Self {
        (self.has_feature, self.set_feature) = (has, Some(set));
        self
    }

    /// Whether the field is nonzero in the bytes that `profile` gives for `page`. `None` if it gives no bytes.
    fn is_set(&self, page: Option<u8>, profile: &Profile) -> Option<bool> {
        let bytes =
            page.map_or_else(|| profile.inquiry.clone(), |code| profile.given_vpd_page(code))?;
        Some(get(&bytes, self.bytes.clone()) & self.mask != 0)
    }

    /// Sets the field to 1 or 0 in the bytes given for a VPD page.
    fn patch(&self, profile: &mut Profile, code: u8, is_set: bool) {
        let value = u64::from(is_set) << self.mask.trailing_zeros();
        patch_page(profile, code, self.bytes.clone(), self.mask, value);
    }
}

/// Makes a [`FeatureField`] from a whole field of a wire struct, or from the bits that the struct's constants select.
macro_rules! field {
    ($name:expr, $struct:ident.$field:ident) => {
        FeatureField::new($name, byte_range!($struct, $field), u64::MAX)
    };
    ($name:expr, $struct:ident.$field:ident, $($mask:ident)|+) => {
        FeatureField::new($name, byte_range!($struct, $field), ($($struct::$mask)|+) as u64)
    };
}

/// Makes a field control whether the drive has a family of commands. `$form` is the form that is looked up to see
/// whether the drive has the family.
macro_rules! command {
    ($field:expr, $family:literal, $form:literal) => {
        $field.controls(
            |profile| profile.commands.has($family, $form),
            |profile, on| profile.commands.set($family, CommandSupport::present_if(on)),
        )
    };
}

/// A bit of VPD page 86h that controls a flag of [`Unsupported`]. The drive has the feature if `$condition` is true
/// and the flag is not set.
macro_rules! support_bit {
    ($field:ident, $bit:ident, $flag:ident, $condition:expr) => {
        field!(stringify!($bit), ExtendedInquiry.$field, $bit).controls(
            |profile| $condition(profile) && !profile.unsupported.contains(Unsupported::$flag),
            |profile, on| profile.unsupported.set(Unsupported::$flag, !on),
        )
    };
}

fn supports_protection(profile: &Profile) -> bool {
    profile.highest_protection != Type0
}

fn always(_: &Profile) -> bool {
    true
}

/// The feature fields of each VPD page. The page `None` is the standard INQUIRY data.
#[rustfmt::skip]
const FEATURE_FIELDS: [(Option<u8>, &[FeatureField]); 6] = [
    (None, &[
        field!("NORMACA", StandardInquiry.format_flags, NORMACA)
            .controls(|profile| profile.has_aca, |profile, on| profile.has_aca = on),
        field!("TPGS", StandardInquiry.feature_flags, TPGS_EXPLICIT | TPGS_IMPLICIT)
            .controls(|profile| profile.alua, set_alua),
        command!(
            field!("explicit ALUA in TPGS", StandardInquiry.feature_flags, TPGS_EXPLICIT),
            "set-target-port-groups", ""
        ),
        command!(field!("3PC", StandardInquiry.feature_flags, THIRD_PARTY_COPY), "extended-copy", "lid1"),
        field!("PROTECT", StandardInquiry.feature_flags, PROTECT)
            .controls(supports_protection, |profile, on| if !on { profile.highest_protection = Type0 }),
        field!("SCCS or ACC", StandardInquiry.feature_flags, SCCS | ACC),
        field!("ENCSERV", StandardInquiry.port_flags, ENCSERV),
    ]),
    (Some(vpd::EXTENDED_INQUIRY), &[
        support_bit!(protection_flags, GRD_CHK, GUARD_CHECK, supports_protection),
        support_bit!(protection_flags, APP_CHK, APPLICATION_TAG_CHECK, supports_protection),
        support_bit!(protection_flags, REF_CHK, REFERENCE_TAG_CHECK, supports_protection),
        field!("PRIOR_SUP", ExtendedInquiry.task_flags, PRIOR_SUP),
        support_bit!(task_flags, HEADSUP, HEAD_OF_QUEUE, always),
        support_bit!(task_flags, ORDSUP, ORDERED, always),
        field!("SIMPSUP", ExtendedInquiry.task_flags, SIMPSUP).controls(always, |_, _| ()),
        support_bit!(write_flags, WU_SUP, WR_UNCOR, Profile::has_write_long),
        support_bit!(write_flags, CRD_SUP, COR_DIS, Profile::has_write_long),
        field!("V_SUP", ExtendedInquiry.write_flags, V_SUP)
            .controls(|profile| profile.volatile_cache, |profile, on| profile.volatile_cache = on),
        field!("P_I_I_SUP", ExtendedInquiry.interval_flags, P_I_I_SUP),
        field!("R_SUP", ExtendedInquiry.referral_flags, R_SUP),
        field!("POA_SUP or HRA_SUP", ExtendedInquiry.activation_flags, POA_SUP | HRA_SUP)
            .requires(Profile::has_microcode_activation_events),
    ]),
    (Some(vpd::BLOCK_LIMITS), &[
        command!(
            field!("MAXIMUM COMPARE AND WRITE LENGTH", BlockLimits.max_compare_and_write_len),
            "compare-and-write", ""
        ),
        command!(field!("MAXIMUM UNMAP LBA COUNT", BlockLimits.max_unmap_lba_count), "unmap", ""),
        command!(field!("MAXIMUM UNMAP BLOCK DESCRIPTOR COUNT", BlockLimits.max_unmap_descriptors), "unmap", ""),
        command!(field!("MAXIMUM ATOMIC TRANSFER LENGTH", BlockLimits.max_atomic_len), "write-atomic", "16"),
    ]),
    (Some(vpd::BLOCK_DEVICE_CHARACTERISTICS), &[
        field!(
            "WABEREQ or WACEREQ to fail reads",
            BlockDeviceCharacteristics.sanitize_and_form_factor, WABEREQ_FAILS_READS | WACEREQ_FAILS_READS
        ),
        field!("ZONED or BOCS", BlockDeviceCharacteristics.flags, ZONED_HOST_AWARE | BOCS),
    ]),
    (Some(vpd::LOGICAL_BLOCK_PROVISIONING), &[
        command!(field!("LBPU", LogicalBlockProvisioning.flags, LBPU), "unmap", ""),
        field!("LBPWS", LogicalBlockProvisioning.flags, LBPWS).controls(
            |profile| profile.thin && profile.deallocating_commands()[1],
            |profile, on| profile.write_same_unmaps[0] = on,
        ),
        field!("LBPWS10", LogicalBlockProvisioning.flags, LBPWS10).controls(
            |profile| profile.thin && profile.deallocating_commands()[2],
            |profile, on| profile.write_same_unmaps[1] = on,
        ),
        field!("LBPRZ", LogicalBlockProvisioning.flags, LBPRZ_ZEROS).controls(
            |profile| profile.thin && profile.unmapped_reads_zeros,
            |profile, on| profile.unmapped_reads_zeros = on,
        ),
        field!("ANC_SUP", LogicalBlockProvisioning.flags, ANC_SUP),
        field!("PROVISIONING TYPE", LogicalBlockProvisioning.provisioning_type, PROVISIONING_TYPE)
            .requires(|profile| profile.thin),
    ]),
    (Some(vpd::BLOCK_LIMITS_EXTENSION), &[
        field!("RSCS", BlockLimitsExtension.flags, RSCS)
            .requires(|profile| profile.commands.has("get-stream-status", "") && profile.has_mode_page(io_hints::PAGE)),
        command!(field!("MAXIMUM NUMBER OF STREAMS", BlockLimitsExtension.max_streams), "get-stream-status", ""),
    ]),
];

fn feature_fields() -> impl Iterator<Item = (Option<u8>, &'static FeatureField)> {
    FEATURE_FIELDS
        .into_iter()
        .flat_map(|(page, fields)| fields.iter().map(move |field| (page, field)))
}

/// The protection types for each value of the SPT field of VPD page 86h. The value 110b names no types.
const SPT_TYPES: [&[ProtectionType]; 8] = [
    &[Type1],
    &[Type1, Type2],
    &[Type2],
    &[Type1, Type3],
    &[Type3],
    &[Type2, Type3],
    &[],
    &[Type1, Type2, Type3],
];

/// The protection types in the bytes given for VPD page 86h, if the drive supports protection information at all.
fn advertised_protection_types(profile: &Profile) -> Option<&'static [ProtectionType]> {
    let page = profile.given_vpd_page(vpd::EXTENDED_INQUIRY)?;
    let flags = page.get(std::mem::offset_of!(ExtendedInquiry, protection_flags))?;
    let types =
        SPT_TYPES[usize::from((flags & ExtendedInquiry::SPT) >> ExtendedInquiry::SPT_SHIFT)];
    (supports_protection(profile) && !types.is_empty()).then_some(types)
}

/// Turns features on and off as the given bytes say, wherever those bytes differ from the bytes of the base profile.
pub fn adopt_features(profile: &mut Profile, base: &Profile) {
    for (page, field) in feature_fields() {
        if let Some(set_feature) = field.set_feature
            && let Some(is_set) = field.is_set(page, profile)
            && Some(is_set) != field.is_set(page, base)
        {
            set_feature(profile, is_set);
        }
    }
    if let Some(types) = advertised_protection_types(profile) {
        // `highest_protection` is never lowered here, so that an image that was formatted with any type still opens.
        profile.highest_protection = Type3;
        for protection in [Type1, Type2, Type3] {
            profile.unsupported.set(Unsupported::of_type(protection), !types.contains(&protection));
        }
    }
}

/// Replaces the bits of `mask` in the bytes given for a VPD page. Both ports get the patched page of port A.
fn patch_page(profile: &mut Profile, code: u8, bytes: RangeInclusive<usize>, mask: u64, bits: u64) {
    let Some(mut page) = profile.given_vpd_page(code) else { return };
    let value = get(&page, bytes.clone()) & !mask | bits;
    put(&mut page, bytes, value);
    profile.vpd_pages.insert(code, PageSource::Given([page.clone(), page]));
}

/// Compares the given bytes with the drive's features, after all keys have been read. A mismatch gets a warning if the
/// document gives the bytes, and is patched if the bytes are a VPD page of the base profile.
pub fn reconcile(
    profile: &mut Profile,
    base: &Profile,
    document: &TomlNode,
    findings: &mut Findings,
) {
    for (page, field) in feature_fields() {
        let Some(is_set) = field.is_set(page, profile) else { continue };
        let has_feature = (field.has_feature)(profile);
        // Some pages of the SSD400S.B manual are themselves inaccurate, so a mismatch that the base has too is allowed.
        let is_as_in_base =
            field.is_set(page, base) == Some(is_set) && (field.has_feature)(base) == has_feature;
        if is_set == has_feature || is_as_in_base || (has_feature && field.set_feature.is_none()) {
            continue;
        }
        let entry =
            page.map_or(document.get("inquiry").cloned(), |code| findings.vpd_bytes_entry(code));
        if let Some(entry) = entry {
            let (sets, has) = if is_set { ("sets", "lacks") } else { ("clears", "has") };
            findings
                .warn(&entry, &format!("{sets} {}, but the drive {has} that ability", field.name));
        } else if let Some(code) = page {
            field.patch(profile, code, has_feature);
        }
    }
    reconcile_protection_types(profile, findings);
    for (code, entry) in findings.given_vpd_pages.clone() {
        if let Some(warning) = other_contradiction(profile, code) {
            findings.warn(&entry, warning);
        }
    }
}

fn reconcile_protection_types(profile: &mut Profile, findings: &mut Findings) {
    let supported: Vec<_> = [Type1, Type2, Type3]
        .into_iter()
        .filter(|&protection| profile.supports_protection_type(protection))
        .collect();
    if advertised_protection_types(profile).is_none_or(|advertised| advertised == supported) {
        return;
    }
    if let Some(entry) = findings.vpd_bytes_entry(vpd::EXTENDED_INQUIRY) {
        return findings.warn(&entry, "has other protection types in SPT than the drive supports");
    }
    let spt = SPT_TYPES.iter().position(|&types| types == supported).unwrap_or(0) as u64;
    patch_page(
        profile,
        vpd::EXTENDED_INQUIRY,
        byte_range!(ExtendedInquiry, protection_flags),
        ExtendedInquiry::SPT.into(),
        spt << ExtendedInquiry::SPT_SHIFT,
    );
}

/// Whether the bytes given for VPD page 83h put a port in the target port group that ALUA uses for that port.
fn has_port_group_designator(source: &PageSource, port: Port) -> bool {
    let page = source.given(port).unwrap_or_default();
    split_descriptors(vpd::body(&page)).filter_map(vpd::split_designator).any(
        |(header, designator)| {
            header.kind() == DesignatorHeader::TARGET_PORT | DesignatorHeader::TARGET_PORT_GROUP
                && read_padded::<PortDesignator>(designator).id == u16::from(port.relative_id())
        },
    )
}

/// The warning for a given VPD page that contradicts the drive in a way that [`FEATURE_FIELDS`] does not cover.
fn other_contradiction(profile: &Profile, code: u8) -> Option<&'static str> {
    let source = profile.vpd_pages.get(&code)?;
    let page = source.given(Port::A)?;
    let body = vpd::body(&page);
    let differs_between_ports = source.given(Port::B)? != page;
    match code {
        vpd::SUPPORTED_PAGES
        | vpd::EXTENDED_INQUIRY
        | vpd::THIRD_PARTY_COPY
        | vpd::BLOCK_LIMITS
        | vpd::LOGICAL_BLOCK_PROVISIONING
        | vpd::BLOCK_LIMITS_EXTENSION
            if differs_between_ports =>
        {
            Some("differs between the ports, and the drive follows the bytes of port A")
        }
        vpd::SUPPORTED_PAGES if !body.iter().eq(profile.vpd_pages.keys()) => {
            Some("does not list exactly the pages that the drive has")
        }
        vpd::DEVICE_IDENTIFICATION if profile.alua => {
            let has_groups =
                Port::BOTH.into_iter().all(|port| has_port_group_designator(source, port));
            (!has_groups).then_some(
                "lacks the target port groups that ALUA needs: group 1 on port A, and group 2 on port B",
            )
        }
        vpd::EXTENDED_INQUIRY => {
            let max_len = read_padded::<ExtendedInquiry>(&page).max_sense_length;
            (1..size_of::<FixedSense>()).contains(&max_len.into()).then_some(
                "has a maximum sense data length below the 32 bytes that the drive sends",
            )
        }
        vpd::MODE_PAGE_POLICY => body
            .chunks(size_of::<ModePagePolicy>())
            .map(read_padded::<ModePagePolicy>)
            .any(|descriptor| descriptor.policy & ModePagePolicy::POLICY != ModePagePolicy::SHARED)
            .then_some("says that a mode page is not shared, but all the drive's mode pages are"),
        vpd::BLOCK_LIMITS => atomic_limits_contradiction(profile),
        vpd::LOGICAL_BLOCK_PROVISIONING => provisioning_contradiction(profile, &read_padded(&page)),
        vpd::ZONED_CHARACTERISTICS if !body.is_empty() => {
            Some("describes a zoned drive, which sassd cannot emulate")
        }
        _ => None,
    }
}

fn atomic_limits_contradiction(profile: &Profile) -> Option<&'static str> {
    let limits = profile.limits;
    let supported = limits.for_block_length(profile.block_length);
    let lengths = [limits.atomic, limits.atomic_with_boundary, limits.atomic_boundary];
    if !lengths.iter().all(|blocks| blocks.is_multiple_of(limits.atomic_granularity.max(1))) {
        Some("has an atomic length that is not a multiple of its atomic granularity")
    } else if limits.atomic > supported.atomic || limits.atomic_boundary > supported.atomic_boundary
    {
        Some("advertises longer atomic writes than sassd supports")
    } else {
        None
    }
}

fn provisioning_contradiction(
    profile: &Profile,
    page: &LogicalBlockProvisioning,
) -> Option<&'static str> {
    if profile.thin && ![0, provisioning::THRESHOLD_EXPONENT].contains(&page.threshold_exponent) {
        Some("has a THRESHOLD EXPONENT other than 11, which the drive uses")
    } else if page.flags & LogicalBlockProvisioning::LBPRZ
        == LogicalBlockProvisioning::LBPRZ_PATTERN
    {
        Some("says that unmapped blocks read as a pattern, but they read as zeros")
    } else {
        None
    }
}
