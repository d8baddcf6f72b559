//! DropTail, as in Yan, Gao and Özbay (2005), equation (37): p = 1 from the limit on, and no marks.

use super::{Design, Domain, Key, Law, Nominal, Policy, Sample, Scheme, Shape};
use crate::units::Packets;

pub const SCHEME: Scheme = Scheme {
    name: "droptail",
    summary: "no queue management: drop when the buffer is full",
    source: "Yan, Gao, Özbay 2005, (37)",
    keys: &[Key::new("limit", Domain::Positive, "the qdisc's own", "the buffer, in packets")],
    build: |given| Box::new(DropTail { limit: given.get("limit").map(Packets) }),
};

struct DropTail {
    limit: Option<Packets>,
}

impl Law for DropTail {
    fn step(&mut self, _: &Nominal, _: &Sample) -> Policy {
        Policy { may_mark: false, ..self.limit.map_or(Shape::flat(0.0), Shape::step).into() }
    }

    fn design(&self, _: &Nominal) -> Design {
        Design::of(self.limit.map(|limit| ("limit", limit.0)).as_slice())
    }

    fn set_point(&self, link: &Nominal) -> Packets {
        self.limit.unwrap_or(link.target)
    }
}
