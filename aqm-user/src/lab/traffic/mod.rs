//! The senders and receivers.

pub mod call;
pub mod clock;
pub mod sockets;
pub mod tcp;
pub mod udp;
