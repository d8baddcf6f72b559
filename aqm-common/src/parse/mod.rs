//! From a frame to what the decision needs of it.

pub mod ecn;
pub mod fragments;
pub mod packet;
mod segments;
pub mod summary;
pub(crate) mod tcp_options;
