//! What the unit cannot do itself, and leaves to those above it.

use crate::scsi::Nexus;
use crate::state::medium::ErasureId;

/// Work of the drive's own on the image, which waits for a thread.
pub enum Chore {
    Save,
    /// SYNCHRONIZE CACHE with IMMED.
    Flush(Nexus),
    /// The steps of a format or a sanitize operation, in their order.
    Wipe(ErasureId),
    Collect(ErasureId),
    MarkSound(ErasureId),
}
