//! What the daemon remembers of one flow, and how it treats one that takes more than its share.

use super::{Endpoints, Setting, YOUNG_BYTES};
use crate::units::{Rate, Seconds};
use aqm_common::{
    accounts::{Account, Class, Statement},
    packet::TCP,
};
use std::net::IpAddr;

/// Fewer packets show no rate.
const MIN_PACKETS: u64 = 4;
/// A flow that has been silent for this long starts anew. A heavy one may only be waiting for a timeout.
const LIGHT_SILENCE: Seconds = Seconds(1.0);
const HEAVY_SILENCE: Seconds = Seconds(3.0);
/// A sender can change its DSCP at any time.
const NAME_LIFE: Seconds = Seconds(2.0);
/// The DSCPs LE and CS1.
const BACKGROUND: [u16; 2] = [1, 8];
/// The mean size on the wire up to which TCP's packets are ACKs.
const ACK_BYTES: f64 = 220.0;
/// More packets than this in one scan mean that the account was opened anew.
const IMPOSSIBLE_PACKETS: u64 = 1 << 23;

/// A heavy flow is charged as if its share were this much smaller. TCP saws around its share, and
/// the law's signals must find a flow in the upper part of a tooth without waiting.
const AIM: f64 = 0.9;
const LOWEST_AIM: f64 = 0.3;
/// The time in which a flow's `favour` answers an error in its share.
const FAVOUR_MEMORY: Seconds = Seconds(2.5);
/// The bounds of `favour`. A policed flow gets just what it is charged at, so it needs little.
const FAVOUR: (f64, f64) = (-0.5, 0.7);
const POLICED_FAVOUR: (f64, f64) = (-0.2, 0.15);
/// A flow is large with this many typical shares, as the only flow of a host is beside a busy host.
const LARGE: f64 = 2.0;
/// Below this part of its allowance, a large flow is not held back by its price, and gains no favour. It
/// would store favour up while it regrows, overshoot its share, and then need a burst of drops.
const HELD: f64 = 0.65;
/// A flow has not heeded its signals while it offers more than this many shares, and this many packets
/// a round trip.
const ABOVE: f64 = 1.1;
const SMALLEST_WINDOW: f64 = 5.0;
/// A flow is policed for this long, and twice as long after each relapse.
const FIRST_TERM: Seconds = Seconds(6.0);
const LONGEST_TERM: Seconds = Seconds(100.0);

/// The times of one scan.
pub struct Pace {
    elapsed: Seconds,
    /// Over which `rate` and `recent` are averaged.
    memory: Seconds,
    short_memory: Seconds,
    /// For how long there have been flows to count, with this scan.
    counted_for: Seconds,
}

impl Pace {
    pub fn new(elapsed: Seconds, counted_for: Seconds, setting: &Setting, level: Rate) -> Self {
        let turn = setting.packet_time.0 * setting.capacity.0 / level.0;
        let short_memory = Seconds((2.0 * setting.rtt.0).max(10.0 * turn).clamp(0.2, 2.0));
        Self { elapsed, memory: Seconds(2.5 * short_memory.0), short_memory, counted_for }
    }

    /// This scan's weight in an average over `memory`, or over `age` while that is shorter.
    fn weight(&self, memory: Seconds, age: Seconds) -> f64 {
        (self.elapsed.0 / memory.0.min(age.0)).min(1.0)
    }
}

#[derive(Clone, Default)]
pub struct Flow {
    pub owner: u64,
    pub is_crowd: bool,
    pub endpoints: Option<Endpoints>,
    pub host: Option<IpAddr>,
    pub is_background: bool,
    pub class: Class,
    pub in_class_for: Seconds,
    /// What it would get if it wanted all that it can, and the rate that it is charged at.
    pub share: Rate,
    pub allowance: Rate,
    /// What it offers, over a long time and a short one, and what of that is let through.
    pub offered: Rate,
    recent: Rate,
    pub passed: Rate,
    /// Like `passed`, but over the same time for all flows, so that together they never exceed the link.
    pub listed: Rate,
    pub packet_bytes: f64,
    pub marked: u64,
    pub dropped: u64,
    statement: Statement,
    packets: u64,
    bytes: u64,
    age: Seconds,
    silent_for: Seconds,
    is_named: bool,
    asked_at: Option<Seconds>,
    signalled_at: Option<Seconds>,
    /// The logarithm of a correction to its price, which grows while it gets less than its share.
    favour: f64,
    /// For how long it has stayed above its share in spite of signals.
    unheeded_for: Seconds,
    term: Seconds,
}

impl Flow {
    pub fn crowd() -> Self {
        Self { is_crowd: true, class: Class::Heavy, ..Self::default() }
    }

    #[cfg(test)]
    pub fn steady(protocol: u8, offered: Rate, packet_bytes: f64) -> Self {
        let endpoints = Endpoints::from_wire(4, protocol, &[0; 8], 0);
        Self { endpoints, offered, packet_bytes, is_named: true, ..Self::default() }
    }

    pub fn follow(&mut self, account: &Account, owner: u64, pace: &Pace) {
        let statement = account.statement();
        let is_another = owner != self.owner || statement.since(self.statement).packets > IMPOSSIBLE_PACKETS;
        if is_another && !self.is_crowd {
            *self = Self { owner, ..Self::default() };
        }
        let usage = statement.since(std::mem::replace(&mut self.statement, statement));
        let elapsed = pace.elapsed.0;
        self.age.0 += elapsed;
        self.in_class_for.0 += elapsed;
        self.silent_for.0 = if usage.packets > 0 { 0.0 } else { self.silent_for.0 + elapsed };
        (self.packets, self.bytes) = (self.packets + usage.packets, self.bytes + usage.bytes);
        (self.marked, self.dropped) = (self.marked + usage.marked, self.dropped + usage.dropped);
        if usage.marked + usage.dropped > 0 {
            self.signalled_at = Some(self.age);
        }

        // A flow younger than the memory is averaged over its life.
        let (long, short) = (pace.weight(pace.memory, self.age), pace.weight(pace.short_memory, self.age));
        let (offered, packets) = (usage.bytes as f64 * 8.0 / elapsed, usage.packets as f64);
        let kept = 1.0 - (usage.dropped as f64 / packets.max(1.0)).min(1.0);
        self.offered.0 += long * (offered - self.offered.0);
        self.recent.0 += short * (offered - self.recent.0);
        self.passed.0 += long * (offered * kept - self.passed.0);
        self.listed.0 += pace.weight(pace.memory, pace.counted_for) * (offered * kept - self.listed.0);
        if usage.packets > 0 {
            let weight = short.max(packets / self.packets as f64);
            self.packet_bytes += weight * (usage.bytes as f64 / packets - self.packet_bytes);
        }
        if let Some(name) = self.asked_at.and_then(|_| account.name()) {
            self.endpoints =
                Endpoints::from_wire(name.version, name.protocol as u8, &name.addresses, name.ports);
            (self.is_named, self.is_background) = (true, BACKGROUND.contains(&name.dscp));
        }
    }

    pub fn has_ended(&self) -> bool {
        self.silent_for > if self.is_heavy() { HEAVY_SILENCE } else { LIGHT_SILENCE }
    }

    /// Whether it is more than a stray packet or two.
    pub fn matters(&self) -> bool {
        self.packets >= MIN_PACKETS
    }

    /// Whether the packet path should note its name now.
    pub fn ask_for_name(&mut self) -> bool {
        let is_due = !self.is_named || self.asked_at.is_none_or(|at| self.age.0 - at.0 > NAME_LIFE.0);
        self.asked_at = if is_due { Some(self.age) } else { self.asked_at };
        is_due
    }

    pub fn lacks_host(&self) -> bool {
        self.host.is_none() && self.endpoints.is_some() && self.class != Class::New
    }

    /// A page stays young to its end. A steady stream of small packets shows what it is much sooner.
    pub fn can_be_judged(&self, setting: &Setting) -> bool {
        let has_lasted = self.age.0 >= (6.0 * setting.rtt.0).max(0.5)
            || self.packet_bytes <= ACK_BYTES && self.packets >= 20;
        self.class != Class::New
            || (self.matters() && (self.bytes > YOUNG_BYTES || self.is_named && has_lasted))
    }

    pub fn is_tcp(&self) -> bool {
        self.endpoints.is_some_and(|endpoints| endpoints.protocol == TCP)
    }

    pub fn is_acks(&self) -> bool {
        self.is_tcp() && self.packet_bytes <= ACK_BYTES
    }

    pub fn is_named(&self) -> bool {
        self.is_named
    }

    pub fn is_heavy(&self) -> bool {
        (Class::Heavy..=Class::Policed).contains(&self.class)
    }

    /// `level` is the share of a typical heavy flow.
    pub fn is_large(&self, level: Rate) -> bool {
        !self.is_crowd && self.share.0 >= LARGE * level.0
    }

    pub fn reclass(&mut self, class: Class) {
        if class != self.class {
            (self.class, self.in_class_for) = (class, Seconds(0.0));
        }
    }

    /// Moves it between heavy, pressed and policed.
    fn escalate(&mut self, elapsed: Seconds, setting: &Setting) {
        let patience = (10.0 * setting.rtt.0).max(1.0);
        // TCP with the smallest of windows has answered as well as it can.
        let is_cornered = self.is_tcp() && setting.window_at(self.recent) < SMALLEST_WINDOW;
        let is_signalled = self.signalled_at.is_some_and(|at| self.age.0 - at.0 < 0.25 * patience);
        let step = if is_signalled && !is_cornered && self.recent.0 > ABOVE * self.share.0 {
            elapsed.0
        } else {
            -0.5 * elapsed.0
        };
        self.unheeded_for.0 = (self.unheeded_for.0 + step).clamp(0.0, patience);
        let unheeded = self.unheeded_for.0 / patience;
        match self.class {
            Class::Heavy if unheeded >= 0.5 => self.reclass(Class::Pressed),
            Class::Pressed if unheeded >= 1.0 => {
                self.term = Seconds((2.0 * self.term.0).clamp(FIRST_TERM.0, LONGEST_TERM.0));
                self.favour = 0.0;
                self.reclass(Class::Policed);
            }
            Class::Pressed if unheeded == 0.0 && self.in_class_for.0 > 3.0 * patience => {
                self.reclass(Class::Heavy)
            }
            // Only letting it go shows whether it still needs holding.
            Class::Policed if self.in_class_for > self.term && self.offered.0 < 1.25 * self.share.0 => {
                self.unheeded_for.0 = 0.6 * patience;
                self.reclass(Class::Pressed);
            }
            _ => {}
        }
    }
}

/// The part of its share that a flow is charged at, when that share is `window` packets a round trip.
///
/// It lies at least a packet below the share. Otherwise, with small windows, the signals wait until
/// all flows are too large, and then all of them halve together.
fn aim(window: f64) -> f64 {
    (1.0 - 1.0 / window).clamp(LOWEST_AIM, AIM)
}

/// Sets the class and the allowance of each heavy flow.
pub fn discipline(flows: &mut [&mut Flow], level: Rate, elapsed: Seconds, setting: &Setting) {
    let heavy = || flows.iter().filter(|flow| flow.is_heavy() && !flow.is_crowd);
    // What all lack alike is the law's business, or nobody's.
    let usual =
        heavy().map(|flow| flow.passed.0).sum::<f64>() / heavy().map(|flow| flow.share.0).sum::<f64>();
    let step = elapsed.0 / FAVOUR_MEMORY.0.max(15.0 * setting.rtt.0);
    for flow in flows.iter_mut().filter(|flow| flow.is_heavy()) {
        flow.escalate(elapsed, setting);
        let (aim, (least, most)) = if flow.class == Class::Policed {
            (1.0, POLICED_FAVOUR)
        } else {
            (aim(setting.window_at(flow.share)), FAVOUR)
        };
        if !flow.is_crowd {
            let is_held = !flow.is_large(level) || flow.recent.0 > HELD * flow.allowance.0;
            let error = (usual - flow.passed.0 / flow.share.0).clamp(-0.5, if is_held { 0.5 } else { 0.0 });
            flow.favour = (flow.favour + step * error).clamp(least, most);
        }
        flow.allowance = Rate(flow.share.0 * aim * flow.favour.exp());
    }
}

#[test]
fn a_large_flow_gains_favour_only_while_its_price_holds_it_back() {
    let setting = Setting {
        mode: super::Isolate::Hosts,
        capacity: Rate(10e6),
        packet_time: Seconds(0.0012),
        rtt: Seconds(0.04),
        set_point: Seconds(0.005),
        signals_per_round: 0.1,
    };
    let allowance_of_one_that_sends = |rate: f64| {
        let [mut slow, mut fast] = [rate, 10e6 - rate].map(Rate).map(|rate| Flow {
            class: Class::Heavy,
            share: Rate(5e6),
            passed: rate,
            recent: rate,
            ..Flow::steady(TCP, rate, 1500.0)
        });
        (0..100).for_each(|_| discipline(&mut [&mut slow, &mut fast], Rate(1e6), Seconds(0.1), &setting));
        slow.allowance.0
    };
    assert!(allowance_of_one_that_sends(2e6) < 5e6 && allowance_of_one_that_sends(4e6) > 5.5e6);
}
