//! `detach`.

use crate::{
    daemon::client::Daemon,
    kernel::{
        hook::{self, Hook},
        link::{InterfaceName, Link},
        netlink::Netlink,
        privileges,
        runtime_dir::RuntimeDir,
    },
};
use anyhow::{Context, Result};
use std::io::Write;

pub fn run(out: &mut impl Write, name: &InterfaceName, only: Option<Hook>) -> Result<()> {
    privileges::require(&[privileges::NET_ADMIN])?;
    let (mut netlink, runtime) = (Netlink::open()?, RuntimeDir::open()?);
    let mut done: Vec<String> = Vec::new();
    for hook in Hook::ALL.into_iter().filter(|hook| only.is_none_or(|only| only == *hook)) {
        if let Some(daemon) = Daemon::find(name, Some(hook))? {
            daemon.detach()?;
            done.push(format!("detached from {name} ({hook})"));
        }
        let Some(link) = Link::by_name(&mut netlink, name)? else { continue };
        let _claim = (runtime.claim(runtime.by_index(link.index, hook))?)
            .with_context(|| format!("a daemon on {name} is starting or following a rename; try again"))?;
        if hook::restore(&mut netlink, &link, hook, &runtime)? {
            done.push(format!("cleared what a killed daemon left on {name} ({hook})"));
        }
    }
    if done.is_empty() {
        Link::require(&mut netlink, name)?;
        done.push(format!("nothing is attached to {name}"));
    }
    Ok(writeln!(out, "{}", done.join("\n"))?)
}
