//! Our hold on one interface, from attaching to restoring it. Each part of that has a keeper of its own.

pub(super) mod claim;
mod diversion;
mod fallback;
mod hook;
mod oversize;
mod probes;
mod shaper;
mod stall;
mod timing;

use crate::{
    kernel::{
        self, Hook, attachment,
        bottleneck::{Bottleneck, Queue},
        ethtool,
        firewall::Firewall,
        leftovers,
        link::{Activity, Link},
        netlink::Netlink,
        program::Program,
        qdisc,
        runtime_dir::{Claim, RuntimeDir},
        tap::Tap,
    },
    settings::assignment::Assignment,
    steering::{Action, Place},
    tuning::{Isolate, Tuning},
    units::{Rate, Seconds},
};
use anyhow::{Context, Result};
use diversion::Diversion;
use hook::{HookKeeper, Passage};
use shaper::{ShaperKeeper, Site};
use std::sync::Arc;
use timing::Timing;

pub struct Interface {
    pub link: Link,
    hook: Hook,
    pub attachment: HookKeeper,
    pub shaper: ShaperKeeper,
    pub timing: Timing,
    /// Present if packets are to wait on an ifb device.
    diversion: Option<Diversion>,
    /// `None` once it may have changed.
    firewall: Option<Firewall>,
    /// Asked only when the link changes, since some drivers take long to answer.
    speed: Option<Rate>,
    netlink: Netlink,
    runtime: RuntimeDir,
    _claim: Claim,
}

fn site(link: &Link, hook: Hook, ifb: Option<&Link>, firewall: Option<&Firewall>) -> Site {
    Site {
        device: ifb.map_or((link.clone(), hook), |device| (device.clone(), Hook::Egress)),
        owner: (link.clone(), hook),
        gets_datagrams: hook == Hook::Ingress && firewall.is_some_and(Firewall::is_behind_netfilter),
    }
}

impl Interface {
    /// `rate` is as for `Action::Shape`.
    pub fn open(
        link: Link,
        assignment: &Assignment,
        rate: Option<Rate>,
        use_clsact: bool,
        (program, tap): (&mut Program, &Arc<Tap>),
        runtime: &RuntimeDir,
    ) -> Result<Self> {
        let (mut netlink, Assignment { hook, tuning, .. }) = (Netlink::open()?, assignment);
        let claim = (runtime.claim(runtime.by_index(link.index, *hook))?).with_context(|| {
            format!("a daemon is attached to {} under its former name; detach it first", link.name)
        })?;
        let first_hook = if assignment.wants_ifb { Hook::Ingress } else { *hook };
        let bottleneck = Bottleneck::survey(&mut netlink, &link, first_hook, tuning)?;
        // Also on the other hooks: a shaper that nobody manages must not outlast a new start.
        (attachment::restore(&mut netlink, &link, *hook, runtime))
            .and_then(|_| leftovers::clear(&mut netlink, &link, runtime))
            .and_then(|_| leftovers::remove_orphans(&mut netlink, runtime))
            .context("cannot clear what a killed daemon left")?;
        let firewall = Firewall::read(&mut netlink, &link).context("cannot read the firewall")?;
        let choose = || Diversion::choose(&mut netlink, &firewall, &link, *hook, tuning);
        let queue_filter = (*hook != Hook::Xdp).then(|| program.queue_filter()).transpose()?;
        // From here on, a failure drops this, which restores the interface.
        let mut interface = Self {
            diversion: assignment.wants_ifb.then(choose).transpose()?,
            shaper: ShaperKeeper::new(site(&link, *hook, None, None), bottleneck, rate, queue_filter)?,
            attachment: HookKeeper::new(*hook, use_clsact, runtime),
            timing: Timing::new(tap.clone()),
            firewall: Some(firewall),
            speed: ethtool::speed(&link.name),
            link,
            hook: *hook,
            netlink,
            runtime: runtime.clone(),
            _claim: claim,
        };
        interface.divert(tuning)?;
        tap.ignore(&tuning.exempt, assignment.is_download());
        let is_forwarded = interface.diversion.as_ref().is_some_and(Diversion::is_forwarded);
        program.shared().owes_link_checksum.set((is_forwarded && interface.link.header_bytes > 0).into());
        interface.update_site();
        let (device, hook) = &interface.shaper.site.device;
        interface.attachment = HookKeeper::new(*hook, use_clsact, runtime);
        interface.attachment.attach(program, &mut interface.netlink, device)?;
        interface.shaper.adapt(tuning)?;
        Ok(interface)
    }

    fn divert(&mut self, tuning: &Tuning) -> Result<()> {
        let Some(diversion) = &mut self.diversion else { return Ok(()) };
        let Err(error) = diversion.make(&mut self.netlink, &self.link, &self.runtime) else { return Ok(()) };
        diversion.trouble = Some(match self.hook {
            Hook::Egress => format!("exempt uploads are shaped with the rest: {error:#}"),
            _ => format!("downloads have only a virtual queue: {error:#}"),
        });
        self.restore()?;
        if tuning.faces_hosts() {
            Err(error.context("--side lan needs a real queue, and there is none"))
        } else {
            Ok(())
        }
    }

    fn ifb(&self) -> Option<&Link> {
        self.diversion.as_ref()?.device.as_ref()
    }

    fn update_site(&mut self) {
        self.shaper.site = site(&self.link, self.hook, self.ifb(), self.firewall.as_ref());
    }

    pub fn place(&self) -> Place<'_> {
        Place {
            link: &self.link,
            bottleneck: &self.shaper.bottleneck,
            steered_rate: self.shaper.rate,
            has_ifb: self.ifb().is_some(),
            has_queues: self.shaper.scheduler.exists(),
            can_throttle: self.shaper.scheduler.can_throttle(),
            gets_datagrams: self.shaper.site.gets_datagrams,
            is_bypassed: self.attachment.bypass().is_some(),
            is_tapped: self.timing.is_tapped(),
            wants_remote: self.timing.probes.wants_remote(),
        }
    }

    pub fn carry_out(&mut self, actions: Vec<Action>, tuning: &Tuning) -> Result<()> {
        actions.into_iter().try_for_each(|action| match action {
            Action::Survey => self.shaper.adapt(tuning),
            Action::Serve(services) => self.shaper.serve(&services),
            Action::Throttle(throttle) => self.shaper.throttle(throttle),
            Action::Shape(rate) => self.shaper.shape_to(rate, tuning),
            Action::Tap(need) => self.timing.provide(need, &tuning.probe, &self.link),
            Action::Probe { are_answered, remote } => {
                self.timing.probes.send(Seconds::from(kernel::now()).0, &self.link, are_answered, remote);
                Ok(())
            }
        })
    }

    /// The firewall is read again at the next look.
    pub fn forget_firewall(&mut self) {
        self.firewall = None;
    }

    /// Takes note of the link as it is now. False if the way to the ifb device is broken, and must be made anew.
    pub fn follow(&mut self, link: Link) -> Result<bool> {
        let is_renamed = link.name != self.link.name;
        if link != self.link {
            (self.speed, self.firewall) = (ethtool::speed(&link.name), None);
        }
        self.link = link;
        let firewall =
            self.firewall.take().map_or_else(|| Firewall::read(&mut self.netlink, &self.link), Ok)?;
        let firewall = self.firewall.insert(firewall);
        if let Some(diversion) = &mut self.diversion
            && !diversion.follow(&mut self.netlink, firewall, &self.link, is_renamed)?
        {
            return Ok(false);
        }
        self.update_site();
        Ok(true)
    }

    /// Sees to it that the program is still in the path, and says whether it had been removed. The managed queue
    /// has `sent` bytes so far, and holds `waiting`.
    pub fn keep_attached(
        &mut self,
        program: &mut Program,
        activity: Activity,
        [sent, waiting]: [u64; 2],
        tuning: &Tuning,
    ) -> Result<bool> {
        let carried = match self.shaper.bottleneck.queue {
            _ if self.hook != Hook::Egress
                && !tuning.faces_hosts()
                && (tuning.exempt.is_empty() || self.ifb().is_none()) =>
            {
                activity.received_bytes
            }
            Queue::Virtual => {
                activity.sent_bytes
                    + u64::from(qdisc::root(&mut self.netlink, self.link.index)?.stats.backlog_bytes)
            }
            // A device without a queue keeps no counts in its qdisc.
            Queue::Device => activity.sent_bytes + waiting,
            _ => sent + waiting,
        };
        let passage = Passage { seen: program.counters()?.bytes(), carried };
        self.attachment.keep(program, &mut self.netlink, &self.shaper.site.device.0, passage)
    }

    pub fn warnings(&self, tuning: &Tuning) -> Vec<String> {
        let ShaperKeeper { scheduler, site, .. } = &self.shaper;
        let lacks_lanes =
            tuning.isolation() != Isolate::Off && !scheduler.exists() && site.device.1 == Hook::Egress;
        let lanes = lacks_lanes.then(|| {
            "there is no fast lane: light flows are spared but wait in the queue; for one, give --rate on an \
             interface that has the kernel's default qdisc"
                .into()
        });
        let too_fast =
            tuning.rate.zip(self.speed).filter(|(rate, speed)| rate > speed && tuning.auto.is_off());
        let too_fast = too_fast.map(|(rate, speed)| {
            let name = &self.link.name;
            format!("{rate} is above the {speed} that {name} reports, so no queue may form here; give a lower rate")
        });
        let of_diversion = self.diversion.as_ref().and_then(|diversion| diversion.trouble.clone());
        too_fast.into_iter().chain(scheduler.trouble.clone().or(lanes)).chain(of_diversion).collect()
    }

    pub fn hazards(&self, Assignment { rulebook, .. }: &Assignment) -> Vec<String> {
        let is_port = self.firewall.as_ref().is_some_and(|firewall| firewall.is_bridge_port);
        let blind = (is_port && rulebook.asks_for_macs()).then(|| {
            format!("{} is a port of a bridge, where the MACs of hosts are not known; name them by their addresses", self.link.name)
        });
        let of_firewall = self.firewall.iter().flat_map(|firewall| firewall.warnings(&self.link));
        of_firewall.chain(blind).chain(self.shaper.fallback.trouble()).collect()
    }

    pub fn restore(&mut self) -> Result<()> {
        self.shaper.fallback = Default::default();
        self.diversion.iter_mut().for_each(Diversion::stop_forwarding);
        self.attachment.leave();
        // The name may have changed since we last looked, and a deleted interface needs nothing.
        if let Some(link) = Link::by_index(&mut self.netlink, self.link.index)? {
            attachment::restore(&mut self.netlink, &link, self.hook, &self.runtime)
                .with_context(|| format!("cannot restore {0}; run `aqm-user detach {0}`", link.name))?;
        } else {
            let _ = std::fs::remove_file(self.runtime.clsact_marker(self.link.index));
        }
        let device = self.diversion.as_mut().and_then(|diversion| diversion.device.take());
        attachment::remove_ifb(&mut self.netlink, device, &self.runtime).map(drop)
    }
}

impl Drop for Interface {
    fn drop(&mut self) {
        let _ = self.restore();
    }
}
