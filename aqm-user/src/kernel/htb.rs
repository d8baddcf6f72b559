//! Choosing the class of an HTB tree whose queue we manage.

use super::{
    link::Link,
    netlink::{Netlink, attribute_as},
    qdisc::{self, Handle, Node},
    shaper::{RateSpec, Shaping},
};
use crate::bad_usage;
use anyhow::{Context, Result};
use aqm_common::plan::ClassFilter;
use std::collections::HashSet;

const TCA_HTB_PARMS: u16 = 1;
const TCA_HTB_INIT: u16 = 2;
const TCA_HTB_CEIL64: u16 = 7;
const MAX_NAMED: usize = 20;

pub struct ManagedClass {
    pub handle: Handle,
    pub shaping: Shaping,
    pub filter: ClassFilter,
    /// Filters run after our program, so it cannot tell which packets they send to other classes.
    pub is_blurred: bool,
}

pub fn choose(
    netlink: &mut Netlink,
    link: &Link,
    root: &Node,
    wanted: Option<Handle>,
) -> Result<ManagedClass> {
    let mut classes = qdisc::classes(netlink, link.index)?;
    classes.retain(|class| class.kind == "htb" && class.handle.major() == root.handle.major());
    let parents: HashSet<u32> = classes.iter().map(|class| class.parent.0).collect();
    let leaves: Vec<&Node> = classes.iter().filter(|class| !parents.contains(&class.handle.0)).collect();
    let names = || {
        let named = leaves.iter().take(MAX_NAMED).map(|leaf| leaf.handle.to_string());
        let more = (leaves.len() > MAX_NAMED).then(|| "and more in `tc class show`".into());
        named.chain(more).collect::<Vec<String>>().join(", ")
    };
    let leaf = match (wanted, leaves.as_slice()) {
        (_, []) => bad_usage!("the HTB qdisc on {} has no class; add one, or delete the qdisc", link.name),
        (None, [only]) => only,
        (None, _) => {
            bad_usage!(
                "the queue to manage on {} is ambiguous; choose an HTB class with --class: {}",
                link.name,
                names()
            )
        }
        (Some(handle), _) => match leaves.iter().find(|leaf| leaf.handle == handle) {
            Some(leaf) => leaf,
            None => bad_usage!("{handle} is no leaf class on {}; choose from: {}", link.name, names()),
        },
    };

    // A class can borrow up to the lowest ceiling on its way to the root.
    let ancestry =
        std::iter::successors(Some(*leaf), |child| classes.iter().find(|class| class.handle == child.parent));
    let ceiling = |class: &Node| {
        let [_, ceiling]: [RateSpec; 2] = attribute_as(&class.options, TCA_HTB_PARMS)?;
        Some(Shaping::from_spec(ceiling, attribute_as(&class.options, TCA_HTB_CEIL64)))
    };
    let shaping = (ancestry.take(classes.len()).filter_map(ceiling))
        .min_by(|left, right| left.rate.0.total_cmp(&right.rate.0))
        .context("the kernel reported an HTB class without a rate")?;

    let [_, _, default_minor]: [u32; 3] = attribute_as(&root.options, TCA_HTB_INIT).unwrap_or_default();
    // Even beside the only class, HTB sends what nothing classifies past all classes, unshaped.
    let is_default = leaf.handle.0 & 0xffff == default_minor;
    let is_blurred =
        !(is_default && leaves.len() == 1) && qdisc::has_filters(netlink, link.index, root.handle)?;
    let takes_unnamed = u32::from(is_blurred || is_default);
    Ok(ManagedClass {
        handle: leaf.handle,
        shaping,
        filter: ClassFilter { handle: leaf.handle.0, takes_unnamed },
        is_blurred,
    })
}
