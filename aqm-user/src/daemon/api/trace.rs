//! The kernel's decisions, from aya-log to whoever is listening.

use crate::{
    daemon::{direction::Remote, sink::Sink},
    isolation::{Endpoints, Treatment},
    kernel::{
        self,
        program::{Program, SharedMap},
    },
    units::{Seconds, floating},
};
use anyhow::{Result, ensure};
use aqm_common::{
    decision::{Reason, Verdict},
    trace::TraceRecord,
};
use aya_log::EbpfLogger;
use bytemuck::Zeroable;
use serde::{Deserialize, Serialize};
use std::{
    collections::HashMap,
    fmt,
    sync::{Arc, LazyLock, Mutex, PoisonError},
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};
use tokio::{
    io::{Interest, unix::AsyncFd},
    sync::broadcast::{self, error::RecvError},
    task::JoinSet,
};

pub const VERDICT_NAMES: [&str; 3] = ["pass", "mark", "drop"];
const MAX_LISTENERS: usize = 8;
const QUEUED_EVENTS: usize = 1024;
/// The daemon sorts flows about this often.
const TREATMENTS_LIFE: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    /// Seconds since 1970.
    pub time: f64,
    pub verdict: String,
    pub reason: String,
    pub p: f64,
    pub backlog_pkts: f64,
    pub backlog_ms: f64,
    pub bytes: u32,
    pub flow: String,
    /// Missing until the daemon has met the flow.
    #[serde(flatten)]
    pub treatment: Option<Treatment>,
    /// Decisions since the event before that are not shown, for the rate limit or a slow reader.
    pub left_out: u64,
}

impl fmt::Display for Event {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { time, verdict, reason, p, backlog_pkts, backlog_ms, bytes, flow, treatment, left_out } =
            self;
        write!(
            formatter,
            "{time:.6} {verdict} {reason:<11} p={p:.5} backlog={backlog_pkts:.1}p/{backlog_ms:.2}ms "
        )?;
        write!(formatter, "{bytes}B {flow}")?;
        if let Some(Treatment { group, priority, why }) =
            treatment.as_ref().filter(|known| !known.why.is_empty())
        {
            write!(formatter, " {} ({why})", priority.name())?;
            group.iter().try_for_each(|name| write!(formatter, " in {name}"))?;
        }
        if *left_out > 0 { write!(formatter, " ({left_out} left out)") } else { Ok(()) }
    }
}

/// It takes no memory until somebody traces.
type Records = Arc<LazyLock<broadcast::Sender<TraceRecord>>>;

/// aya-log hands over each record as a line of hexadecimal digits.
struct Decoder(Records);

impl log::Log for Decoder {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, line: &log::Record<'_>) {
        let mut record = TraceRecord::zeroed();
        if hex::decode_to_slice(line.args().to_string(), bytemuck::bytes_of_mut(&mut record)).is_ok() {
            let _ = self.0.send(record);
        }
    }

    fn flush(&self) {}
}

#[derive(Clone)]
pub struct Tracer {
    shared: Arc<SharedMap>,
    records: Records,
    /// What each listener wants. The kernel traces the union, so nothing while there is none.
    wanted: Arc<Mutex<Vec<u64>>>,
    /// Reads the kernel's ring until the last clone is dropped.
    _reader: Arc<JoinSet<()>>,
}

impl Tracer {
    pub fn start(program: &mut Program) -> Result<Self> {
        let records: Records = Arc::new(LazyLock::new(|| broadcast::Sender::new(QUEUED_EVENTS)));
        let logger = EbpfLogger::init_with_logger(&mut program.ebpf, Decoder(records.clone()))?;
        // SAFETY: the logger owns its descriptor and keeps it open for as long as it lives.
        let mut logger = unsafe { AsyncFd::register_with_interest(logger, Interest::READABLE) }
            .map_err(std::io::Error::from)?;
        let mut reader = JoinSet::new();
        reader.spawn(async move {
            while let Ok(mut ready) = logger.readable_mut().await {
                ready.get_inner_mut().flush();
                ready.clear_ready();
            }
        });
        Ok(Self {
            shared: program.shared().clone(),
            records,
            wanted: Arc::default(),
            _reader: Arc::new(reader),
        })
    }

    fn edit_wanted<T>(&self, edit: impl FnOnce(&mut Vec<u64>) -> T) -> T {
        let mut wanted = self.wanted.lock().unwrap_or_else(PoisonError::into_inner);
        let result = edit(&mut wanted);
        self.shared.trace.verdicts.set(wanted.iter().fold(0, |union, verdicts| union | verdicts));
        result
    }

    pub fn subscribe(&self, verdicts: u64) -> Result<Listener> {
        self.listen(verdicts, None)
    }

    /// With `remote`, events say how their flow is treated.
    pub(super) fn listen(&self, verdicts: u64, remote: Option<Remote>) -> Result<Listener> {
        let (records, suppressed) = (self.records.subscribe(), self.shared.trace.suppressed.get());
        self.edit_wanted(|wanted| {
            ensure!(wanted.len() < MAX_LISTENERS, "{MAX_LISTENERS} traces are running already; end one");
            wanted.push(verdicts);
            Ok(())
        })?;
        Ok(Listener {
            tracer: self.clone(),
            verdicts,
            records,
            suppressed,
            missed: 0,
            remote,
            treatments: None,
        })
    }

    pub async fn print_to(self, output: Sink) -> Result<()> {
        self.print_with(output, None).await
    }

    pub(crate) async fn print_with(self, output: Sink, remote: Option<Remote>) -> Result<()> {
        let mut events = self.listen(u64::MAX, remote)?;
        loop {
            let event = events.next().await?;
            if !output.try_line(event.to_string()) {
                events.missed += event.left_out + 1;
            }
        }
    }
}

pub struct Listener {
    tracer: Tracer,
    verdicts: u64,
    records: broadcast::Receiver<TraceRecord>,
    suppressed: u64,
    missed: u64,
    remote: Option<Remote>,
    treatments: Option<(Instant, HashMap<Endpoints, Treatment>)>,
}

impl Listener {
    pub async fn next(&mut self) -> Result<Event> {
        loop {
            match self.records.recv().await {
                Ok(record) if self.verdicts >> record.verdict & 1 == 1 => {
                    if let Some(remote) = &self.remote
                        && self.treatments.as_ref().is_none_or(|(read, _)| read.elapsed() > TREATMENTS_LIFE)
                    {
                        self.treatments = Some((Instant::now(), remote.treatments().await?));
                    }
                    return Ok(self.describe(&record));
                }
                Ok(_) => {}
                Err(RecvError::Lagged(count)) => self.missed += count,
                Err(error) => return Err(error.into()),
            }
        }
    }

    fn describe(&mut self, record: &TraceRecord) -> Event {
        let suppressed = self.tracer.shared.trace.suppressed.get();
        let left_out = suppressed - std::mem::replace(&mut self.suppressed, suppressed)
            + std::mem::take(&mut self.missed);
        let age = Seconds::from(kernel::now()).0 - Seconds::from(record.time).0;
        let ends =
            Endpoints::from_wire(record.version.into(), record.protocol, &record.addresses, record.ports);
        Event {
            treatment: self
                .treatments
                .as_ref()
                .zip(ends)
                .and_then(|((_, all), ends)| all.get(&ends).cloned()),
            time: SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64() - age,
            verdict: VERDICT_NAMES.get(usize::from(record.verdict)).unwrap_or(&"?").to_string(),
            reason: Reason::NAMES.get(usize::from(record.reason)).unwrap_or(&"?").to_string(),
            p: floating(record.p),
            backlog_pkts: record.backlog.0 as f64 / record.packet_time.0.max(1) as f64,
            backlog_ms: Seconds::from(record.backlog).millis(),
            bytes: record.bytes,
            flow: ends.map_or("-".into(), |ends| ends.to_string()),
            left_out,
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.tracer.edit_wanted(|wanted| {
            wanted
                .iter()
                .position(|verdicts| *verdicts == self.verdicts)
                .map(|index| wanted.swap_remove(index))
        });
    }
}

/// The mask for a list of verdicts' names; all of them for an empty list.
pub fn verdict_mask(names: &[String]) -> u64 {
    let is_wanted = |verdict: &Verdict| {
        names.is_empty() || names.iter().any(|name| name == VERDICT_NAMES[*verdict as usize])
    };
    Verdict::ALL.into_iter().filter(is_wanted).map(Verdict::bit).sum()
}
