//! The current and saved values of the mode pages (SSD400S.B §16.10).

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use crate::image::damage_error;
use crate::profile::definition::Profile;
use crate::profile::mode_page::ModePage;
use crate::profile::quirks::Quirks;
use crate::scsi::field::HexBytes;
use crate::scsi::{ModeField, PageCode, Reset};

/// The PAGE CONTROL field.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PageControl {
    Current,
    Changeable,
    Default,
    Saved,
}

/// The bytes of each page, by `PageCode::key`.
type ModePageBytes = BTreeMap<u16, Vec<u8>>;

/// The current mode page values, for decoding into settings.
pub struct ModeValues {
    /// The values that the drive obeys.
    pages: ModePageBytes,
    /// What MODE SENSE reports, including the fields that the drive stores and ignores.
    reported: ModePageBytes,
    quirks: Quirks,
}

impl ModeValues {
    fn of(profile: &Profile, current: &ModePageBytes) -> Self {
        let obeyed =
            |page: &ModePage| (page.code.key(), page.effective_values(&current[&page.code.key()]));
        let pages = profile.mode_pages.iter().map(obeyed).collect();
        Self { pages, reported: current.clone(), quirks: profile.quirks }
    }

    pub fn has(&self, quirk: Quirks) -> bool {
        self.quirks.contains(quirk)
    }

    /// Returns zero if the drive does not have the field's page.
    pub fn get(&self, field: ModeField) -> u64 {
        self.pages.get(&field.code.key()).map_or(0, |page| field.get(page))
    }

    pub fn is_set(&self, field: ModeField) -> bool {
        self.get(field) != 0
    }

    /// Whether MODE SENSE shows the field as set, even if the drive ignores it.
    pub fn is_reported_set(&self, field: ModeField) -> bool {
        self.reported.get(&field.code.key()).is_some_and(|page| field.get(page) != 0)
    }
}

/// The mode pages of a drive. `S` is the decoded form of the current values, which is rebuilt only when pages are
/// selected or reset.
pub struct ModePages<S> {
    profile: Arc<Profile>,
    current: ModePageBytes,
    saved: ModePageBytes,
    settings: S,
    pending_format: Option<(u16, Option<u64>)>,
}

impl<S: for<'a> From<&'a ModeValues>> ModePages<S> {
    /// Validates the saved pages against the profile, and makes them current too.
    pub fn load(profile: Arc<Profile>, stored: &BTreeMap<u16, HexBytes>) -> io::Result<Self> {
        let load = |page: &ModePage| match stored
            .get(&page.code.key())
            .map(|HexBytes(bytes)| page.without_invalid_dependents(bytes))
        {
            None => Ok(page.defaults()),
            Some(bytes) if bytes.len() == page.size() && page.invalid_field(&bytes).is_none() => {
                Ok(page.merge(&bytes))
            }
            Some(_) => {
                Err(damage_error(format!("saved mode page {:02X}h is malformed", page.code.page)))
            }
        };
        let saved = profile.mode_pages.iter().map(|page| Ok((page.code.key(), load(page)?)));
        let saved: ModePageBytes = saved.collect::<io::Result<_>>()?;
        Ok(Self {
            current: saved.clone(),
            settings: S::from(&ModeValues::of(&profile, &saved)),
            profile,
            saved,
            pending_format: None,
        })
    }

    /// The saved pages that differ from their defaults.
    pub fn save(&self) -> BTreeMap<u16, HexBytes> {
        let changed = self.profile.mode_pages.iter().filter_map(|page| {
            let saved = self.values(page, PageControl::Saved);
            (saved != page.defaults()).then(|| (page.code.key(), HexBytes(saved)))
        });
        changed.collect()
    }

    pub fn settings(&self) -> &S {
        &self.settings
    }

    /// The bytes of a page. `page` must be one of the profile's pages.
    pub fn values(&self, page: &ModePage, control: PageControl) -> Vec<u8> {
        match control {
            PageControl::Current => self.current[&page.code.key()].clone(),
            PageControl::Changeable => page.changeable(),
            PageControl::Default => page.defaults(),
            PageControl::Saved => self.saved[&page.code.key()].clone(),
        }
    }

    /// Makes validated pages current. Returns the pages that have changed.
    pub fn select(&mut self, pages: Vec<(PageCode, Vec<u8>)>) -> Vec<PageCode> {
        let mut changed = Vec::new();
        for (code, page) in pages {
            if self.current.insert(code.key(), page.clone()) != Some(page) {
                changed.push(code);
            }
        }
        self.settings = S::from(&ModeValues::of(&self.profile, &self.current));
        changed
    }

    /// Copies the current values to the saved values, for each page that is savable.
    pub fn save_all(&mut self) {
        for key in self
            .profile
            .mode_pages
            .iter()
            .filter(|page| page.is_savable())
            .map(|page| page.code.key())
        {
            self.saved.insert(key, self.current[&key].clone());
        }
    }

    /// The block length and the capacity in blocks that MODE SELECT has chosen for the next FORMAT UNIT. A capacity
    /// of `None` means the maximum.
    pub fn pending_format(&self) -> Option<(u16, Option<u64>)> {
        self.pending_format
    }

    pub fn set_pending_format(&mut self, geometry: Option<(u16, Option<u64>)>) {
        self.pending_format = geometry;
    }

    /// Returns the pages that the reset has changed.
    pub fn reset(&mut self, kind: Reset) -> Vec<PageCode> {
        match kind {
            Reset::PowerOn | Reset::Hard(_) | Reset::LogicalUnit => {
                self.pending_format = None;
                let saved = |page: &ModePage| (page.code, self.values(page, PageControl::Saved));
                self.select(self.profile.mode_pages.iter().map(saved).collect())
            }
            Reset::PowerOff | Reset::NexusLoss(_) | Reset::PowerLossExpected => Vec::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::profile::built_in::for_personality;
    use crate::profile::personality::Personality;
    use crate::scsi::mode_pages::caching;

    struct WriteCacheEnabled(bool);

    impl From<&ModeValues> for WriteCacheEnabled {
        fn from(values: &ModeValues) -> Self {
            Self(values.is_set(caching::WCE))
        }
    }

    #[test]
    fn a_page_that_was_saved_with_dte_and_without_per_loads_without_dte() {
        let page = |flags| HexBytes([&[0x81, 0x0a, flags, 7][..], &[0; 8]].concat());
        let stored = BTreeMap::from([(0x0100, page(0xc2))]);
        let mode = ModePages::<WriteCacheEnabled>::load(
            for_personality(Personality::Standard).clone(),
            &stored,
        )
        .unwrap();
        assert_eq!(mode.save()[&0x0100], page(0xc0));
    }

    #[test]
    fn only_saved_values_survive_a_reset_and_reach_the_image() {
        let profile = for_personality(Personality::Standard).clone();
        let mut mode =
            ModePages::<WriteCacheEnabled>::load(profile.clone(), &BTreeMap::new()).unwrap();
        let enable = || vec![(caching::PAGE, [&[0x88, 0x12, 0x04][..], &[0; 17]].concat())];
        assert_eq!(mode.select(enable()), [caching::PAGE]);
        assert!(mode.select(enable()).is_empty());
        mode.reset(Reset::PowerLossExpected);
        assert!(mode.settings().0 && mode.save().is_empty());
        mode.reset(Reset::LogicalUnit);
        assert!(!mode.settings().0);

        mode.select(enable());
        mode.save_all();
        mode.reset(Reset::PowerOn);
        assert!(mode.settings().0);
        assert!(ModePages::<WriteCacheEnabled>::load(profile, &mode.save()).unwrap().settings().0);
    }
}
