//! Standing in for a thread that is in a write.

/// How a thread that has other duties carries out a write. The host may stall any write, so the
/// thread leaves those duties to another for the time that the call it is given takes.
pub type Cover<'a> = &'a mut dyn FnMut(&mut dyn FnMut());

/// The cover of a thread that nobody else depends on.
pub fn uncovered(write: &mut dyn FnMut()) {
    write();
}
