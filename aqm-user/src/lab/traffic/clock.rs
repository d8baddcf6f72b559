//! The time of a run, and the way to stop it.

use anyhow::Result;
use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

/// The time of a run, in seconds from its start.
#[derive(Clone)]
pub struct Clock {
    start: Instant,
    interrupted: Arc<AtomicBool>,
    failed: Arc<AtomicBool>,
}

impl Clock {
    pub(crate) fn new(start: Instant, interrupted: Arc<AtomicBool>) -> Self {
        Self { start, interrupted, failed: Arc::default() }
    }

    pub fn at(&self, time: f64) -> Instant {
        self.start + Duration::from_secs_f64(time.max(0.0))
    }

    pub fn now(&self) -> f64 {
        self.start.elapsed().as_secs_f64()
    }

    pub fn is_stopped(&self) -> bool {
        self.interrupted.load(Relaxed) || self.failed.load(Relaxed)
    }

    /// False if the run was stopped first.
    pub fn wait_until(&self, time: f64) -> bool {
        while let Some(rest) =
            self.at(time).checked_duration_since(Instant::now()).filter(|_| !self.is_stopped())
        {
            std::thread::sleep(rest.min(Duration::from_millis(100)));
        }
        !self.is_stopped()
    }

    /// Passes a result on, and stops the run if it is an error.
    pub(crate) fn watch<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|_| self.failed.store(true, Relaxed))
    }
}
