//! The senders and receivers.

pub mod clock;
pub mod tcp;
pub mod udp;
