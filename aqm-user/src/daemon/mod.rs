//! The daemon behind `attach`.
//!
//! Each direction's control loop has a thread to itself and waits for no client. Clients, signals, the trace
//! and the metrics are served by tokio on the main thread, and reach the loop through a channel.

mod api;
mod circumstances;
mod direction;
mod interface;
mod line;
mod sink;
mod syslog;

pub(crate) use api::http;
pub use api::{client, protocol, trace};

pub use crate::settings::assignment::check;
pub(crate) use crate::settings::doubts::doubts;
use crate::{
    config::Options,
    kernel::{Hook, link::InterfaceName, privileges},
    settings::assignment::Assignment,
    text::abridged,
    trace_file,
    tuning::Tuning,
};
use anyhow::{Context, Result, bail};
use api::metrics::{self, Sources};
use interface::claim;
use line::Line;
use sd_notify::NotifyState;
use sink::Sink;
use std::{io, path::Path, time::Duration};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::{mpsc, watch},
};

/// Manages the interface until a signal or `detach`, then restores it.
pub fn run(name: &InterfaceName, flags: &Options, config: Option<&Path>) -> Result<()> {
    let options = flags.over_file_for(config, Some(name))?;
    check(&options)?;
    privileges::require(&privileges::DAEMON)?;
    return_large_blocks();
    let (log, _log_thread) = if options.syslog {
        Sink::spawn(syslog::Syslog::open(), |_| {})
    } else {
        Sink::spawn(io::stderr(), |_| {})
    };
    doubts(&options).into_iter().for_each(|doubt| log.line(doubt));
    let (output, _output_thread) = Sink::spawn(io::stdout(), |_| {});
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        // From here on a signal waits for us, so that we always get to restore the interface.
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut hangup = signal(SignalKind::hangup())?;

        // A daemon that is there already must be found before its metrics port or its recording is touched.
        let assignments = Assignment::all(&options)?;
        assignments
            .iter()
            .try_for_each(|assignment| claim::claim(name, assignment.hook, options.wait).map(drop))?;
        // With --wait, as at boot, the address may come up later too.
        let scrapes = options.metrics.filter(|_| !options.wait).map(metrics::listen).transpose()?;
        let (record, _record_thread) =
            options.record.as_deref().map(|path| recorder(path, &log)).transpose()?.unzip();
        let ((orders, mut ordered), (sources, running)) =
            (mpsc::unbounded_channel(), watch::channel(Sources::new()));
        let mut line = Line {
            name: name.clone(),
            options: options.clone(),
            config: config.and_then(|path| std::path::absolute(path).ok()),
            log: log.clone(),
            output,
            record,
            orders,
            sources,
            labels: Default::default(),
            tap: None,
            directions: Default::default(),
        };
        tokio::select! {
            biased;
            _ = interrupt.recv() => return line.stop_all().await,
            _ = terminate.recv() => return line.stop_all().await,
            started = line.manage(assignments) => started?,
        }
        if let Some(address) = options.metrics {
            tokio::spawn(metrics::serve(address, scrapes, running.clone()));
        }
        tokio::spawn(circumstances::follow(running.clone(), options.names.clone()));
        tokio::spawn(keep_systemd_informed(running));

        let served = async {
            loop {
                tokio::select! {
                    () = line.crash() => bail!("the control loop crashed"),
                    Some(order) = ordered.recv() => if !line.obey(order).await? { return Ok(()) },
                    _ = interrupt.recv() => return Ok(()),
                    _ = terminate.recv() => return Ok(()),
                    _ = hangup.recv() => match config {
                        Some(path) => log.line(reload(&mut line, name, flags, path).await.unwrap_or_else(|error| {
                            abridged(&format!("reload refused, the settings stay as they were: {error:#}"))
                        })),
                        // With nothing to reload, it is the terminal that has gone.
                        None => return Ok(()),
                    },
                }
            }
        };
        served.await.and(line.stop_all().await)
    });
    // A program that is still being loaded ends with the process.
    runtime.shutdown_background();
    result
}

/// aya reads the kernel's BTF, 30 MB, for each program. Once glibc has seen such a block freed, it keeps the next.
fn return_large_blocks() {
    // SAFETY: it has no preconditions. This is the default, and giving it stops it from growing.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 * 1024);
    }
}

/// The hooks that a daemon with these options takes, and the settings of each.
pub(crate) fn directions(options: &Options) -> Result<Vec<(Hook, Tuning)>> {
    Ok(Assignment::all(options)?.into_iter().map(|assignment| (assignment.hook, assignment.tuning)).collect())
}

fn recorder(path: &Path, log: &Sink) -> Result<(Sink, sink::SinkThread)> {
    let file = std::fs::File::create(path)
        .with_context(|| format!("cannot write {}; check --record", path.display()))?;
    let log = log.clone();
    let (sink, thread) =
        Sink::spawn(file, move |error| log.line(format!("warning: recording stopped: {error}")));
    sink.line(trace_file::COLUMNS.join(","));
    Ok((sink, thread))
}

async fn reload(line: &mut Line, name: &InterfaceName, flags: &Options, path: &Path) -> Result<String> {
    let source = crate::text::read_config(path)?;
    let options = flags.over_text(&source, Some(name)).with_context(|| path.display().to_string())?;
    // An editor empties the file before it writes it.
    let is_blank = source.trim().is_empty();
    let has_only_comments =
        source.lines().map(str::trim).all(|line| line.is_empty() || line.starts_with('#'));
    let applied = Options {
        tuning: options.tuning.clone(),
        rulebook: options.rulebook.clone(),
        ..line.options.clone()
    };
    let wanted = Assignment::all(&applied)?;
    if is_blank
        || (has_only_comments
            && line.has_a_rate()
            && wanted.iter().all(|assignment| assignment.tuning.rate.is_none()))
    {
        bail!(
            "{} is empty; save it and reload again, or run `aqm-user detach {name}` to stop",
            path.display()
        );
    }
    line.manage(wanted).await?;
    crate::settings::spelling::doubts_in_file(path)
        .into_iter()
        .chain(doubts(&applied))
        .for_each(|doubt| line.log.line(doubt));
    let caveat = if applied == options {
        ""
    } else {
        "; settings other than the tuning, groups and rules need a restart"
    };
    Ok(format!("reloaded {}{caveat}", path.display()))
}

/// The watchdog is only fed while every control loop answers.
async fn keep_systemd_informed(running: watch::Receiver<Sources>) {
    let _ = sd_notify::notify(&[NotifyState::Ready]);
    let Some(timeout) = sd_notify::watchdog_enabled() else { return };
    loop {
        if metrics::statuses(&running).await.is_ok() {
            let _ = sd_notify::notify(&[NotifyState::Watchdog]);
        }
        tokio::time::sleep((timeout / 3).max(Duration::from_millis(10))).await;
    }
}
