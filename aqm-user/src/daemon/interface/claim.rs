//! One daemon for each hook of an interface.

use crate::kernel::{
    Hook,
    link::{InterfaceName, Link},
    netlink::Netlink,
    runtime_dir::{self, Claim, RuntimeDir},
};
use anyhow::{Context, Result};

/// The interface's main name, and the sole right to its hook.
pub fn claim(name: &InterfaceName, hook: Hook, may_wait: bool) -> Result<(InterfaceName, Claim)> {
    let mut netlink = Netlink::open()?;
    let link =
        if may_wait { Link::by_name(&mut netlink, name)? } else { Some(Link::require(&mut netlink, name)?) };
    let name = link.map_or_else(|| name.clone(), |link| link.name);
    let claim = claim_name(&RuntimeDir::open()?, &name, hook)?;
    Ok((name, claim))
}

fn claim_name(runtime: &RuntimeDir, name: &InterfaceName, hook: Hook) -> Result<Claim> {
    let stem = runtime.by_name(name, hook);
    runtime.claim(stem.clone())?.with_context(|| {
        format!(
            "a daemon, process {}, is already attached to {name} ({hook}); change it with `aqm-user switch {name}`, \
             or end it with `aqm-user detach {name}`",
            runtime_dir::holder(&stem)
        )
    })
}

/// Moves a daemon's claim and socket to the present name of its interface. The old name is given up first,
/// so that two daemons whose interfaces swap names do not wait for each other.
pub fn follow_name(claim: &mut Claim, runtime: &RuntimeDir, name: &InterfaceName, hook: Hook) -> Result<()> {
    for stem in [runtime.by_name(name, hook), runtime.by_process(hook)] {
        if claim.stem == stem {
            break;
        }
        if let Some(next) = runtime.claim(stem)? {
            std::fs::rename(claim.stem.with_extension("sock"), next.stem.with_extension("sock"))?;
            *claim = next;
            break;
        }
    }
    Ok(())
}
