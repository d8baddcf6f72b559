//! All control of one direction: the laws, isolation and the rate.
//!
//! A step takes the time and the samples, writes to the packet path's maps, and returns what else is to be done.
//! It has no clock, socket, file or chance of its own, so the daemon runs it against the kernel and the simulator
//! against a model, and the same samples always give the same actions.

mod acks;
mod actions;
mod delivery;
mod estimates;
mod host_laws;
mod isolation;
mod plan;
mod queue;
mod rate;
mod report;
mod samples;

pub use actions::{Action, Need, Throttle};
pub use rate::{Trips, unsteered_rate};
pub use samples::{Place, Samples, Sensors};

use crate::{
    autorate::Follower,
    control::{Controller, Measurement, Path, nominal::Leeway},
    history::{History, Moment},
    isolation::{Site, Tick, UploadLabels},
    kernel::{bottleneck::Queue, qdisc::Node},
    settings::assignment::Assignment,
    units::{Rate, Seconds},
};
use acks::AckThinning;
use anyhow::Result;
use aqm_common::{
    echoes::Echoes,
    fixed::Ticks,
    maps::{Counters, Shared},
    plan::Plan,
};
use bytemuck::Zeroable;
use estimates::FlowEstimates;
use host_laws::{HostLaws, Surroundings};
use isolation::HostIsolation;
use queue::{Period, QueueReader, QueueReport};
use rate::{RateControl, Throughput};
use samples::HostSamples;
use std::collections::BTreeMap;

/// How often an idle link is sampled.
pub const SLOW_STEP: Seconds = Seconds(0.2);
/// Traffic far below the capacity, for this long, makes a link idle.
const IDLE_AFTER: Seconds = Seconds(2.0);
const IDLE_LOAD: f64 = 0.01;

fn between(earlier: Ticks, later: Ticks) -> Seconds {
    Ticks(later.0.saturating_sub(earlier.0)).into()
}

pub struct Steering {
    assignment: Assignment,
    /// Of the link as a whole. Where hosts have queues, their laws signal in its place.
    controller: Controller,
    reader: QueueReader,
    estimates: FlowEstimates,
    pub isolation: HostIsolation,
    host_laws: HostLaws,
    acks: AckThinning,
    rate: RateControl,
    pub history: History,
    counters: Counters,
    queue_drops: u64,
    /// The qdisc's own count of those, when the hosts' queues were last sampled.
    sampled_drops: u32,
    sent_bytes: f64,
    /// The backlog at the last step, if packets had come.
    pub met_delay: Option<Seconds>,
    /// The laws' plans have not been in force, so they start afresh.
    has_stood_aside: bool,
    started: Ticks,
    last_step: Ticks,
    last_busy: Ticks,
}

impl Steering {
    /// Under `auto` it starts from the rate that is `remembered`.
    pub fn new(
        assignment: Assignment,
        labels: UploadLabels,
        remembered: Option<Rate>,
        now: Ticks,
    ) -> Result<Self> {
        let mut steering = Self {
            controller: Controller::new(&assignment.tuning, assignment.provisional_path())?,
            assignment,
            reader: QueueReader::default(),
            estimates: FlowEstimates::default(),
            isolation: HostIsolation::default(),
            host_laws: HostLaws::default(),
            acks: AckThinning::default(),
            rate: RateControl::default(),
            history: History::default(),
            counters: Counters::default(),
            queue_drops: 0,
            sampled_drops: 0,
            sent_bytes: 0.0,
            met_delay: None,
            has_stood_aside: false,
            started: now,
            last_step: now,
            last_busy: now,
        };
        steering.isolation.books.classifier.labels = labels;
        steering.isolation.load(&steering.assignment.rulebook);
        steering.rate.configure(&steering.assignment, remembered);
        Ok(steering)
    }

    pub fn assignment(&self) -> &Assignment {
        &self.assignment
    }

    /// Begins on an interface, whose queue is as in `first`.
    pub fn attach(&mut self, place: Place<'_>, first: Option<Node>, now: Ticks) -> Result<()> {
        (self.reader, self.last_busy) = (QueueReader::starting_at(first), now);
        self.controller = Controller::new(&self.assignment.tuning, self.path(place))?;
        self.rate.forget_interface();
        Ok(())
    }

    fn path(&self, place: Place<'_>) -> Path {
        Path {
            capacity: self.reader.capacity(place.bottleneck),
            max_frame_bytes: place.link.max_frame_bytes(),
            queue_is_virtual: place.bottleneck.queue == Queue::Virtual,
        }
    }

    fn site(&self) -> Site {
        let tuning = &self.assignment.tuning;
        Site {
            mode: tuning.isolation(),
            is_download: self.assignment.is_download(),
            faces_hosts: tuning.faces_hosts(),
        }
    }

    /// Asks for what the next step needs, and no more.
    pub fn sample(&self, maps: &Shared, sensors: &mut impl Sensors) -> Result<Samples> {
        let elapsed = between(self.last_step, sensors.now());
        let lookups = self.isolation.look_up(maps, self.site(), elapsed, sensors);
        let neighbours =
            self.isolation.wants_neighbours(&lookups, sensors.now()).then(|| sensors.neighbours());
        let numbers = self
            .isolation
            .isolator()
            .filter(|isolator| self.host_laws.are_due(elapsed, isolator.hosts.all.len()));
        // Before the queues, so that all of it has been enqueued by then.
        let entered: Option<Vec<_>> = numbers.map(|isolator| {
            isolator
                .hosts
                .all
                .keys()
                .map(|number| (*number, maps.shares.get(*number).entered.get()))
                .collect()
        });
        let (counters, before) = (sensors.counters()?, maps.queue.backlog(sensors.now()));
        let (queue, now) = (sensors.queue()?, sensors.now());
        let modelled = Ticks(u64::midpoint(before.0, maps.queue.backlog(now).0));
        let is_empty = queue
            .as_ref()
            .is_none_or(|queue| queue.stats.backlog_packets == 0 && queue.stats.drops == self.sampled_drops);
        let hosts = entered.map(|entered| -> Result<HostSamples> {
            let (queues, now) =
                (if is_empty { BTreeMap::new() } else { sensors.host_queues()? }, sensors.now());
            let model = |(number, bytes)| {
                (number, (bytes, maps.hosts.get(maps.shares.get(number).law()).queue.backlog(now)))
            };
            Ok(HostSamples { models: entered.into_iter().map(model).collect(), queues })
        });
        Ok(Samples { now, counters, queue, modelled, hosts: hosts.transpose()?, lookups, neighbours })
    }

    pub fn step(
        &mut self,
        maps: &Shared,
        echoes: &Echoes,
        place: Place<'_>,
        mut samples: Samples,
    ) -> Result<Vec<Action>> {
        let (now, mut actions) = (samples.now, Vec::new());
        let elapsed = between(std::mem::replace(&mut self.last_step, now), now);
        let earlier = std::mem::replace(&mut self.counters, samples.counters);
        let arrivals = samples.counters.zip(earlier, u64::saturating_sub);
        if let Some(queue) = samples.queue.as_ref().filter(|_| samples.hosts.is_some()) {
            self.sampled_drops = queue.stats.drops;
        }
        let (modelled, sample, max_frame_bytes) =
            (samples.modelled, samples.queue.take(), place.link.max_frame_bytes());
        let report = self
            .reader
            .read(place.bottleneck, Period { elapsed, arrivals, modelled, sample, max_frame_bytes });
        maps.queue.shift(now, report.correction);
        actions.extend(report.has_changed.then_some(Action::Survey));

        let stands_aside = place.is_bypassed || self.reader.doubt().is_some();
        if std::mem::replace(&mut self.has_stood_aside, stands_aside) && !stands_aside {
            self.controller.restart();
            self.host_laws.clear(maps);
        }
        let mut traffic = Throughput {
            now,
            elapsed,
            arrivals,
            sent: report.sent,
            is_waiting: report.backlog.0 > 0,
            waiting_packet_bytes: report.packet_bytes,
            ..Throughput::default()
        };
        let law = self.run_law(maps, place, &traffic, &report);
        self.isolate(maps, place, samples, &mut traffic, &mut actions)?;
        let site = self.isolation.isolator().map(|isolator| isolator.site);
        let plan = plan::build((law, &self.controller), site, place, &self.reader, self.assignment.hook);
        publish(maps, &Plan { expires: if stands_aside { Ticks(0) } else { plan::expiry(now) }, ..plan });
        self.keep_records(place, &traffic, &report);

        if stands_aside {
            actions.extend(self.rate.let_go(&self.assignment));
        } else {
            let remote = || self.isolation.remote(now);
            self.rate.steer(&self.assignment, echoes, place, &traffic, remote, &mut actions);
        }
        Ok(self.intending(place.can_throttle, actions))
    }

    fn run_law(
        &mut self,
        maps: &Shared,
        place: Place<'_>,
        traffic: &Throughput,
        report: &QueueReport,
    ) -> Plan {
        let Throughput { now, elapsed, arrivals, .. } = *traffic;
        self.estimates.update(&maps.flows, &arrivals, elapsed, &self.controller);
        let (path, flows, rtt) =
            (self.path(place), self.estimates.flows.estimate(), self.estimates.rtt.estimate());
        let (backlog, overflowed) = (report.backlog, report.drops > 0);
        let law =
            self.controller.tick(&Measurement { path, elapsed, arrivals, backlog, overflowed, flows, rtt });
        self.controller.limit_debt(&maps.virtual_queue, now);
        if path.queue_is_virtual {
            self.controller.limit_debt(&maps.queue, now);
        }
        law
    }

    /// Sorts the flows and steps the hosts' laws. Adds what that shows to `traffic`.
    fn isolate(
        &mut self,
        maps: &Shared,
        place: Place<'_>,
        samples: Samples,
        traffic: &mut Throughput,
        actions: &mut Vec<Action>,
    ) -> Result<()> {
        let (Throughput { now, elapsed, arrivals, .. }, site) = (*traffic, self.site());
        let (capacity, tuning) = (self.nominal_rate(Some(place)), &self.controller.tuning);
        let tick = Tick { now, elapsed, capacity, good: self.rate.good(capacity) };
        let isolator = self.isolation.tick(maps, site, tick, &samples.lookups, samples.neighbours);
        let Some(isolator) = isolator.filter(|_| place.has_queues) else {
            (self.controller.leeway, self.reader.has_lanes) = (Leeway::default(), false);
            self.host_laws.clear(maps);
            return Ok(());
        };
        traffic.realtime = isolator.hosts.calls();
        let (leeway, estimates) = (self.rate.leeway(), &self.estimates);
        let is_sought = self.rate.found().is_some();
        let surroundings = Surroundings { tick, tuning, estimates, leeway, is_sought, place };
        self.host_laws.tick(maps, isolator, samples.hosts, &surroundings)?;
        self.reader.has_lanes = isolator.hosts.lanes().any(|lane| lane.room.is_some());
        if let Some(services) = isolator.hosts.take_services() {
            self.estimates.keep_hosts(|number| services.contains_key(number));
            actions.push(Action::Serve(services));
        }
        if !site.is_download && tuning.thin_acks && !self.has_stood_aside {
            self.acks.update(maps, &arrivals, isolator.ack_flows(), capacity, elapsed, now);
        }
        self.controller.leeway = leeway;
        Ok(())
    }

    fn keep_records(&mut self, place: Place<'_>, traffic: &Throughput, report: &QueueReport) {
        let Throughput { now, elapsed, arrivals, .. } = *traffic;
        self.queue_drops += report.drops;
        self.sent_bytes += report.sent;
        let is_loaded = arrivals.bytes() as f64
            > IDLE_LOAD * self.controller.estimates.capacity.bytes_per_second() * elapsed.0;
        if is_loaded || traffic.is_waiting || self.rate.follower().is_some_and(Follower::is_loaded) {
            self.last_busy = now;
        }
        self.met_delay = (arrivals.segments() > 0).then(|| report.backlog.into());
        let news = std::mem::take(&mut self.isolation.books.ledger.news);
        let moment = Moment {
            elapsed,
            sent_bytes: report.sent,
            capacity: self.nominal_rate(Some(place)),
            delay: report.backlog.into(),
            modem_delay: self.rate.modem_delay(),
            dropped: arrivals.dropped + report.drops,
            news,
        };
        self.history.note(self.age(now).0, moment);
    }

    /// Tells the queue's reader what these actions will do to the queue.
    fn intending(&mut self, can_throttle: bool, actions: Vec<Action>) -> Vec<Action> {
        for action in &actions {
            match action {
                Action::Serve(services) => {
                    self.reader.is_held_back =
                        services.values().any(|service| service.weight.and(service.ceiling).is_some());
                }
                Action::Throttle(throttle) => {
                    self.reader.nominal = throttle.filter(|_| can_throttle).map(|throttle| throttle.nominal);
                }
                _ => {}
            }
        }
        actions
    }

    /// For when samples cannot be had, or actions not be carried out: nothing is signalled until the next step.
    pub fn fail_open(&mut self, maps: &Shared) -> Vec<Action> {
        publish(maps, &Plan::zeroed());
        self.has_stood_aside = true;
        let actions = self.rate.let_go(&self.assignment);
        self.intending(false, actions.into())
    }

    /// The time from the last step to the next.
    pub fn pause(&self) -> Seconds {
        if between(self.last_busy, self.last_step) <= IDLE_AFTER {
            let wanted = self.host_laws.pace().unwrap_or_else(|| self.controller.pace());
            Seconds(wanted.0.min(self.rate.haste().unwrap_or(SLOW_STEP).0))
        } else if self.rate.found().is_some() {
            // A load that starts must be seen before it has filled the modem.
            Seconds(SLOW_STEP.0 / 2.0)
        } else {
            SLOW_STEP
        }
    }

    /// The law for other settings, if they suit the link.
    pub fn controller_for(&self, assignment: &Assignment, place: Option<Place<'_>>) -> Result<Controller> {
        Controller::new(
            &assignment.tuning,
            place.map_or(assignment.provisional_path(), |place| self.path(place)),
        )
    }

    /// Takes the rate of other settings, which can be undone by giving back those that it returns.
    pub fn assign(&mut self, assignment: Assignment, remembered: Option<Rate>) -> Assignment {
        // A fixed rate that works is a better start than one from the past.
        let before = &self.controller.tuning;
        self.rate.configure(&assignment, before.rate.filter(|_| before.auto.is_off()).or(remembered));
        std::mem::replace(&mut self.assignment, assignment)
    }

    /// What brings the shaper in line with the assignment.
    pub fn settle(&mut self, place: Place<'_>) -> Vec<Action> {
        let actions = self.rate.settle();
        self.intending(place.can_throttle, actions)
    }

    /// Takes the rest of the assignment. `next` is from `controller_for`.
    pub fn hand_over(&mut self, next: Controller, place: Option<Place<'_>>) -> Result<()> {
        self.isolation.load(&self.assignment.rulebook);
        let path = place.map_or(self.assignment.provisional_path(), |place| self.path(place));
        self.host_laws.retune(&next.tuning, path)?;
        self.controller.hand_over(next);
        Ok(())
    }
}

fn publish(maps: &Shared, plan: &Plan) {
    // SAFETY: each map has one `Steering`, which alone publishes there.
    unsafe { maps.plans.publish(plan) }
}
