//! The one or two directions that a daemon manages. Each has a control loop and a socket of its own.

use super::{
    api::{
        metrics::{self, Sources},
        server::{self, Order, Services},
    },
    direction::{ControlLoop, Outputs, Remote},
    interface::claim,
    protocol::Status,
    sink::Sink,
    trace::Tracer,
};
use crate::{
    config::Options,
    isolation::UploadLabels,
    kernel::{Hook, link::InterfaceName, nftables, program::Program, runtime_dir::Claim, tap::Tap},
    settings::assignment::{self, Assignment},
    tuning::Tuning,
};
use anyhow::{Context, Result, anyhow};
use prometheus_client::metrics::histogram::Histogram;
use std::{path::PathBuf, sync::Arc, time::Duration};
use tokio::{
    io::{Interest, unix::AsyncFd},
    sync::{mpsc, oneshot, watch},
    task::JoinSet,
};

/// A firewall that keeps changing its sets must not keep us reading it.
const BETWEEN_FIREWALL_READS: Duration = Duration::from_millis(20);

struct Direction {
    assignment: Assignment,
    remote: Remote,
    delays: Histogram,
    ended: oneshot::Receiver<Result<()>>,
    /// Dropping these ends its tasks, and tells its clients.
    _tasks: JoinSet<()>,
    _alive: watch::Sender<()>,
}

pub struct Line {
    pub name: InterfaceName,
    /// As the daemon was started. Only the tuning and the rulebook change later, and those are in the assignments.
    pub options: Options,
    pub config: Option<PathBuf>,
    pub log: Sink,
    pub output: Sink,
    pub record: Option<Sink>,
    pub orders: mpsc::UnboundedSender<Order>,
    pub sources: watch::Sender<Sources>,
    pub labels: UploadLabels,
    /// It is loaded with the first direction.
    pub tap: Option<Arc<Tap>>,
    pub directions: Directions,
}

#[derive(Default)]
pub struct Directions(Vec<Direction>);

impl Line {
    fn assignments(&self) -> Vec<Assignment> {
        self.directions.0.iter().map(|direction| direction.assignment.clone()).collect()
    }

    pub fn has_a_rate(&self) -> bool {
        self.directions.0.iter().any(|direction| direction.assignment.tuning.rate.is_some())
    }

    fn position(&self, hook: Hook) -> Option<usize> {
        self.directions.0.iter().position(|direction| direction.assignment.hook == hook)
    }

    /// Makes `wanted` the directions that run. If any part fails, all stay as they were.
    pub async fn manage(&mut self, wanted: Vec<Assignment>) -> Result<()> {
        let before = self.assignments();
        if wanted
            .iter()
            .any(|new| before.iter().any(|old| old.tuning.faces_hosts() != new.tuning.faces_hosts()))
        {
            crate::bad_usage!("the side cannot change while the daemon runs; detach, and attach again");
        }
        wanted.iter().try_for_each(Assignment::check)?;
        let result = self.change_to(&wanted).await;
        if result.is_err() {
            let _ = self.change_to(&before).await;
        }
        result
    }

    async fn change_to(&mut self, wanted: &[Assignment]) -> Result<()> {
        // On a router the verifier can take seconds. Meanwhile running directions must answer their clients and
        // systemd's watchdog. New ones have a claim and no socket, which clients take for a start.
        let mut claimed: Vec<(&Assignment, (InterfaceName, Claim))> = Vec::new();
        for assignment in wanted.iter().filter(|assignment| self.position(assignment.hook).is_none()) {
            claimed.push((
                assignment,
                claim::claim(&self.present_name().await?, assignment.hook, self.options.wait)?,
            ));
        }
        let mut loaded: Vec<(Program, Arc<Tap>)> = Vec::new();
        for (assignment, _) in &claimed {
            let (hook, tap) = (assignment.hook, self.tap.clone());
            let load = move || -> Result<(Program, Arc<Tap>)> {
                let mut program = Program::load(hook)?;
                let tap = tap.map_or_else(|| Tap::load(&mut program).map(Arc::new), Ok)?;
                Ok((program, tap))
            };
            let (program, tap) = tokio::task::spawn_blocking(load).await??;
            loaded.push((program, self.tap.insert(tap).clone()));
        }
        for assignment in wanted {
            let running = self.position(assignment.hook).map(|index| &mut self.directions.0[index]);
            if let Some(direction) = running.filter(|direction| direction.assignment != *assignment) {
                direction.remote.retune(assignment.clone()).await?;
                direction.assignment = assignment.clone();
            }
        }
        for ((assignment, claim), programs) in claimed.into_iter().zip(loaded) {
            self.start(assignment, claim, programs)?;
        }
        for old in self.assignments().iter().filter(|old| wanted.iter().all(|new| new.hook != old.hook)) {
            self.stop(old.hook).await?;
        }
        Ok(())
    }

    /// The interface may have been renamed since a direction was attached.
    async fn present_name(&self) -> Result<InterfaceName> {
        let Some(running) = self.directions.0.first() else { return Ok(self.name.clone()) };
        running.remote.status().await?.interface.parse().map_err(|cause: String| anyhow!(cause))
    }

    fn start(
        &mut self,
        assignment: &Assignment,
        claim: (InterfaceName, Claim),
        (mut program, tap): (Program, Arc<Tap>),
    ) -> Result<()> {
        let hook = assignment.hook;
        let listener = server::listen(&claim.1.stem)?;
        let tracer = Tracer::start(&mut program)?;
        let (delays, record) =
            (metrics::delay_histogram(), self.record.clone().filter(|_| self.directions.0.is_empty()));
        let outputs = Outputs {
            log: self.log.clone(),
            record,
            delays: delays.clone(),
            config: self.config.clone(),
            labels: self.labels.clone(),
        };
        // Before the firewall is first read, so that no change is missed. A kernel without nftables has none.
        let changes = nftables::subscribe().ok();
        let (remote, ended) =
            ControlLoop::start(claim, assignment.clone(), self.options.clsact, (program, tap), outputs)?;

        let (mut tasks, (alive, life)) = (JoinSet::new(), watch::channel(()));
        let services = Services {
            hook,
            remote: remote.clone(),
            tracer: tracer.clone(),
            orders: self.orders.clone(),
            life,
        };
        tasks.spawn(server::serve(listener, services));
        if let Some(changes) = changes {
            let following = follow_firewall(changes, remote.clone());
            tasks.spawn(async move { drop(following.await) });
        }
        if self.options.trace {
            let printing = tracer.print_with(self.output.clone(), Some(remote.clone()));
            tasks.spawn(async move { drop(printing.await) });
        }
        self.directions.0.push(Direction {
            assignment: assignment.clone(),
            remote,
            delays,
            ended,
            _tasks: tasks,
            _alive: alive,
        });
        self.publish_sources();
        Ok(())
    }

    /// Returns once the interface is restored.
    async fn stop(&mut self, hook: Hook) -> Result<()> {
        let Some(index) = self.position(hook) else { return Ok(()) };
        let mut direction = self.directions.0.remove(index);
        self.publish_sources();
        direction.remote.stop();
        (&mut direction.ended).await.context("the control loop crashed")?
    }

    pub async fn stop_all(&mut self) -> Result<()> {
        let mut result = Ok(());
        for assignment in self.assignments() {
            result = result.and(self.stop(assignment.hook).await);
        }
        result
    }

    fn publish_sources(&self) {
        let sources =
            self.directions.0.iter().map(|direction| (direction.remote.clone(), direction.delays.clone()));
        self.sources.send_replace(sources.collect());
    }

    /// Completes when a control loop has ended that nobody stopped.
    pub async fn crash(&mut self) {
        std::future::poll_fn(|context| {
            let mut ends = self.directions.0.iter_mut().map(|direction| &mut direction.ended);
            match ends.position(|ended| std::pin::Pin::new(ended).poll(context).is_ready()) {
                Some(index) => {
                    self.directions.0.remove(index);
                    std::task::Poll::Ready(())
                }
                None => std::task::Poll::Pending,
            }
        })
        .await;
    }

    /// Carries out a client's order. Says whether the daemon goes on.
    pub async fn obey(&mut self, order: Order) -> Result<bool> {
        match order {
            Order::Switch { hook, change, is_for_line, reply } => {
                drop(reply.send(self.switch(hook, &change, is_for_line).await))
            }
            Order::Detach(hook) => self.stop(hook).await?,
        }
        Ok(!self.directions.0.is_empty())
    }

    async fn switch(&mut self, hook: Hook, change: &Tuning, is_for_line: bool) -> Result<Status> {
        self.manage(assignment::switched(&self.assignments(), hook, change, is_for_line)).await?;
        let index = self.position(hook).context("the daemon is exiting")?;
        self.directions.0[index].remote.status().await
    }
}

/// A new rule may need downloads to take another route, which must not wait for the next look.
async fn follow_firewall(changes: netlink_sys::Socket, remote: Remote) -> Result<()> {
    // SAFETY: the socket owns its descriptor and keeps it open for as long as it lives.
    let changes = unsafe { AsyncFd::register_with_interest(changes, Interest::READABLE) }
        .map_err(std::io::Error::from)?;
    loop {
        let mut ready = changes.readable().await?;
        // What changed does not matter, nor that the socket has overflowed.
        while ready.try_io(|socket| socket.get_ref().recv(&mut &mut [0_u8; 1][..], 0)).is_ok() {}
        remote.firewall_changed().await?;
        tokio::time::sleep(BETWEEN_FIREWALL_READS).await;
    }
}
