//! Items of earlier releases that the packet path no longer uses.

pub mod shortcut {
    use crate::{
        decision::decide,
        fixed::Ticks,
        maps::{Counters, Shared},
        packet::Frame,
        plan::Flags,
        summary::Summary,
    };

    /// Passes the frame and accounts for it if no signal can be due. If it returns false it has changed nothing.
    pub fn try_pass(
        shared: &Shared,
        counters: &mut Counters,
        frame: &(impl Frame + ?Sized),
        now: Ticks,
    ) -> bool {
        let (plan, backlog) = (shared.plans.current().0, shared.queue.backlog(now));
        let is_quiet = !plan.flags.has(Flags::ACCOUNTS)
            && !plan.has_virtual_queue()
            && backlog < plan.ceiling.start
            && shared.signals.is_quiet(&plan.spacing, plan.curve.at(backlog), now)
            && !shared.flows.slot_for(Summary::of(frame, plan, 0)).awaits_answer();
        if is_quiet {
            decide(shared, counters, frame, now, || 0);
        }
        is_quiet
    }
}
