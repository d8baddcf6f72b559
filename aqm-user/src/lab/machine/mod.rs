//! What the lab needs of the machine: namespaces, processes, threads and CPU time.

pub mod hypervisor;
pub mod namespace;
pub mod scheduling;

use anyhow::{Result, anyhow};

pub(crate) fn joined<T>(thread: std::thread::ScopedJoinHandle<'_, Result<T>>) -> Result<T> {
    thread.join().unwrap_or_else(|_| Err(anyhow!("a thread of the lab crashed")))
}
