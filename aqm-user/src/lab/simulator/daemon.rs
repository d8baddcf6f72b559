//! aqm on one direction: the real packet path and the real core, in a shell that stands on the model of the qdiscs.

use super::{
    packet::{CE, Head, Packet},
    qdiscs::{Qdiscs, Room},
    router::Router,
};
use crate::{
    isolation::UploadLabels,
    kernel::{
        bottleneck::{Bottleneck, Queue, Wishes, our_shaper},
        link::Link,
        qdisc::{Node, Stats},
        scheduler::Scheduler,
        shaper::{Bucket, Shaping},
    },
    rules::Mac,
    settings::assignment::Assignment,
    status::Status,
    steering::{Action, Need, Place, Sensors, Steering},
    tuning::Isolate,
    units::{Rate, Seconds},
};
use anyhow::{Context, Result, anyhow};
use aqm_common::{
    decision::{Verdict, decide},
    fixed::Ticks,
    maps::{Counters, Shared},
    packet::{Frame, Headers},
    plan::QueueNumber,
    shortcut::try_pass,
};
use bytemuck::Zeroable;
use std::{
    cell::RefCell,
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
};

/// The kernel's clock at the start of a run.
const UPTIME: Seconds = Seconds(1000.0);
/// How often the daemon looks at its shaper, and the least time between two of its pings, in seconds.
const BETWEEN_LOOKS: f64 = 0.2;
const BETWEEN_PINGS: f64 = 0.035;

/// In whole nanoseconds, as the kernel's are. The tap keeps flags in the bits below those.
fn ticks(now: f64) -> Ticks {
    Ticks::from_nanos(((UPTIME.0 + now) * 1e9) as u64)
}

/// What the daemon has made of its interface.
struct Interface {
    link: Link,
    bottleneck: Bottleneck,
    scheduler: Scheduler,
    installed: Option<Bucket>,
    has_ifb: bool,
    steered_rate: Option<Rate>,
    nominal: Option<Rate>,
    is_tapped: bool,
}

impl Interface {
    fn place(&self) -> Place<'_> {
        Place {
            link: &self.link,
            bottleneck: &self.bottleneck,
            steered_rate: self.steered_rate,
            has_ifb: self.has_ifb,
            has_queues: self.scheduler.exists(),
            can_throttle: self.scheduler.can_throttle(),
            gets_datagrams: false,
            is_bypassed: false,
            is_tapped: self.is_tapped,
            wants_remote: false,
        }
    }

    /// Brings our shaper in line with the assignment, or takes note of the lab's.
    fn adapt<P>(&mut self, qdiscs: &mut Qdiscs<P>, Assignment { tuning, .. }: &Assignment) -> Result<()> {
        if self.bottleneck.queue != Queue::TheirShaper {
            let wishes = Wishes::from(tuning).steered(self.steered_rate, self.nominal);
            let shaping =
                Shaping::framed(wishes.rate.context("give the scheme a rate")?, wishes.framing, &self.link);
            let wanted = our_shaper(shaping, &self.link, &wishes);
            if self.installed.replace(wanted.bucket()) != self.installed {
                qdiscs.reshape(shaping, wanted.bucket().burst, Some(Room::Bytes(wanted.buffer_bytes)));
            }
            let fixed = tuning.rate.filter(|_| tuning.auto.is_off());
            self.scheduler.fit(qdiscs, wanted, fixed, tuning.isolation() != Isolate::Off)?;
            self.bottleneck.queue = Queue::OurShaper { wanted, is_installed: true };
        }
        self.bottleneck.shaping = qdiscs.shaping();
        Ok(())
    }
}

pub struct Daemon {
    pub steering: Steering,
    /// Set when it wants a ping sent.
    pub owes_ping: bool,
    maps: Box<Shared>,
    counters: Counters,
    interface: Interface,
    random: RefCell<fastrand::Rng>,
    last_look: f64,
    last_ping: f64,
}

impl Daemon {
    /// Unless `qdiscs` are the lab's shaper, it makes them its own.
    pub fn attach<P>(
        now: f64,
        assignment: Assignment,
        labels: UploadLabels,
        (qdiscs, is_the_labs): (&mut Qdiscs<P>, bool),
        mtu: u32,
        random: fastrand::Rng,
    ) -> Result<Self> {
        let name = "out".parse().map_err(|cause: String| anyhow!(cause))?;
        let mut steering = Steering::new(assignment, labels, None, ticks(now))?;
        let mut interface = Interface {
            link: Link { index: 1, name, mtu, is_up: true, header_bytes: 14 },
            bottleneck: Bottleneck {
                queue: if is_the_labs { Queue::TheirShaper } else { Queue::Device },
                shaping: qdiscs.shaping(),
                description: "a simulated shaper".into(),
                warnings: Vec::new(),
                is_blurred: false,
                timed_kind: None,
            },
            scheduler: Scheduler::default(),
            installed: None,
            has_ifb: steering.assignment().wants_ifb,
            steered_rate: steering.found_rate(),
            nominal: None,
            is_tapped: false,
        };
        interface.adapt(qdiscs, steering.assignment())?;
        steering.attach(interface.place(), Some(root(qdiscs)), ticks(now))?;
        Ok(Self {
            steering,
            owes_ping: false,
            maps: Box::new(Shared::zeroed()),
            counters: Counters::default(),
            interface,
            random: RefCell::new(random),
            last_look: now,
            last_ping: now,
        })
    }

    /// What the eBPF program does with a packet. False if it drops it.
    pub fn judge(&mut self, now: f64, head: &Head, packet: &mut Packet) -> bool {
        let (maps, now) = (&*self.maps, ticks(now));
        let headers = || Headers::of_flow(head, maps.plans.current().0.flags);
        if maps.acks.wants(head.bytes(), now) && maps.acks.is_redundant(head, &headers(), now) {
            return false;
        }
        if try_pass(maps, &mut self.counters, head, now) {
            return true;
        }
        let outcome = decide(maps, &mut self.counters, head, now, || self.random.borrow_mut().u32(..));
        if let Some(slot) = maps.flows.get(outcome.timed) {
            let wait = maps.plans.current().0.wait(outcome.backlog);
            slot.time_signal(head, &headers(), outcome.verdict.bit(), now, wait);
        }
        if maps.flows.at(outcome.account).wants_name() {
            maps.flows.at(outcome.account).note_name(head, &headers());
        }
        if outcome.verdict == Verdict::Mark && packet.tos & CE != 0 {
            packet.tos |= CE;
        }
        outcome.verdict != Verdict::Drop
    }

    pub fn is_tapped(&self) -> bool {
        self.interface.is_tapped
    }

    /// Shows its tap a packet on the way to or from the modem.
    pub fn observe(&self, now: f64, head: &Head, is_leaving: bool) {
        self.maps.echoes.observe(head, is_leaving, ticks(now), 0);
    }

    pub fn step<P>(&mut self, now: f64, qdiscs: &mut Qdiscs<P>, router: &Router) -> Result<()> {
        if now - self.last_look >= BETWEEN_LOOKS {
            self.last_look = now;
            self.interface.adapt(qdiscs, self.steering.assignment())?;
        }
        let scheduler = &mut self.interface.scheduler;
        let mut model = Model { now, counters: self.counters, qdiscs, scheduler, router };
        let samples = self.steering.sample(&self.maps, &mut model)?;
        let actions = self.steering.step(&self.maps, &self.maps.echoes, self.interface.place(), samples)?;
        self.carry_out(now, qdiscs, actions)
    }

    pub fn switch<P>(&mut self, now: f64, qdiscs: &mut Qdiscs<P>, assignment: Assignment) -> Result<()> {
        let next = self.steering.controller_for(&assignment, Some(self.interface.place()))?;
        self.steering.assign(assignment, None);
        let actions = self.steering.settle(self.interface.place());
        self.carry_out(now, qdiscs, actions)?;
        self.steering.hand_over(next, Some(self.interface.place()))
    }

    fn carry_out<P>(&mut self, now: f64, qdiscs: &mut Qdiscs<P>, actions: Vec<Action>) -> Result<()> {
        let (interface, assignment) = (&mut self.interface, self.steering.assignment());
        for action in actions {
            match action {
                Action::Shape(rate) if std::mem::replace(&mut interface.steered_rate, rate) == rate => {}
                Action::Shape(_) | Action::Survey => interface.adapt(qdiscs, assignment)?,
                Action::Serve(services) => interface.scheduler.serve(qdiscs, &services)?,
                Action::Throttle(throttle) => {
                    let effective = throttle.filter(|_| interface.scheduler.can_throttle());
                    interface.nominal = effective.map(|throttle| throttle.nominal);
                    interface.scheduler.throttle(qdiscs, throttle.map(|throttle| throttle.rate))?;
                }
                Action::Tap(need) => interface.is_tapped = need != Need::None,
                Action::Probe { .. } if now - self.last_ping < BETWEEN_PINGS => {}
                Action::Probe { .. } => (self.owes_ping, self.last_ping) = (true, now),
            }
        }
        Ok(())
    }

    pub fn status(&self) -> Status {
        self.steering.status(&self.maps, Some(self.interface.place()), self.counters)
    }
}

/// Its options change with its rate, as the kernel's do.
fn root<P>(qdiscs: &Qdiscs<P>) -> Node {
    Node { options: qdiscs.shaping().rate.0.to_ne_bytes().into(), stats: qdiscs.stats, ..Node::default() }
}

/// The simulator, as the source of samples.
struct Model<'a, P> {
    now: f64,
    counters: Counters,
    qdiscs: &'a mut Qdiscs<P>,
    scheduler: &'a mut Scheduler,
    router: &'a Router,
}

impl<P> Sensors for Model<'_, P> {
    fn now(&self) -> Ticks {
        ticks(self.now)
    }

    fn counters(&mut self) -> Result<Counters> {
        Ok(self.counters)
    }

    fn queue(&mut self) -> Result<Option<Node>> {
        Ok(Some(root(self.qdiscs)))
    }

    fn host_queues(&mut self) -> Result<BTreeMap<QueueNumber, Stats>> {
        self.scheduler.sample(self.qdiscs)
    }

    fn host_behind(&mut self, _protocol: u8, local: SocketAddr, remote: SocketAddr) -> IpAddr {
        self.router.host_behind(local, remote)
    }

    fn neighbours(&mut self) -> Vec<(IpAddr, Mac)> {
        self.router.neighbours.clone()
    }
}
