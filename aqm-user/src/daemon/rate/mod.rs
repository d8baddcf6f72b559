//! The rate that a direction is shaped to.

pub(super) mod download;
pub(super) mod search;
