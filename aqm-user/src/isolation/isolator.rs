//! Reads the flow table, divides the link, and writes each flow's terms back.

use super::{classify::Classifier, flow::Flow, hosts::Hosts, ledger::Ledger, mode::Isolate, tick::Tick};
use crate::{
    rules::Priority,
    units::{Rate, Seconds},
};
use aqm_common::{
    directory::Key,
    flows::FlowSlot,
    maps::Shared,
    plan::{QueueNumber, Terms},
};
use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

/// The time between scans, and how much it grows with each flow and host so that the cost stays level.
const INTERVAL: Seconds = Seconds(0.09);
const INTERVAL_PER_ENTRY: Seconds = Seconds(0.000_05);

/// Where isolation is at work.
#[derive(Clone, Copy, PartialEq)]
pub struct Site {
    pub mode: Isolate,
    pub is_download: bool,
    /// Packets have the addresses of the hosts here, whatever NAT does with them.
    pub faces_hosts: bool,
}

/// What outlasts an isolator.
#[derive(Default)]
pub struct Books {
    pub classifier: Classifier,
    pub ledger: Ledger,
}

pub struct Isolator {
    pub site: Site,
    pub hosts: Hosts,
    /// The packets that each queue has had no room for since the last scan.
    pub overflows: BTreeMap<QueueNumber, u64>,
    /// Those whose host is known, by their slots.
    pub(super) flows: BTreeMap<usize, Box<Flow>>,
    /// The addresses behind which NAT has been seen to hide others.
    pub(super) translating: BTreeSet<IpAddr>,
    /// `Shared::openings` when no flow was left to adopt.
    pub(super) settled_openings: Option<u64>,
    since_scan: Seconds,
    counted_for: Seconds,
}

impl Isolator {
    /// Starts from empty tables.
    pub fn new(site: Site, shared: &Shared) -> Self {
        shared.directory.retain(|_| false);
        shared.flows.0.iter().for_each(FlowSlot::free);
        let (hosts, overflows, flows, translating, settled_openings, since_scan, counted_for) =
            Default::default();
        Self { site, hosts, overflows, flows, translating, settled_openings, since_scan, counted_for }
    }

    pub(super) fn is_scan_due(&self, elapsed: Seconds) -> bool {
        self.since_scan.0 + elapsed.0
            >= INTERVAL.0 + INTERVAL_PER_ENTRY.0 * (self.flows.len() + self.hosts.all.len()) as f64
    }

    pub fn scan_if_due(&mut self, shared: &Shared, tick: Tick, books: &mut Books) {
        let is_due = self.is_scan_due(tick.elapsed);
        self.since_scan.0 += tick.elapsed.0;
        if is_due {
            let tick = Tick { elapsed: std::mem::take(&mut self.since_scan), ..tick };
            self.read(shared, tick, books);
            self.hosts.read(shared, tick.elapsed);
            self.hosts.divide(shared, tick.capacity, tick.good);
            self.limit_calls(tick.good);
            self.find_yielding_hosts();
            self.write(shared);
        }
    }

    fn read(&mut self, shared: &Shared, tick @ Tick { now, elapsed, .. }: Tick, books: &mut Books) {
        books.classifier.labels.age(now);
        self.flows.retain(|index, flow| {
            flow.follow(&shared.flows.0[*index], shared.marks.0[*index].get() as u32, elapsed)
        });
        self.counted_for.0 = if self.flows.is_empty() { 0.0 } else { self.counted_for.0 + elapsed.0 };
        self.blame_overflows(shared);
        for flow in self.flows.values_mut() {
            flow.sum_up(elapsed, self.counted_for);
            books.ledger.enter(flow);
            self.site.place(flow, &mut self.hosts, &mut books.classifier, tick);
        }
    }

    /// A queue does not say whose packets it has dropped, so its flows share them by what they have sent.
    fn blame_overflows(&mut self, shared: &Shared) {
        let queue_of = |index: &usize| shared.flows.0[*index].queue();
        let mut left: BTreeMap<QueueNumber, [u64; 2]> = std::mem::take(&mut self.overflows)
            .into_iter()
            .map(|(queue, drops)| (queue, [drops, 0]))
            .collect();
        for (index, flow) in &self.flows {
            left.entry(queue_of(index)).and_modify(|[_, packets]| *packets += flow.latest.packets);
        }
        for (index, flow) in &mut self.flows {
            let Some([drops, packets]) = left.get_mut(&queue_of(index)) else { continue };
            let part = (*drops * flow.latest.packets).checked_div(*packets).unwrap_or(0).min(*drops);
            (*drops, *packets) = (*drops - part, packets.saturating_sub(flow.latest.packets));
            flow.latest.dropped += part;
        }
    }

    /// A transfer grows into any room, and a call does not. So where a host's calls come to half of the line or
    /// outgrow their room, the fastest of those that were only guessed are ordinary flows from then on.
    fn limit_calls(&mut self, good: Rate) {
        let flows = self.flows.values_mut().map(|flow| &mut **flow);
        let mut calls: Vec<&mut Flow> = flows.filter(|flow| flow.matters() && flow.is_call()).collect();
        calls.sort_by_key(|flow| (flow.queue, !flow.is_known_call(), flow.offered.get() as u64));
        for calls in calls.chunk_by_mut(|left, right| left.queue == right.queue) {
            let Some(host) = self.hosts.all.get_mut(&calls[0].queue) else { continue };
            let mut left = host.call_room.0.min(good.0 / 2.0);
            host.has_calls = true;
            for flow in calls {
                left -= flow.offered.get();
                flow.has_outgrown |= left < 0.0 && !flow.is_known_call();
            }
        }
    }

    /// Those whose transfers are all in the background.
    fn find_yielding_hosts(&mut self) {
        let mut verdicts: BTreeMap<QueueNumber, Option<bool>> = BTreeMap::new();
        for flow in self.flows.values().filter(|flow| flow.matters()) {
            let (verdict, priority) = (verdicts.entry(flow.queue).or_default(), flow.priority());
            if !flow.has_small_packets() && priority != Priority::Realtime {
                *verdict = Some(*verdict != Some(false) && priority == Priority::Background);
            }
        }
        for (queue, verdict) in verdicts {
            let yields = queue == QueueNumber::BACKGROUND || verdict == Some(true);
            self.hosts.all.entry(queue).and_modify(|host| host.yields = yields);
        }
    }

    fn write(&mut self, shared: &Shared) {
        for (index, flow) in &mut self.flows {
            let (slot, wants_name) = (&shared.flows.0[*index], flow.ask_for_name());
            let before = Terms(slot.terms.get());
            // The packet path may have given its slot away since it was read.
            if before.is_adopted()
                && slot.terms.replace_if(before.0, flow.terms(wants_name).adopted().0)
                && before.host() != flow.queue
            {
                slot.void_ticket();
                shared.directory.insert(Key::of_flow(flow.owner as u32), flow.terms(true));
            }
        }
    }
}

impl Site {
    /// Applies the groups and rules to a flow, and keeps its host awake.
    pub(super) fn place(self, flow: &mut Flow, hosts: &mut Hosts, classifier: &mut Classifier, tick: Tick) {
        if classifier.apply(flow, self.is_download, tick.now) || flow.queue == QueueNumber::NONE {
            flow.queue = self.queue_for(flow, hosts, classifier, tick.capacity);
        }
        let host = hosts.open(flow.queue, tick.capacity);
        host.is_multicast |= flow.is_multicast() && flow.queue != QueueNumber::SHARED;
        if flow.is_call() && !std::mem::replace(&mut host.has_calls, true) {
            hosts.have_changed = true;
        }
    }

    fn queue_for(
        self,
        flow: &Flow,
        hosts: &mut Hosts,
        classifier: &Classifier,
        capacity: Rate,
    ) -> QueueNumber {
        let Some(identity) = &flow.identity else { return QueueNumber::SHARED };
        // The background's queue would be a way round a cap.
        let is_capped = identity.caps[usize::from(self.is_download)].is_some();
        if flow.priority() == Priority::Background && !is_capped {
            QueueNumber::BACKGROUND
        } else if self.mode == Isolate::Hosts || identity.group.is_some() || is_capped || flow.is_multicast()
        {
            hosts.queue_of(identity, classifier.directory.given.groups.len(), self.is_download, capacity)
        } else {
            QueueNumber::SHARED
        }
    }
}
