//! The daemon's half of isolation: it reads the flows' accounts, works out fair shares, and gives
//! each flow its class and price. `aqm_common::isolation` is the other half. There is no I/O here.

mod flow;
mod light;
mod name;
mod shares;
mod usage;

pub use name::Endpoints;
pub use usage::{FlowUsage, HostUsage, Usage};

use crate::{
    estimate::Average,
    units::{Rate, Seconds},
};
use aqm_common::{
    accounts::{AccountNumber, Accounts, Class, FLOW_ACCOUNTS, Terms},
    fixed::{ByteTime, Ticks},
    isolation::BUDGET_PARTS,
    plan::Isolation,
    summary::KINDS,
};
use bytemuck::Zeroable;
use flow::Flow;
use serde::{Deserialize, Serialize};
use std::{fmt, net::IpAddr};

/// The time between scans, and how much it grows with each flow so that the cost stays level.
const INTERVAL: Seconds = Seconds(0.09);
const INTERVAL_PER_FLOW: Seconds = Seconds(0.000_15);
/// A flow is young for about one page.
const YOUNG_BYTES: u64 = 100_000;
/// The most that young flows of one kind may send at once.
const YOUNG_BURST: Seconds = Seconds(0.15);
const YOUNG_BURST_FRAMES: f64 = 96.0;
/// The debt from which a flow may be signalled. With more, signals come too late to hold the queue.
const EXPOSING_RTTS: f64 = 0.5;
/// The credit beyond that is one round trip, and at least this.
const LEAST_CREDIT: Seconds = Seconds(0.04);
/// Flows get no rest once the law wants this many signals for each in a round trip. A large flow keeps
/// its rest, since signals at that pace would wipe out its window.
const CROWDED: f64 = 0.3;
/// In set points; see `Isolation`.
const LONG: f64 = 3.0;
const DEEP: f64 = 6.0;
/// Finding a host can take a system call.
const LOOKUPS_PER_SCAN: usize = 32;

/// Between whom the link is shared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Isolate {
    /// Between LAN hosts, then between each host's flows
    Hosts,
    /// Between flows
    Flows,
    /// One queue, in which the law may signal any packet
    #[default]
    Off,
}

impl fmt::Display for Isolate {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(["hosts", "flows", "off"][*self as usize])
    }
}

/// What isolation needs to know of the link and the law.
#[derive(Clone, Copy, Debug)]
pub struct Setting {
    pub mode: Isolate,
    pub capacity: Rate,
    /// The time for a packet of the mean size.
    pub packet_time: Seconds,
    /// With the wait in our queue.
    pub rtt: Seconds,
    /// The backlog that the law means to hold.
    pub set_point: Seconds,
    /// The signals that the law wants for each flow in a round trip.
    pub signals_per_round: f64,
}

impl Setting {
    /// The packets in one round trip at this rate.
    fn window_at(&self, rate: Rate) -> f64 {
        rate.0 / self.capacity.0 * self.rtt.0 / self.packet_time.0
    }
}

pub struct Isolator {
    /// By account.
    flows: Vec<Option<Box<Flow>>>,
    crowds: [Flow; KINDS],
    /// What the budgets for young flows have covered: in all, and in bits a second.
    admitted: u64,
    young: Average,
    /// The share of a typical heavy flow; `None` before the first scan.
    level: Option<Rate>,
    known_flows: usize,
    since_scan: Seconds,
    counted_for: Seconds,
}

impl Default for Isolator {
    fn default() -> Self {
        Self {
            flows: vec![None; FLOW_ACCOUNTS],
            crowds: std::array::from_fn(|_| Flow::crowd()),
            admitted: 0,
            young: Average::default(),
            level: None,
            known_flows: 0,
            since_scan: Seconds(0.0),
            counted_for: Seconds(0.0),
        }
    }
}

impl Isolator {
    /// Scans the accounts if that is due. `host_of` says whose a flow is, once it can.
    pub fn update(
        &mut self,
        accounts: &Accounts,
        elapsed: Seconds,
        setting: &Setting,
        mut host_of: impl FnMut(&Endpoints) -> Option<IpAddr>,
    ) {
        self.since_scan.0 += elapsed.0;
        let interval = INTERVAL.0 + INTERVAL_PER_FLOW.0 * self.known_flows as f64;
        if self.since_scan.0 < interval && self.level.is_some() {
            return;
        }
        let elapsed = Seconds(std::mem::take(&mut self.since_scan).0.max(INTERVAL.0));
        self.read(accounts, elapsed, setting);
        let unplaced = self.flows.iter_mut().flatten().filter(|flow| flow.lacks_host());
        for flow in unplaced.take(LOOKUPS_PER_SCAN) {
            flow.host = flow.endpoints.as_ref().and_then(&mut host_of);
        }

        let judged = self.flows.iter_mut().flatten().filter(|flow| flow.can_be_judged(setting));
        let mut judged: Vec<&mut Flow> = judged.map(Box::as_mut).chain(&mut self.crowds).collect();
        let level = *self.level.insert(shares::divide(&mut judged, Rate(self.young.get()), setting));
        if setting.mode == Isolate::Off {
            judged.iter_mut().for_each(|flow| flow.reclass(Class::Heavy));
        } else {
            light::grant(&mut judged, setting.capacity);
            flow::discipline(&mut judged, level, elapsed, setting);
        }
        self.write(accounts, setting);
    }

    /// The accounts are not being kept, so the rates so far say nothing about the next ones.
    pub fn pause(&mut self) {
        self.counted_for = Seconds(0.0);
    }

    fn read(&mut self, accounts: &Accounts, elapsed: Seconds, setting: &Setting) {
        self.counted_for.0 = elapsed.0 + if self.known_flows == 0 { 0.0 } else { self.counted_for.0 };
        let pace = flow::Pace::new(elapsed, self.counted_for, setting, self.level(setting));
        self.known_flows = 0;
        for (account, known) in accounts.of_flows().iter().zip(&mut self.flows) {
            let owner = account.owner.get();
            if owner == 0 {
                continue;
            }
            let flow = known.get_or_insert_default();
            flow.follow(account, owner, &pace);
            self.known_flows += 1;
            if flow.has_ended() {
                account.owner.set(0);
                *known = None;
            }
        }
        for (kind, crowd) in self.crowds.iter_mut().enumerate() {
            crowd.follow(accounts.get(AccountNumber::crowd(kind)), 0, &pace);
        }
        let admitted = accounts.budgets.iter().map(|budget| budget.admitted.get()).sum();
        let fresh = u64::saturating_sub(admitted, std::mem::replace(&mut self.admitted, admitted));
        self.young.update(fresh as f64 * 8.0 / elapsed.0, elapsed, Seconds(2.0));
    }

    fn write(&mut self, accounts: &Accounts, setting: &Setting) {
        let (first_price, level) = (self.first_price(setting), self.level(setting));
        let class = |flow: &Flow| {
            let is_crowded = setting.signals_per_round >= CROWDED && !flow.is_large(level);
            if is_crowded && flow.class == Class::Heavy { Class::Pressed } else { flow.class }
        };
        for (account, flow) in accounts.of_flows().iter().zip(&mut self.flows) {
            // Another flow may have taken the account since it was read.
            if let Some(flow) =
                flow.as_mut().filter(|flow| flow.matters() && flow.owner == account.owner.get())
            {
                let price = if flow.class == Class::New { first_price } else { price(flow.allowance) };
                account.terms.set(Terms::new(class(flow), price, flow.ask_for_name()).0);
            }
        }
        for (kind, crowd) in self.crowds.iter().enumerate() {
            accounts
                .get(AccountNumber::crowd(kind))
                .terms
                .set(Terms::new(class(crowd), price(crowd.allowance), false).0);
        }
    }

    /// What the budgets for young flows have lately covered.
    pub fn young(&self) -> Rate {
        Rate(self.young.get())
    }

    fn level(&self, setting: &Setting) -> Rate {
        self.level.unwrap_or(setting.capacity)
    }

    fn first_price(&self, setting: &Setting) -> ByteTime {
        price(Rate(self.level(setting).0.min(setting.capacity.0 / 2.0)))
    }

    /// Isolation's part of the plan. While it is off, these only keep the accounts, for `flows`.
    pub fn rules(&self, setting: &Setting) -> Isolation {
        let first_terms = Terms::new(Class::New, self.first_price(setting), false);
        if setting.mode == Isolate::Off {
            return Isolation { first_terms, ..Isolation::zeroed() };
        }
        let Setting { rtt: Seconds(rtt), set_point: Seconds(set_point), packet_time, .. } = *setting;
        let exposing = EXPOSING_RTTS * rtt;
        let young_burst = YOUNG_BURST.0.min(YOUNG_BURST_FRAMES * packet_time.0);
        Isolation {
            first_terms,
            young_bytes: YOUNG_BYTES,
            young_burst: Seconds(BUDGET_PARTS as f64 * young_burst).ticks(),
            exposing_debt: Seconds(exposing).ticks(),
            resting_debt: Seconds(0.75 * exposing).ticks(),
            rest: Seconds(rtt - set_point).ticks(),
            credit: Seconds(exposing + rtt.max(LEAST_CREDIT.0)).ticks(),
            long: Seconds(LONG * set_point).ticks(),
            deep: Seconds(DEEP * set_point).ticks(),
            doubt: Ticks(2 * packet_time.ticks().0 + Seconds(0.002).ticks().0),
        }
    }
}

/// A share may be an eighth of the lowest rate that a link may have.
fn price(rate: Rate) -> ByteTime {
    ByteTime(8 * Rate(8.0 * rate.0).byte_time().0)
}
