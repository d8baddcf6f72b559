//! The sockets with which the modem is timed: the tap, and those of the probes.

use super::probes::Probes;
use crate::{
    kernel::{link::Link, tap::Tap},
    steering::Need,
};
use anyhow::Result;
use socket2::Socket;
use std::{net::IpAddr, sync::Arc};

pub struct Timing {
    tap: Arc<Tap>,
    socket: Option<Arc<Socket>>,
    pub probes: Probes,
    /// What those were made for.
    addresses: Vec<IpAddr>,
}

impl Timing {
    pub fn new(tap: Arc<Tap>) -> Self {
        Self { tap, socket: None, probes: Probes::default(), addresses: Vec::new() }
    }

    pub fn is_tapped(&self) -> bool {
        self.socket.is_some()
    }

    /// Only `auto`, which requires the tap, has probes sent to these `addresses`.
    pub fn provide(&mut self, need: Need, addresses: &[IpAddr], link: &Link) -> Result<()> {
        let addresses = if need == Need::Required { addresses } else { &[] };
        if addresses != self.addresses {
            (self.probes, self.addresses) = (Probes::new(addresses, link)?, addresses.into());
        }
        match need {
            Need::Required if self.socket.is_none() => self.socket = Some(self.tap.open(link)?),
            // Without CAP_NET_RAW there is no check of a fixed rate, which harms nobody.
            Need::IfPossible if self.socket.is_none() => self.socket = self.tap.open(link).ok(),
            // Closing a packet socket waits for all CPUs, which would cost the control loop a few periods.
            Need::None => {
                drop(self.socket.take().map(|socket| std::thread::Builder::new().spawn(move || drop(socket))))
            }
            _ => {}
        }
        Ok(())
    }
}
