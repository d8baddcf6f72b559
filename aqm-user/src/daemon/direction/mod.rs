//! The thread that runs the control of one direction against the kernel, and follows the interface.
//!
//! It waits for no client and no disk, but its netlink requests can wait for the kernel's lock on network devices.
//! Laws see whole periods only: a late tick steps them through those that it missed, and a gap in which no plan was
//! in force counts as one. Waking is most of the daemon's cost, so an idle or steady link is sampled less often,
//! unless `--period` or `--record` is given.

mod memory;
mod remote;
mod sensors;
mod status;

pub use remote::Remote;

use super::{
    interface::{Interface, claim::follow_name},
    sink::Sink,
};
use crate::{
    isolation::UploadLabels,
    kernel::{
        self,
        clock::thread_cpu_time,
        conntrack::Conntrack,
        link::{InterfaceName, Link},
        netlink::Netlink,
        program::Program,
        runtime_dir::{Claim, RuntimeDir},
        tap::Tap,
    },
    settings::assignment::Assignment,
    status::Status,
    steering::{Action, Place, SLOW_STEP, Steering},
};
use anyhow::Result;
use memory::RateMemory;
use prometheus_client::metrics::histogram::Histogram;
use remote::Command;
use sensors::Kernel;
use std::{
    path::PathBuf,
    sync::{
        Arc,
        mpsc::{self, RecvTimeoutError},
    },
    time::{Duration, Instant},
};
use tokio::sync::oneshot;

/// How often the interface is looked at.
const BETWEEN_LOOKS: Duration = Duration::from_millis(200);
/// A look reads whole trees of qdiscs. Where they are huge, the next waits for this many times its cost.
const LOOK_THRIFT: u32 = 300;

pub struct Outputs {
    pub log: Sink,
    pub record: Option<Sink>,
    pub delays: Histogram,
    /// Only for `status`.
    pub config: Option<PathBuf>,
    pub labels: UploadLabels,
}

pub struct ControlLoop {
    name: InterfaceName,
    steering: Steering,
    use_clsact: bool,
    netlink: Netlink,
    conntrack: Conntrack,
    runtime: RuntimeDir,
    interface: Option<Interface>,
    program: Program,
    tap: Arc<Tap>,
    memory: RateMemory,
    outputs: Outputs,
    /// Why we are not signalling, if something has failed.
    trouble: Option<String>,
    /// Why we were not signalling at the last tick, for whatever reason.
    reported: Option<String>,
    /// Those of `hazards` that the log has.
    logged_hazards: Vec<String>,
    /// Why the metrics are not being served.
    metrics_trouble: Option<String>,
    next_look: Instant,
    late_ticks: u64,
    /// Last, so that it is released only after the interface is restored.
    claim: Claim,
}

impl ControlLoop {
    /// Attaches, publishes the first plan, and goes on in a thread, whose end the receiver reports.
    pub fn start(
        (name, claim): (InterfaceName, Claim),
        assignment: Assignment,
        use_clsact: bool,
        (program, tap): (Program, Arc<Tap>),
        outputs: Outputs,
    ) -> Result<(Remote, oneshot::Receiver<Result<()>>)> {
        let runtime = RuntimeDir::open()?;
        let memory = RateMemory::read(runtime.rate_file(&name, assignment.hook));
        let mut control = Self {
            name,
            steering: Steering::new(assignment, outputs.labels.clone(), memory.rate, kernel::now())?,
            use_clsact,
            netlink: Netlink::open()?,
            conntrack: Conntrack::default(),
            runtime,
            interface: None,
            program,
            tap,
            memory,
            outputs,
            trouble: None,
            reported: None,
            logged_hazards: Vec::new(),
            metrics_trouble: None,
            next_look: Instant::now() + BETWEEN_LOOKS,
            late_ticks: 0,
            claim,
        };
        control.follow_interface()?;
        if control.interface.is_none() {
            control.outputs.log.line(format!("waiting for {}", control.name));
        }
        let ((remote, commands), (report, ended)) = (mpsc::channel(), oneshot::channel());
        std::thread::Builder::new()
            .name("control".into())
            .spawn(move || report.send(control.run(&commands)))?;
        Ok((Remote(remote), ended))
    }

    fn run(mut self, commands: &mpsc::Receiver<Command>) -> Result<()> {
        let mut due = Instant::now();
        loop {
            let now = Instant::now();
            if now >= due {
                let period = self.steering.assignment().tuning.period();
                self.late_ticks += u64::from(now > due + period.duration());
                self.tick_or_fail_open();
                let step = match self.interface {
                    Some(_) if self.outputs.record.is_some() => period,
                    Some(_) => self.steering.pause(),
                    None => SLOW_STEP,
                }
                .duration();
                due = Some(due + step).filter(|next| *next > now).unwrap_or(now + step);
            }
            match commands.recv_timeout(due.saturating_duration_since(Instant::now())) {
                Ok(Some(command)) => command(&mut self),
                Err(RecvTimeoutError::Timeout) => {}
                Ok(None) | Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        self.memory.note(self.steering.worth_remembering());
        self.interface.as_mut().map_or(Ok(()), Interface::restore)?;
        self.outputs.log.line(format!("detached from {}", self.name));
        Ok(())
    }

    fn place(&self) -> Option<Place<'_>> {
        self.interface.as_ref().map(Interface::place)
    }

    fn carry_out(&mut self, actions: Vec<Action>) -> Result<()> {
        let Some(interface) = &mut self.interface else { return Ok(()) };
        interface.carry_out(actions, &self.steering.assignment().tuning)
    }

    fn tick_or_fail_open(&mut self) {
        self.interface.iter_mut().for_each(|interface| interface.shaper.show_life());
        let must_look = Instant::now() >= self.next_look;
        if self.trouble.is_some() && !must_look {
            return;
        }
        let looked = if must_look { self.look() } else { Ok(()) };
        self.trouble = looked.and_then(|()| self.tick()).err().map(|error| format!("{error:#}"));
        if self.trouble.is_some() {
            let actions = self.steering.fail_open(self.program.shared());
            // The cause may be that the shaper cannot be changed.
            let _ = self.carry_out(actions);
        }
        let cause = self.cause_to_stand_aside();
        if cause != self.reported {
            let news = cause.as_ref().map(|cause| format!("warning: passing every packet for now: {cause}"));
            self.outputs.log.line(news.unwrap_or_else(|| format!("managing {} again", self.name)));
            self.reported = cause;
        }
        if must_look {
            self.log_new_hazards();
        }
    }

    fn cause_to_stand_aside(&self) -> Option<String> {
        let objection = || self.interface.as_ref()?.attachment.bypass().or_else(|| self.steering.doubt());
        self.trouble.clone().or_else(objection)
    }

    fn look(&mut self) -> Result<()> {
        let (before, was_attached) = (thread_cpu_time(), self.interface.is_some());
        let looked = self.follow_interface();
        // Attaching is dear too, but it is not done again.
        let is_routine = was_attached == self.interface.is_some();
        let cost = if is_routine { thread_cpu_time().saturating_sub(before) } else { Duration::ZERO };
        self.next_look = Instant::now() + BETWEEN_LOOKS.max(LOOK_THRIFT * cost);
        self.memory.note(self.steering.worth_remembering());
        looked
    }

    /// Follows renames, changes of MTU, qdisc and filters, deletion and re-creation.
    fn follow_interface(&mut self) -> Result<()> {
        if let Some(interface) = &mut self.interface {
            if let Some((link, activity)) = Link::with_activity(&mut self.netlink, interface.link.index)? {
                if link.name != self.name {
                    self.outputs.log.line(format!("{} is now called {}", self.name, link.name));
                    self.name = link.name.clone();
                }
                follow_name(&mut self.claim, &self.runtime, &self.name, self.steering.assignment().hook)?;
                let (tuning, bytes) = (&self.steering.assignment().tuning, self.steering.queue_bytes());
                if interface.follow(link)? {
                    if interface.keep_attached(&mut self.program, activity, bytes, tuning)? {
                        self.outputs
                            .log
                            .line(format!("the program was removed from {}; attached again", self.name));
                    }
                    return interface.shaper.adapt(tuning);
                }
                self.outputs.log.line(format!(
                    "the path for {}loads of {} has changed; making it anew",
                    self.steering.assignment().towards(),
                    self.name
                ));
            } else {
                self.outputs.log.line(format!("{} is gone; waiting for it to return", self.name));
            }
            self.interface = None;
        }
        if let Some(link) = Link::by_name(&mut self.netlink, &self.name)? {
            let mut interface = Interface::open(
                link,
                self.steering.assignment(),
                self.steering.found_rate(),
                self.use_clsact,
                (&mut self.program, &self.tap),
                &self.runtime,
            )?;
            let first = interface.shaper.sample()?;
            self.steering.attach(interface.place(), first, kernel::now())?;
            self.interface = Some(interface);
            self.tick()?;
            self.announce("attached to")?;
        }
        Ok(())
    }

    fn tick(&mut self) -> Result<()> {
        let (Some(interface), program) = (&mut self.interface, &self.program) else { return Ok(()) };
        let mut kernel =
            Kernel { program, interface, netlink: &mut self.netlink, conntrack: &mut self.conntrack };
        let samples = self.steering.sample(program.shared(), &mut kernel)?;
        let stats = samples.queue.as_ref().map(|queue| queue.stats).unwrap_or_default();
        let actions = self.steering.step(program.shared(), self.tap.echoes(), interface.place(), samples)?;
        if interface.shaper.free_if_stalled(stats, &self.steering.assignment().tuning)? {
            let name = &self.name;
            self.outputs.log.line(format!(
                "warning: packets waited in the shaper of {name} and none left, so it was made anew"
            ));
        }
        self.steering.met_delay.inspect(|delay| self.outputs.delays.observe(delay.0));
        if let Some(record) = &self.outputs.record {
            let (time, sample) = self.steering.last_sample();
            record.line(format!("{:.4},{:.3},{:.2}", time.0, sample.queue.0, sample.arrival.0));
        }
        self.carry_out(actions)
    }

    fn settle(&mut self) -> Result<()> {
        let Some(interface) = &self.interface else { return Ok(()) };
        let actions = self.steering.settle(interface.place());
        self.carry_out(actions)
    }

    /// A refusal leaves everything as it was.
    fn retune(&mut self, assignment: Assignment) -> Result<Status> {
        let next = self.steering.controller_for(&assignment, self.place())?;
        let path = |assignment: &Assignment| (assignment.wants_ifb, assignment.tuning.exempt.clone());
        if path(&assignment) != path(self.steering.assignment()) {
            (self.interface, self.next_look) = (None, Instant::now());
        }
        self.memory.note(self.steering.worth_remembering());
        let before = self.steering.assign(assignment, self.memory.rate);
        if let Err(error) = self.settle() {
            self.steering.assign(before, self.memory.rate);
            return self.settle().and(Err(error));
        }
        self.steering.hand_over(next, self.interface.as_ref().map(Interface::place))?;
        self.tick_or_fail_open();
        self.announce("switched")
    }
}
