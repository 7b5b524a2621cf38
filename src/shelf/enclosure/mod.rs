//! An SES-3 enclosure around the shelf's drives. A section that is cited alone is in that standard.

#![expect(dead_code, reason = "no device has these yet")]

mod chassis;
mod element;
