//! `switch`.

use super::{Which, output};
use crate::{
    bad_usage,
    daemon::{client::Daemon, protocol::Status},
    error::choices,
    kernel::Hook,
    laws,
    tuning::Tuning,
};
use anyhow::Result;
use clap::Args;
use std::{collections::BTreeSet, io::Write};

fn statuses(which: &Which) -> Result<Vec<(Daemon, Status)>> {
    let every_hook = Which { interface: which.interface.clone(), hook: None };
    every_hook.daemons()?.into_iter().map(|(_, daemon)| Ok((daemon.clone(), daemon.status()?))).collect()
}

pub fn run(out: &mut impl Write, which: &Which, tuning: &Tuning) -> Result<()> {
    if *tuning == Tuning::default() {
        bad_usage!("there is nothing to switch; give --scheme or another setting");
    }
    let (daemon, before) = (which.daemon()?, statuses(which)?);
    let addressed = daemon.status()?;
    check_names(&tuning.unset, &addressed.scheme)?;
    let reached = if which.hook.is_some() {
        vec![daemon.switch(tuning)?.pid]
    } else {
        switch_line(&daemon, &addressed, &before, tuning)?
    };

    for (_, status) in statuses(which)? {
        let Status { interface, hook, scheme, .. } = &status;
        let changes = changes(before.iter().map(|(_, old)| old).find(|old| old.hook == *hook), &status);
        if changes.is_empty()
            && (*hook != addressed.hook || before.len() > 1 && !reached.contains(&status.pid))
        {
            if which.hook.is_none() {
                output::note(&format!(
                    "note: {interface} {hook} is unchanged; `--hook {hook}` switches that one"
                ));
            }
            continue;
        }
        status.warnings.iter().for_each(|warning| output::note(&format!("warning: {warning}")));
        writeln!(out, "{interface} {hook} runs {scheme} {}", status.constants_in_words())?;
        changes.iter().try_for_each(|change| writeln!(out, "  {change}"))?;
        if changes.is_empty() {
            writeln!(out, "  nothing has changed")?;
        }
    }
    Ok(())
}

fn check_names(names: &[String], scheme: &str) -> Result<()> {
    let command = Tuning::augment_args(clap::Command::new(""));
    let flags =
        command.get_arguments().filter_map(clap::Arg::get_long).filter(|flag| !flag.ends_with("load"));
    let valid: Vec<&str> = flags.chain(laws::find(scheme)?.keys.iter().map(|key| key.name)).collect();
    for name in names {
        match name.as_str() {
            "upload" => bad_usage!("to stop managing uploads, run `detach` with `--hook egress`"),
            "download" => bad_usage!("to stop managing downloads, run `detach` with `--hook ingress`"),
            _ if valid.contains(&name.as_str()) => {}
            _ => bad_usage!("there is no `{name}` to unset; {}", choices(name, valid)),
        }
    }
    Ok(())
}

/// Switches the first daemon, and gives `--download` to another if that one has the downloads. Returns
/// the processes that were asked.
fn switch_line(
    first: &Daemon,
    addressed: &Status,
    running: &[(Daemon, Status)],
    tuning: &Tuning,
) -> Result<Vec<u32>> {
    let other = running.iter().find(|(_, status)| status.hook != Hook::Egress && status.pid != addressed.pid);
    let Some((other, _)) = other.filter(|_| tuning.download.is_some() && addressed.hook == Hook::Egress)
    else {
        return Ok(vec![first.switch_line(tuning)?.pid]);
    };
    let upload =
        tuning.upload.map(|_| first.switch(&Tuning { download: None, ..tuning.clone() })).transpose()?;
    let download = other.switch(&Tuning { upload: None, ..tuning.clone() })?;
    Ok(upload.into_iter().chain([download]).map(|status| status.pid).collect())
}

fn changes(old: Option<&Status>, new: &Status) -> Vec<String> {
    let names: BTreeSet<&String> =
        old.iter().flat_map(|old| old.settings.keys()).chain(new.settings.keys()).collect();
    let change = |name: &String| {
        let [from, to] = [old, Some(new)].map(|status| status?.settings.get(name).map(String::as_str));
        (from != to).then(|| format!("{name}: {} -> {}", from.unwrap_or("default"), to.unwrap_or("default")))
    };
    names.into_iter().filter_map(change).collect()
}
