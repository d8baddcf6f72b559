//! Our hold on one interface, from attaching to restoring it.

use crate::{
    control::Path,
    estimate::capacity::{CapacityEstimator, Drained},
    kernel::{
        self,
        bottleneck::{Bottleneck, Queue},
        hook::{self, Attachment, Hook},
        link::Link,
        netlink::Netlink,
        program::Program,
        qdisc::Node,
        runtime_dir::{Claim, RuntimeDir},
        shaper::{self, Shaper},
    },
    tuning::Tuning,
    units::Seconds,
};
use anyhow::{Context, Result};
use aqm_common::{
    curve::Segment,
    fixed::Ticks,
    plan::{Flags, Plan},
    queue::QueueModel,
};

/// On a device without a shaper, signals stop this long after the last real backlog: the model's
/// rate may be a mere guess there.
const BACKLOG_MEMORY: Seconds = Seconds(1.0);
/// The real queue moves in whole packets, so errors of up to two are mostly noise, and are corrected
/// by this fraction only.
const NOISE_GAIN: i64 = 4;

pub struct Port {
    pub link: Link,
    pub bottleneck: Bottleneck,
    hook: Hook,
    netlink: Netlink,
    runtime: RuntimeDir,
    attachment: Option<Attachment>,
    installed: Option<Shaper>,
    capacity: CapacityEstimator,
    last_sample: Option<Node>,
    since_backlog: Option<Seconds>,
    _claim: Claim,
}

impl Port {
    pub fn open(
        link: Link,
        hook: Hook,
        use_clsact: bool,
        tuning: &Tuning,
        program: &mut Program,
        runtime: &RuntimeDir,
    ) -> Result<Self> {
        let mut netlink = Netlink::open()?;
        let claim = (runtime.claim(runtime.by_index(link.index, hook))?).with_context(|| {
            format!("a daemon is attached to {} under its former name; detach it first", link.name)
        })?;
        let bottleneck = Bottleneck::survey(&mut netlink, &link, hook, tuning)?;
        hook::restore(&mut netlink, &link, hook, runtime)
            .context("cannot clear what a killed daemon left")?;
        // From here on, a failure drops the port, which restores the interface.
        let mut port = Self {
            link,
            bottleneck,
            hook,
            netlink,
            runtime: runtime.clone(),
            attachment: None,
            installed: None,
            capacity: CapacityEstimator::default(),
            last_sample: None,
            since_backlog: None,
            _claim: claim,
        };
        port.attachment = Some(match hook {
            Hook::Xdp => hook::attach_xdp(program, &port.link)?,
            _ if use_clsact || !hook::kernel_has_tcx() => {
                hook::attach_clsact(program, &mut port.netlink, &port.link, hook, runtime)?
            }
            _ => hook::attach_tcx(program, &port.link, hook)?,
        });
        port.adapt(tuning)?;
        Ok(port)
    }

    /// Looks for the bottleneck again, and installs, changes or removes our shaper to suit `tuning`.
    pub fn adapt(&mut self, tuning: &Tuning) -> Result<()> {
        let mut found = Bottleneck::survey(&mut self.netlink, &self.link, self.hook, tuning)?;
        let wanted = match found.queue {
            Queue::OurShaper { wanted, .. } => Some(wanted),
            _ => None,
        };
        if wanted != self.installed || matches!(found.queue, Queue::OurShaper { is_installed: false, .. }) {
            match wanted {
                Some(shaper) => shaper.install(&mut self.netlink, &self.link)?,
                None => drop(shaper::remove(&mut self.netlink, self.link.index)?),
            }
            self.installed = wanted;
            found = Bottleneck::survey(&mut self.netlink, &self.link, self.hook, tuning)?;
        }
        if (found.queue, found.shaping) != (self.bottleneck.queue, self.bottleneck.shaping) {
            self.capacity = CapacityEstimator::default();
        }
        self.bottleneck = found;
        Ok(())
    }

    pub fn path(&self) -> Path {
        Path {
            capacity: self
                .capacity
                .capacity(self.bottleneck.shaping.rate, self.bottleneck.queue != Queue::Device),
            max_frame_bytes: self.link.max_frame_bytes(),
            queue_is_virtual: self.bottleneck.queue == Queue::Virtual,
        }
    }

    /// The backlog, and whether the qdisc has dropped since the sample before. Where there is a real queue, it is sampled and the model is corrected from it.
    pub fn measure(
        &mut self,
        model: &QueueModel,
        elapsed: Seconds,
        tuning: &Tuning,
    ) -> Result<(Ticks, bool)> {
        let before = model.backlog(kernel::now());
        let sample = self.bottleneck.sample(&mut self.netlink, &self.link)?;
        let now = kernel::now();
        let modelled = u64::midpoint(before.0, model.backlog(now).0);
        if self.bottleneck.queue == Queue::Virtual {
            return Ok((Ticks(modelled), false));
        }
        let stats = sample.as_ref().map(|node| node.stats).unwrap_or_default();
        let overflowed = self.last_sample.as_ref().is_some_and(|last| last.stats.drops != stats.drops);
        let overhead = u64::from(self.bottleneck.shaping.overhead);
        let on_wire = |bytes: u64, packets: u32| bytes + overhead * u64::from(packets);
        match (std::mem::replace(&mut self.last_sample, sample), &self.last_sample) {
            (Some(last), Some(node)) if (last.handle, &last.options) == (node.handle, &node.options) => {
                // A qdisc that was made anew counts from zero again.
                if let Some(bytes) = stats.sent_bytes.checked_sub(last.stats.sent_bytes) {
                    let packets = stats.sent_packets.wrapping_sub(last.stats.sent_packets);
                    let drained =
                        Drained { elapsed, bytes: on_wire(bytes, packets), packets: packets.into() };
                    self.capacity
                        .update(drained, last.stats.backlog_packets > 1 && stats.backlog_packets > 1);
                }
            }
            (None, None) => {}
            _ => self.adapt(tuning)?,
        }
        self.since_backlog = if stats.backlog_packets > 1 {
            Some(Seconds(0.0))
        } else {
            self.since_backlog.map(|since| Seconds(since.0 + elapsed.0))
        };

        let capacity = self.path().capacity.bytes_per_second();
        let time_for = |bytes: u64| Seconds(bytes as f64 / capacity).ticks();
        let padded = u64::from(self.bottleneck.shaping.min_frame) * u64::from(stats.backlog_packets);
        let real = time_for(on_wire(stats.backlog_bytes.into(), stats.backlog_packets).max(padded));
        let error = real.0 as i64 - modelled as i64;
        let is_noise = error.unsigned_abs() < time_for(2 * u64::from(self.link.max_frame_bytes())).0;
        model.shift(now, if is_noise { error / NOISE_GAIN } else { error });
        Ok((real, overflowed))
    }

    /// Adds to a plan what follows from the interface.
    pub fn complete(&self, plan: &mut Plan) {
        plan.flags = plan.flags.with(Flags::NO_LINK_HEADER, self.link.header_bytes == 0);
        plan.overhead = self.bottleneck.shaping.overhead.into();
        plan.min_frame = self.bottleneck.shaping.min_frame.into();
        plan.class = self.bottleneck.class_filter();
        if self.bottleneck.queue == Queue::Device
            && self.since_backlog.is_none_or(|since| since > BACKLOG_MEMORY)
        {
            (plan.floor, plan.ceiling) = (Ticks(u64::MAX), Segment::NEVER);
        }
    }

    pub fn mechanism(&self) -> &'static str {
        self.attachment.as_ref().map_or("", |attachment| attachment.mechanism)
    }

    pub fn warnings(&self) -> Vec<String> {
        let idle = (self.bottleneck.queue == Queue::Device && self.since_backlog.is_none()).then(|| {
            "no queue has formed here, so there is nothing to manage; if the slow link lies further on, \
             --rate is what is missing"
                .into()
        });
        self.bottleneck.warnings.iter().cloned().chain(idle).collect()
    }

    pub fn restore(&mut self) -> Result<()> {
        self.attachment = None;
        // The name may have changed since we last looked, and a deleted interface needs nothing.
        if let Some(link) = Link::by_index(&mut self.netlink, self.link.index)? {
            hook::restore(&mut self.netlink, &link, self.hook, &self.runtime)
                .with_context(|| format!("cannot restore {0}; run `aqm-user detach {0}`", link.name))?;
        } else {
            let _ = std::fs::remove_file(self.runtime.clsact_marker(self.link.index));
        }
        Ok(())
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        let _ = self.restore();
    }
}
