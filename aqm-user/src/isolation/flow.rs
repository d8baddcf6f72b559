//! What the daemon remembers of one flow.

use super::{directory::Identity, name::Endpoints};
use crate::{
    estimate::Average,
    rules::{Labels, Priority, Ruling},
    units::{Rate, Seconds},
};
use aqm_common::{
    flows::{FlowCounts, FlowName, FlowSlot, Statement},
    packet::TCP,
    plan::{Class, QueueNumber, Terms},
    summary::SMALL_FRAME,
};
use std::net::IpAddr;

/// A flow is young for about one page.
pub const YOUNG_BYTES: u64 = 100_000;
/// Of all rates that isolation measures. It spans several of a video's frames and of TCP's round trips.
pub const MEMORY: Seconds = Seconds(0.5);
/// Fewer packets show no rate.
pub const MIN_PACKETS: u64 = 4;
/// A flow has ended after this much silence, and its name is read anew this often: a sender can change its DSCP.
const LIFE: Seconds = Seconds(2.0);
/// Random bytes look like RTP one time in four, so the packets that are read vote, up to this lead.
const SURE: i8 = 3;
const QUIC_PORT: u16 = 443;
/// IPsec's packets all start with the same random number there.
const IPSEC_PORT: u16 = 4500;

#[derive(Clone, Default)]
pub struct Flow {
    pub owner: u64,
    pub endpoints: Option<Endpoints>,
    pub host: Option<IpAddr>,
    /// That of its host, or the one for the background.
    pub queue: QueueNumber,
    pub identity: Option<Identity>,
    /// Its own.
    pub labels: Labels,
    pub ruling: Option<Ruling>,
    /// The directory's edition and the labels, from which the identity and the ruling follow.
    pub grounds: Option<(u64, Labels)>,
    /// It was taken for a call, and has grown beyond the room for those.
    pub has_outgrown: bool,
    /// It has been seen in a lane for L4S.
    pub is_scalable: bool,
    /// In bits a second: what it offers, and what of that is let through.
    pub offered: Average,
    pub passed: Average,
    /// In all, and since the scan before.
    pub total: FlowCounts,
    pub latest: FlowCounts,
    has_quic_handshake: bool,
    votes_for_call: i8,
    statement: Statement,
    age: Seconds,
    silent_for: Seconds,
    awaits_name: bool,
    /// Its ages when its name was last asked for, and when its host was last looked up.
    asked_at: Seconds,
    looked_up_at: Seconds,
}

impl Flow {
    pub fn new(owner: u64, name: &FlowName, mark: u32) -> Self {
        let mut flow = Self { owner, ..Self::default() };
        flow.learn(name, mark);
        flow
    }

    fn learn(&mut self, name: &FlowName, mark: u32) {
        (self.endpoints, self.labels) = (Endpoints::of(name), Labels { dscp: name.dscp as u8, mark });
        let is_like_call = (name.is_like_rtp() || name.is_stun()) && !self.has_port(IPSEC_PORT);
        self.votes_for_call = (self.votes_for_call + if is_like_call { 1 } else { -1 }).clamp(-SURE, SURE);
        self.has_quic_handshake = name.is_quic();
    }

    /// Reads its slot. False if the flow has ended, or lost that.
    pub fn follow(&mut self, slot: &FlowSlot, mark: u32, elapsed: Seconds) -> bool {
        // Before the terms, since a slot that is given away gets those first.
        let statement = slot.statement();
        if slot.owner.get() != self.owner || !Terms(slot.terms.get()).is_adopted() {
            return false;
        }
        self.latest = statement.since(std::mem::replace(&mut self.statement, statement));
        self.age.0 += elapsed.0;
        self.is_scalable |= slot.is_scalable();
        self.silent_for.0 = if self.latest.packets > 0 { 0.0 } else { self.silent_for.0 + elapsed.0 };
        if let Some(name) = slot.name().filter(|_| self.awaits_name && !slot.wants_name()) {
            self.awaits_name = false;
            self.learn(&name, mark);
        }
        if self.silent_for > LIFE {
            slot.free();
        }
        self.silent_for <= LIFE
    }

    /// Enters the latest counts. Flows have been counted for `counted_for`, and rates are over no more than that.
    pub fn sum_up(&mut self, elapsed: Seconds, counted_for: Seconds) {
        let (FlowCounts { packets, bytes, marked, dropped }, total) = (self.latest, &mut self.total);
        (total.packets, total.bytes) = (total.packets + packets, total.bytes + bytes);
        (total.marked, total.dropped) = (total.marked + marked, total.dropped + dropped);
        let offered = 8.0 * bytes as f64 / elapsed.0;
        let kept = 1.0 - (dropped as f64 / packets.max(1) as f64).min(1.0);
        self.offered.update(offered, elapsed, MEMORY);
        self.passed.update(offered * kept, elapsed, Seconds(MEMORY.0.min(counted_for.0 / 2.0)));
    }

    /// Whether it is more than a stray packet or two.
    pub fn matters(&self) -> bool {
        self.total.packets >= MIN_PACKETS
    }

    /// Whether the packet path should note its name now.
    pub fn ask_for_name(&mut self) -> bool {
        let is_unsure = self.votes_for_call.abs() < SURE && !self.is_tcp();
        if self.matters() && (is_unsure || self.age.0 - self.asked_at.0 > LIFE.0) {
            (self.asked_at, self.awaits_name) = (self.age, true);
        }
        self.awaits_name
    }

    /// Its end on our side, as the interface has it.
    pub fn local_address(&self, is_download: bool) -> Option<IpAddr> {
        self.endpoints.map(|ends| if is_download { ends.destination } else { ends.source }.ip())
    }

    /// Whether its host should be looked up again now. One that is not behind NAT may only have seemed so: the
    /// first packet of a connection from outside waits in our queue, or is dropped there, before anything tracks it.
    pub fn has_doubtful_host(&self, is_download: bool) -> bool {
        self.host == self.local_address(is_download)
            && self.silent_for.0 == 0.0
            && self.age.0 > 2.0 * self.looked_up_at.0
    }

    pub fn correct_host(&mut self, host: IpAddr) {
        self.looked_up_at = self.age;
        if self.host.replace(host) != Some(host) {
            self.grounds = None;
        }
    }

    fn has_port(&self, port: u16) -> bool {
        self.endpoints.is_some_and(|ends| ends.ports().contains(&port))
    }

    pub fn is_tcp(&self) -> bool {
        matches!(self.endpoints, Some(Endpoints { protocol: TCP, .. }))
    }

    pub fn has_small_packets(&self) -> bool {
        self.total.bytes <= u64::from(SMALL_FRAME) * self.total.packets
    }

    pub fn is_multicast(&self) -> bool {
        self.host.is_some_and(|host| host.is_multicast())
    }

    /// No rate makes such a flow anything but a call.
    pub fn is_known_call(&self) -> bool {
        let is_named = matches!(self.ruling, Some(Ruling::Rule { .. })) && !self.is_tcp();
        self.may_be_call() && (self.votes_for_call >= SURE - 1 || self.is_multicast() || is_named)
    }

    /// TCP and QUIC answer signals. Whatever else keeps sending is most likely a call, a game or a tunnel.
    pub fn may_be_call(&self) -> bool {
        // The handshake may have come before the daemon, or before a pause.
        let is_quic = || self.has_quic_handshake || (self.votes_for_call <= 0 && self.has_port(QUIC_PORT));
        match self.ruling {
            Some(ruling) => ruling.class() == Priority::Realtime,
            None => self.endpoints.is_some() && !self.is_tcp() && !is_quic(),
        }
    }

    /// The class that it is treated as.
    pub fn priority(&self) -> Priority {
        match self.ruling.map(Ruling::class) {
            Some(Priority::Background) => Priority::Background,
            _ if !self.may_be_call() => Priority::Normal,
            _ if self.is_known_call() => Priority::Realtime,
            // A scalable flow takes all that it can get, and its lane is as quick.
            _ if self.matters() && !self.has_outgrown && !self.is_scalable => Priority::Realtime,
            _ => Priority::Normal,
        }
    }

    pub fn is_call(&self) -> bool {
        self.priority() == Priority::Realtime
    }

    pub fn terms(&self, wants_name: bool) -> Terms {
        let class = match self.priority() {
            Priority::Realtime => Class::Realtime,
            Priority::Background if self.queue != QueueNumber::BACKGROUND => Class::Pressed,
            _ => Class::New,
        };
        Terms::of(class, self.queue, wants_name)
    }

    pub fn why(&self) -> String {
        let ground = match self.ruling {
            Some(Ruling::Rule { line, .. }) => format!("rule at line {line}"),
            Some(Ruling::Dscp(dscp, _)) => format!("DSCP {dscp}"),
            None if self.is_call() => "recognised".into(),
            None => "default".into(),
        };
        if self.has_outgrown && self.may_be_call() && !self.is_call() {
            ground + ", too fast"
        } else {
            ground
        }
    }

    pub fn rate(&self) -> Rate {
        Rate(self.passed.get())
    }
}
