//! A law without a kernel, for `replay`, `tune` and `sim`: no guards and no smoothing, but the same
//! integer evaluation.

use super::{
    compile::{Scale, curve},
    nominal::{Estimates, nominal},
};
use crate::{
    bad_usage,
    laws::{Law, Nominal, Policy, Sample, Scheme, Spread},
    tuning::Tuning,
    units::{Packets, Rate, floating},
};
use anyhow::Result;

pub const ASSUMED_RATE: Rate = Rate(10e6);
pub const ASSUMED_PACKET_BYTES: u32 = 1500;

pub struct OfflineLaw {
    pub scheme: &'static Scheme,
    pub law: Box<dyn Law>,
    pub link: Nominal,
    /// Stands in for the kernel's second queue.
    virtual_queue: Packets,
    /// Stands in for the level of recent signals that the kernel keeps.
    level: f64,
    spread: Spread,
}

impl OfflineLaw {
    pub fn new(tuning: &Tuning) -> Result<Self> {
        if tuning.upload.is_some() || tuning.download.is_some() || !tuning.auto.is_off() {
            bad_usage!("--upload, --download and auto need a real line; give --rate, like 20mbit");
        }
        let (scheme, law) = tuning.law()?;
        let estimates = Estimates {
            capacity: tuning.rate.unwrap_or(ASSUMED_RATE),
            packet_bytes: tuning.packet_size.unwrap_or(ASSUMED_PACKET_BYTES).into(),
            flows: None,
            rtt: None,
        };
        let link = nominal(tuning, &estimates, false);
        law.check(&link)?;
        Ok(Self { scheme, law, link, virtual_queue: Packets(0.0), level: 0.0, spread: Spread::Random })
    }

    /// The share of this period's packets that the packet path would signal.
    pub fn signalled(&mut self, sample: &Sample) -> f64 {
        let p = self.step(sample);
        match self.spread {
            Spread::Random => p,
            // Gaps are uniform from 1 to 1/p.
            Spread::Counted => 2.0 * p / (1.0 + p),
            Spread::Sliding(memory) => {
                self.level *= (-self.link.period.0 / memory.0).exp();
                let if_all = sample.arrival.0 * self.link.period.0 / (self.link.capacity.0 * memory.0);
                let rise = if p < 1.0 { (p - self.level).clamp(0.0, if_all) } else { if_all };
                self.level = (self.level + rise).min(1.0);
                if if_all > 0.0 { rise / if_all } else { 0.0 }
            }
        }
    }

    /// The law's probability for this period.
    pub fn step(&mut self, sample: &Sample) -> f64 {
        let policy = self.law.step(&self.link, sample);
        self.spread = policy.spread;
        let Some(drain) = policy.virtual_capacity else {
            return evaluate(&policy, Scale::at(self.link.capacity), sample.queue);
        };
        // Packets that are marked do not enter, so the queue stops where the shape steps up, and
        // what would have gone beyond is the marked share.
        let offered = sample.arrival.0 * self.link.period.0;
        let unchecked = (self.virtual_queue.0 + offered - drain.0 * self.link.period.0).max(0.0);
        self.virtual_queue = Packets(unchecked.min(self.link.target.0));
        let marked =
            evaluate(&policy, Scale::at(drain), Packets(unchecked)) * (unchecked - self.virtual_queue.0);
        if offered > 0.0 { (marked / offered).min(1.0) } else { 0.0 }
    }
}

fn evaluate(policy: &Policy, scale: Scale, backlog: Packets) -> f64 {
    floating(curve(&policy.shape, scale).at(scale.ticks(backlog)))
}
