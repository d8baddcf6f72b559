//! The daemon behind `attach`.
//!
//! The control loop has a thread to itself and never waits for anybody. Clients, signals, the trace
//! and the metrics are served by tokio on the main thread, and reach the loop through a channel.

mod claim;
pub mod client;
mod control_loop;
mod foothold;
mod gauge;
mod metrics;
mod port;
pub mod protocol;
mod server;
mod sink;
mod survey;
pub mod trace;
mod warden;

use crate::{
    config::Options,
    kernel::{link::InterfaceName, privileges, program::Program},
    text::abridged,
    trace_file,
};
use anyhow::{Context, Result, anyhow};
pub use control_loop::check;
use control_loop::{ControlLoop, Outputs, Remote};
use sd_notify::NotifyState;
use sink::Sink;
use std::{io, path::Path, time::Duration};
use tokio::signal::unix::{SignalKind, signal};
use trace::Tracer;

/// Manages the interface until a signal or `detach`, then restores it.
pub fn run(name: &InterfaceName, flags: &Options, config: Option<&Path>) -> Result<()> {
    let options = flags.over_file(config)?;
    check(&options)?;
    privileges::require(&privileges::DAEMON)?;
    let (log, _log_thread) = Sink::spawn(io::stderr(), |_| {});
    let (output, _output_thread) = Sink::spawn(io::stdout(), |_| {});
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        // From here on a signal waits for us, so that we always get to restore the interface.
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut hangup = signal(SignalKind::hangup())?;

        let claim = claim::claim(name, &options)?;
        let listener = server::listen(&claim.1.stem)?;
        // With --wait, as at boot, the address may come up later too.
        let scrapes = options.metrics.filter(|_| !options.wait).map(metrics::listen).transpose()?;
        let mut program = Program::load(options.hook.unwrap_or_default())?;
        let tracer = Tracer::start(&mut program)?;
        let (record, _record_thread) = options.record.as_deref().map(|path| recorder(path, &log)).transpose()?.unzip();
        let delays = metrics::delay_histogram();
        let outputs = Outputs { log: log.clone(), record, delays: delays.clone() };
        let (remote, mut ended) = ControlLoop::start(claim, &options, config, program, outputs)?;

        tokio::spawn(server::serve(listener, remote.clone(), tracer.clone()));
        if let Some(address) = options.metrics {
            tokio::spawn(metrics::serve(address, scrapes, remote.clone(), delays));
        }
        if options.trace {
            tokio::spawn(tracer.print_to(output));
        }
        tokio::spawn(keep_systemd_informed(remote.clone()));
        loop {
            tokio::select! {
                result = &mut ended => return result.unwrap_or_else(|_| Err(anyhow!("the control loop crashed"))),
                _ = interrupt.recv() => remote.stop(),
                _ = terminate.recv() => remote.stop(),
                _ = hangup.recv() => match config {
                    Some(path) => log.line(reload(&remote, &options, flags, path).await.unwrap_or_else(|error| {
                        abridged(&format!("reload refused, the settings stay as they were: {error:#}"))
                    })),
                    // With nothing to reload, it is the terminal that has gone.
                    None => remote.stop(),
                },
            }
        }
    })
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

async fn reload(remote: &Remote, running: &Options, flags: &Options, path: &Path) -> Result<String> {
    let options = flags.over_file(Some(path))?;
    let needs_restart = Options { tuning: running.tuning.clone(), ..options.clone() } != *running;
    remote.retune(move |_| options.tuning).await?;
    let caveat = if needs_restart { "; settings other than the tuning need a restart" } else { "" };
    Ok(format!("reloaded {}{caveat}", path.display()))
}

/// The watchdog is only fed while the control loop answers.
async fn keep_systemd_informed(remote: Remote) {
    let _ = sd_notify::notify(&[NotifyState::Ready]);
    let Some(timeout) = sd_notify::watchdog_enabled() else { return };
    while remote.status().await.is_ok() {
        let _ = sd_notify::notify(&[NotifyState::Watchdog]);
        tokio::time::sleep((timeout / 3).max(Duration::from_millis(10))).await;
    }
}
