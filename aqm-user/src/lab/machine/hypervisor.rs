//! The CPU time that a hypervisor takes from this machine, and a way to lose less of it.

use super::scheduling::{allowed_cpus, pin_to, schedule_as};
use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::JoinHandle,
};

/// Since boot, as the mean over the CPUs. It stays zero on real hardware and in the emulated guest.
pub(crate) fn stolen_seconds() -> f64 {
    const HUNDREDTHS_FIELD: usize = 8;
    let text = std::fs::read_to_string("/proc/stat").unwrap_or_default();
    let cpus = text.lines().skip(1).filter(|line| line.starts_with("cpu"));
    let stolen = cpus.filter_map(|line| line.split(' ').nth(HUNDREDTHS_FIELD)?.parse::<f64>().ok());
    crate::estimate::mean(stolen).unwrap_or(0.0) / 100.0
}

/// Keeps virtual CPUs from halting until it is dropped, with a thread of idle priority on each.
///
/// A halted CPU has to wait for its host at every timer. On a busy host that takes longer than a
/// shaper's burst lasts, and the link loses up to half of its rate.
#[must_use]
pub struct KeepAwake {
    done: Arc<AtomicBool>,
    spinners: Vec<JoinHandle<()>>,
}

impl KeepAwake {
    /// Does nothing on a machine that has never had time stolen.
    pub fn if_virtual() -> Self {
        let cpus = allowed_cpus();
        // Under a cgroup's quota, spinning would use up the time that the runs need.
        let unlimited = std::thread::available_parallelism().is_ok_and(|usable| usable.get() >= cpus.len());
        Self::on(if unlimited && stolen_seconds() > 0.0 { &cpus } else { &[] })
    }

    fn on(cpus: &[usize]) -> Self {
        let done = Arc::<AtomicBool>::default();
        let spinners = cpus.iter().filter_map(|&cpu| {
            let done = Arc::clone(&done);
            std::thread::Builder::new().name("keep-awake".into()).spawn(move || spin(cpu, &done)).ok()
        });
        Self { spinners: spinners.collect(), done }
    }
}

impl Drop for KeepAwake {
    fn drop(&mut self) {
        self.done.store(true, Relaxed);
        self.spinners.drain(..).for_each(|spinner| drop(spinner.join()));
    }
}

fn spin(cpu: usize, done: &AtomicBool) {
    if pin_to(cpu).is_ok() && schedule_as(libc::SCHED_IDLE, 0) {
        while !done.load(Relaxed) {
            // Even an idle thread is given a slice now and then; this hands it back.
            std::thread::yield_now();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::{Duration, Instant};

    /// The CPUs on which this process has a runnable thread of idle priority.
    fn spinning_cpus() -> Vec<usize> {
        const STATE: usize = 2;
        const CPU: usize = 38;
        const POLICY: usize = 40;
        let threads = std::fs::read_dir("/proc/self/task").unwrap().flatten();
        let mut cpus: Vec<usize> = threads
            .filter_map(|thread| {
                let stat = std::fs::read_to_string(thread.path().join("stat")).ok()?;
                let fields: Vec<&str> = stat.split(' ').collect();
                (fields[STATE] == "R" && fields[POLICY].parse() == Ok(libc::SCHED_IDLE))
                    .then(|| fields[CPU].parse().unwrap())
            })
            .collect();
        cpus.sort_unstable();
        cpus
    }

    #[test]
    fn each_cpu_spins_at_idle_priority_until_the_drop() {
        let wait_for = |cpus: &[usize]| {
            let deadline = Instant::now() + Duration::from_secs(60);
            while spinning_cpus() != cpus {
                assert!(Instant::now() < deadline, "{:?} spin, not {cpus:?}", spinning_cpus());
                std::thread::sleep(Duration::from_millis(10));
            }
        };
        let awake = KeepAwake::on(&allowed_cpus());
        wait_for(&allowed_cpus());
        drop(awake);
        wait_for(&[]);
    }
}
