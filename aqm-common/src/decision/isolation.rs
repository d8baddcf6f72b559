//! Isolation. The law decides how much to signal; this decides whom, and who may pass the queue.
//!
//! - **Light flows** (calls, games, ACKs) must not wait for downloads or pay for them. They are never
//!   signalled, and take a faster lane. One that outgrows its terms is heavy from that packet on.
//! - **Young flows** (a lookup, a handshake, a page) are over before the daemon can judge them, so their
//!   first bytes are treated as light. Anybody can make flows up, so these bytes come out of a budget.
//!   Beyond it, young flows share one account, the crowd.
//! - **Debt** tells who is above their share. Each packet is charged at its flow's price, and time pays
//!   the debt off. The law's signals skip flows with little debt, and go to the next that has more.
//! - **Rest.** A second signal within a round trip is wasted, so until then debt stays below the mark.
//! - **Policing** holds a flow that ignores signals, by dropping whatever it cannot pay for.
//!
//! The daemon sets each flow's class and price, ten times a second.

use crate::{
    accounts::{Account, AccountNumber, Accounts, Class, Terms},
    fixed::Ticks,
    lanes::{Lane, Times},
    layout::verdict::Verdict,
    maps::Shared,
    packet::Frame,
    plan::{Flags, Isolation, Plan},
    summary::Summary,
};

/// Each kind of newcomers has one part in this many of the link.
pub const BUDGET_PARTS: u64 = 5;

/// What isolation makes of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Light,
    Young,
    BelowShare,
    /// The law may signal it.
    Exposed,
    Policed,
}

/// A packet, at the moment when it meets the queue.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub packet: Summary,
    pub now: Ticks,
    pub backlog: Ticks,
    /// The time that the link needs for it.
    pub cost: Ticks,
}

/// A packet's flow, as isolation sees it.
#[derive(Clone, Copy)]
pub(crate) struct Sorted {
    pub standing: Standing,
    pub own: AccountNumber,
    pub payer: AccountNumber,
}

impl Sorted {
    pub const WITHOUT_ISOLATION: Self =
        Self { standing: Standing::Exposed, own: AccountNumber::HOMELESS, payer: AccountNumber::HOMELESS };
}

/// Finds the flow's account, charges the packet to whoever pays for it, and gives it its lane.
#[inline(always)]
pub(crate) fn sort(shared: &Shared, plan: &Plan, frame: &(impl Frame + ?Sized), arrival: Arrival) -> Sorted {
    let (accounts, rules, zero) = (&shared.accounts, &plan.isolation, shared.zero.get() as u32);
    let own = accounts.find(arrival.packet, rules.first_terms, arrival.now, arrival.backlog).blurred(zero);
    accounts.get(own).count(arrival.packet);
    let (payer, (standing, lane)) = match payer(accounts, own, rules, arrival) {
        Some(payer) => (payer, charge(accounts.get(payer), rules, plan.floor, arrival)),
        None => (own, (Standing::Young, Lane::MIDDLE)),
    };
    if standing != Standing::Policed && plan.flags.has(Flags::LANES) {
        let times = Times { backlog: arrival.backlog, cost: arrival.cost, doubt: rules.doubt };
        frame
            .set_priority(shared.lanes.enter(&accounts.get(own).ticket, lane, arrival.now, times).priority());
    }
    Sorted { standing, own, payer }
}

/// The account that pays for a packet; `None` if the budget for young flows does.
#[inline(always)]
fn payer(
    accounts: &Accounts,
    own: AccountNumber,
    rules: &Isolation,
    Arrival { packet, now, cost, .. }: Arrival,
) -> Option<AccountNumber> {
    let (account, is_homeless) = (accounts.get(own), own == AccountNumber::HOMELESS);
    if !Terms(account.terms.get()).is(Class::New) || (account.bytes() > rules.young_bytes && !is_homeless) {
        return Some(own);
    }
    account.paid_until.set(now.0);
    let (budget, crowd) = (&accounts.budgets[packet.kind()], AccountNumber::crowd(packet.kind()));
    if is_homeless || budget.spent.backlog(now) >= rules.young_burst {
        accounts.get(crowd).count(packet);
        return Some(crowd);
    }
    budget.spent.admit(now, Ticks(BUDGET_PARTS * cost.0));
    budget.admitted.set(budget.admitted.get().wrapping_add(packet.bytes.into()));
    None
}

/// Charges a packet to an account, and says where that leaves it. `floor` is the plan's.
#[inline(always)]
fn charge(
    payer: &Account,
    rules: &Isolation,
    floor: Ticks,
    Arrival { packet, now, backlog, .. }: Arrival,
) -> (Standing, Lane) {
    let terms = Terms(payer.terms.get());
    let price = terms.price().of(packet.bytes).0;
    let debt = (payer.paid_until.get().wrapping_sub(now.0) as i64).max(0) as u64;
    // Every mark leaves room for one packet, which at a small share takes longer than the mark itself.
    let has_credit = debt < rules.credit.0 + price;
    let mut limit = rules.credit.0 + 2 * price;
    let sorted = if !terms.is_at_least(Class::Policed) {
        if now.0 < payer.rests_until.get() {
            limit = rules.resting_debt.0 + price;
        }
        let is_exposed = debt > rules.exposing_debt.0 + price || backlog >= rules.deep;
        (if is_exposed { Standing::Exposed } else { Standing::BelowShare }, Lane::SLOW)
    } else if terms.is(Class::Policed) {
        // With an idle link it may have more. With a long queue it gets less, or that would never drain.
        if backlog >= floor && (!has_credit || backlog >= rules.long) {
            return (Standing::Policed, Lane::SLOW);
        }
        (Standing::BelowShare, Lane::SLOW)
    } else if has_credit {
        (Standing::Light, if terms.is(Class::Light) { Lane::FAST } else { Lane::MIDDLE })
    } else {
        (Standing::Exposed, Lane::SLOW)
    };
    payer.paid_until.set(now.0 + (debt + price).min(limit));
    sorted
}

/// Enters a mark or a drop in the account of whoever caused it.
#[inline(always)]
pub(crate) fn note_signal(payer: &Account, rules: &Isolation, verdict: Verdict, arrival: Arrival) {
    let amount = u64::from(arrival.packet.segments) << if verdict == Verdict::Drop { 32 } else { 0 };
    payer.signals.set(payer.signals.get().wrapping_add(amount));
    if rules.rest.0 != 0 && !Terms(payer.terms.get()).is_at_least(Class::Pressed) {
        payer.rests_until.set(arrival.now.0 + arrival.backlog.0 + rules.rest.0);
        payer.paid_until.set(arrival.now.0 + rules.resting_debt.0);
    }
}
