//! The table in which isolation keeps an account for each flow. `isolation` says what it is for.

pub use crate::plan::terms::{Class, Terms};

use crate::{
    fixed::Ticks,
    packet::{Frame, Headers},
    queue::QueueModel,
    summary::{KINDS, Summary},
    word::Word,
};
use bytemuck::{Pod, Zeroable};

/// A flow may sit in any of the `WAYS` accounts of the set that its hash names.
const SETS: usize = 510;
const WAYS: usize = 4;
pub const FLOW_ACCOUNTS: usize = SETS * WAYS;
/// With the special ones. A power of two, so that a mask shows the verifier that a number is in range.
const ACCOUNTS: usize = 2048;
/// The silence after which another flow may take an account: one that the daemon has not judged, and any.
const NEW_PATIENCE: u64 = Ticks::PER_SECOND / 10;
const PATIENCE: u64 = Ticks::PER_SECOND;
/// `Account::traffic` has packets above these bits, and bytes in them.
const BYTE_BITS: u32 = 40;

/// One flow. Updates are not atomic: a flow's packets rarely meet on two CPUs, and a lost update
/// only blurs its share.
#[repr(C)]
#[derive(Zeroable)]
pub struct Account {
    /// The flow's hash; zero if the account is free.
    pub owner: Word,
    pub terms: Word,
    /// The time at which a flow at its price would have sent all that this one has. What lies
    /// beyond now is the flow's debt.
    pub(crate) paid_until: Word,
    /// See `lanes`.
    pub(crate) ticket: Word,
    /// Until then, the flow cannot have answered its last signal.
    pub(crate) rests_until: Word,
    traffic: Word,
    /// Drops in the high half, and marks in the low.
    pub(crate) signals: Word,
    _rest_of_cache_line: u64,
    name: [Word; NAME_WORDS],
    _rest_of_next_line: [u64; 2],
}

/// An account's counts. They wrap, so only `since` gives them a meaning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Statement {
    traffic: u64,
    signals: u64,
}

/// What a flow offered in some time, and what became of it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub packets: u64,
    pub bytes: u64,
    pub marked: u64,
    pub dropped: u64,
}

impl Statement {
    pub const fn since(self, earlier: Self) -> Usage {
        let traffic = self.traffic.wrapping_sub(earlier.traffic);
        let signals = self.signals.wrapping_sub(earlier.signals);
        Usage {
            packets: traffic >> BYTE_BITS,
            bytes: traffic % (1 << BYTE_BITS),
            marked: signals % (1 << 32),
            dropped: signals >> 32,
        }
    }
}

const NAME_WORDS: usize = size_of::<FlowName>() / 8;

/// Who a flow is. The packet path notes it only when the daemon asks.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct FlowName {
    /// As in `TraceRecord`.
    pub addresses: [u32; 8],
    pub ports: u32,
    pub version: u32,
    pub protocol: u16,
    pub dscp: u16,
    owner: u32,
}

impl Account {
    #[inline(always)]
    pub(crate) fn count(&self, packet: Summary) {
        let amount = u64::from(packet.segments) << BYTE_BITS | u64::from(packet.bytes);
        self.traffic.set(self.traffic.get().wrapping_add(amount));
    }

    #[inline(always)]
    pub(crate) fn bytes(&self) -> u64 {
        self.traffic.get() % (1 << BYTE_BITS)
    }

    pub fn statement(&self) -> Statement {
        Statement { traffic: self.traffic.get(), signals: self.signals.get() }
    }

    #[inline(always)]
    pub fn wants_name(&self) -> bool {
        self.terms.get() & Terms::WANTS_NAME != 0
    }

    #[inline(always)]
    pub fn note_name(&self, frame: &(impl Frame + ?Sized), headers: &Headers) {
        let first = u16::from_be(frame.read(headers.network_offset as usize).unwrap_or(0));
        let name = FlowName {
            addresses: headers.read_addresses(frame),
            ports: headers.ports,
            version: headers.version,
            protocol: headers.protocol as u16,
            dscp: first >> if headers.version == 4 { 2 } else { 6 } & 0x3f,
            owner: self.owner.get() as u32,
        };
        let words: [u64; NAME_WORDS] = bytemuck::cast(name);
        self.name.iter().zip(words).for_each(|(word, value)| word.set(value));
        self.terms.set(self.terms.get() & !Terms::WANTS_NAME);
    }

    pub fn name(&self) -> Option<FlowName> {
        let name: FlowName = bytemuck::cast(self.name.each_ref().map(Word::get));
        (u64::from(name.owner) == self.owner.get()).then_some(name)
    }

    /// From this time on the account may be taken.
    #[inline(always)]
    fn kept_until(&self) -> u64 {
        self.paid_until.get() + if Terms(self.terms.get()).is(Class::New) { NEW_PATIENCE } else { PATIENCE }
    }
}

/// An account's place in the table. BPF's verifier checks code once for each pointer that can reach
/// it, but only once for all numbers.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AccountNumber(u32);

impl AccountNumber {
    /// Stands in for all flows that have no account.
    pub const HOMELESS: Self = Self(ACCOUNTS as u32 - 1);

    /// Pays for the young flows of one kind that the budget does not cover, as if they were one flow.
    #[inline(always)]
    pub const fn crowd(kind: usize) -> Self {
        Self((FLOW_ACCOUNTS + kind) as u32)
    }

    /// See `Headers::blurred`.
    #[inline(always)]
    pub(crate) const fn blurred(self, zero: u32) -> Self {
        Self(self.0 ^ zero)
    }
}

/// What the young flows of one kind may send. Each kind has its own, so that a flood of one spoils no other.
#[repr(C)]
#[derive(Zeroable)]
pub struct Budget {
    pub(crate) spent: QueueModel,
    /// The bytes that it has covered.
    pub admitted: Word,
}

#[repr(C)]
#[derive(Zeroable)]
pub struct Accounts {
    all: [Account; ACCOUNTS],
    pub budgets: [Budget; KINDS],
}

impl Accounts {
    #[inline(always)]
    pub fn get(&self, number: AccountNumber) -> &Account {
        &self.all[number.0 as usize % ACCOUNTS]
    }

    pub fn of_flows(&self) -> &[Account] {
        &self.all[..FLOW_ACCOUNTS]
    }

    /// The account of the packet's flow, which is opened on `first_terms` if it has none.
    #[inline(always)]
    pub(crate) fn find(
        &self,
        packet: Summary,
        first_terms: Terms,
        now: Ticks,
        backlog: Ticks,
    ) -> AccountNumber {
        let flow = u64::from(packet.flow());
        let first = ((flow * SETS as u64) >> 32) as u32 * WAYS as u32;
        // The last owner's packets must have left, or its next could overtake them.
        let open = || self.open(first, flow, first_terms, now.0.wrapping_sub(4 * backlog.0));
        self.search(first, |account| account.owner.get() == flow).unwrap_or_else(open)
    }

    #[inline(always)]
    fn search(&self, first: u32, fits: impl Fn(&Account) -> bool) -> Option<AccountNumber> {
        (0..WAYS as u32).map(|way| AccountNumber(first + way)).find(|number| fits(self.get(*number)))
    }

    #[inline(always)]
    fn open(&self, first: u32, flow: u64, terms: Terms, before: u64) -> AccountNumber {
        let is_free = |account: &Account| account.owner.get() == 0 || account.kept_until() < before;
        let Some(number) = self.search(first, is_free) else { return AccountNumber::HOMELESS };
        let account = self.get(number);
        account.owner.set(flow);
        account.terms.set(terms.0);
        // The flow may have been homeless until now, with packets still in the slow lane.
        account.ticket.set(self.get(AccountNumber::HOMELESS).ticket.get());
        for word in [&account.paid_until, &account.rests_until, &account.traffic, &account.signals] {
            word.set(0);
        }
        number
    }
}
