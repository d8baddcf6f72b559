//! What killed daemons have left. It is known by what it is attached to, since names change.

use super::{Hook, attachment, ifb, link::Link, netlink::Netlink, qdisc, runtime_dir::RuntimeDir, shaper};
use anyhow::Result;

/// The hooks of `link` that have a shaper of ours and no daemon.
fn abandoned_hooks(netlink: &mut Netlink, link: &Link, runtime: &RuntimeDir) -> Result<Vec<Hook>> {
    let mut hooks: Vec<Hook> = Vec::new();
    for hook in [Hook::Egress, Hook::Ingress] {
        let has_shaper = hook == Hook::Egress && shaper::is_ours(&qdisc::root(netlink, link.index)?);
        let is_shaped = has_shaper || ifb::find(netlink, link, hook)?.is_some();
        if is_shaped && !runtime.is_claimed(&runtime.by_index(link.index, hook))? {
            hooks.push(hook);
        }
    }
    Ok(hooks)
}

pub fn warnings(netlink: &mut Netlink, link: &Link) -> Result<Vec<String>> {
    let faces_hosts = ifb::find(netlink, link, Hook::Egress)?.is_some();
    let warning = |hook: Hook| {
        let (name, way) = (&link.name, if (hook == Hook::Egress) == faces_hosts { "down" } else { "up" });
        format!(
            "a killed daemon has left its shaper for {way}loads; run `aqm-user detach {name} --leftovers`"
        )
    };
    Ok(abandoned_hooks(netlink, link, &RuntimeDir::open()?)?.into_iter().map(warning).collect())
}

/// Restores the hooks of `link` that have been abandoned, and returns them.
pub fn clear(netlink: &mut Netlink, link: &Link, runtime: &RuntimeDir) -> Result<Vec<Hook>> {
    let mut cleared: Vec<Hook> = Vec::new();
    for hook in abandoned_hooks(netlink, link, runtime)? {
        if let Some(_claim) = runtime.claim(runtime.by_index(link.index, hook))? {
            attachment::restore(netlink, link, hook, runtime)?;
            cleared.push(hook);
        }
    }
    Ok(cleared)
}

/// Deletes the ifb devices that have outlived their interface. Says whether there were any.
pub fn remove_orphans(netlink: &mut Netlink, runtime: &RuntimeDir) -> Result<bool> {
    let mut found = false;
    for device in ifb::all(netlink)?.into_iter().filter(|device| device.owner.is_none()) {
        found |= attachment::remove_ifb(netlink, Some(device.link), runtime)?;
    }
    Ok(found)
}
