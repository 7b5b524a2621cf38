//! Change tracking: a wrapper that sets a shared flag whenever its value is borrowed mutably.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// The flag that a group of [`Tracked`] values share. One lock protects the tracker and all its values, so relaxed
/// ordering is enough.
#[derive(Default)]
pub struct ChangeTracker(Arc<AtomicBool>);

/// A value whose every mutable borrow counts as a change.
pub struct Tracked<T> {
    value: T,
    changed: Arc<AtomicBool>,
}

impl ChangeTracker {
    pub fn track<T>(&self, value: T) -> Tracked<T> {
        Tracked { value, changed: self.0.clone() }
    }

    #[inline]
    pub fn has_changed(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    pub fn clear(&mut self) {
        self.0.store(false, Ordering::Relaxed);
    }
}

impl<T> Deref for Tracked<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Tracked<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.changed.store(true, Ordering::Relaxed);
        &mut self.value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_to_any_value_counts_as_a_change_and_a_read_does_not() {
        let mut tracker = ChangeTracker::default();
        let (read, mut written) = (tracker.track(vec![1]), tracker.track(vec![2]));
        assert_eq!((read[0], written[0], tracker.has_changed()), (1, 2, false));
        written.push(3);
        assert!(tracker.has_changed());
        tracker.clear();
        assert!(!tracker.has_changed());
    }
}
