//! A folder through which several labs share the runs of one scenario, as guests on several cores do.

use super::{
    Lab,
    results::{Outcome, Results},
    running::daemons,
    scenario::Scenario,
};
use anyhow::{Context, Result};
use std::{fs, io, path::Path};

const MACHINE: &str = "machine.json";
const RECORDING: &str = "recording.json";

impl Lab {
    /// Makes, one at a time, the runs that no other lab has taken.
    pub(crate) fn contribute(&self, scenario: &Scenario, pool: &Path) -> Result<()> {
        let (kernel, absent) = (Results::new(scenario).kernel, daemons::absent(scenario)?);
        for (index, setup) in scenario.setups().into_iter().enumerate() {
            let folder = pool.join(index.to_string());
            match fs::create_dir(&folder) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => continue,
                taken => taken.with_context(|| format!("cannot write to {}", pool.display()))?,
            }
            fs::write(folder.join(MACHINE), serde_json::to_vec(&(&kernel, &absent))?)?;
            if !absent.contains(&setup.contender.name) {
                fs::write(folder.join(RECORDING), serde_json::to_vec(&self.record(&[setup])?[0])?)?;
            }
        }
        Ok(())
    }
}

impl Results {
    /// Takes in the runs of a pool. Those before the first that is missing are kept.
    pub(crate) fn gather(&mut self, scenario: &Scenario, pool: &Path) -> Result<()> {
        for (index, setup) in scenario.setups().iter().enumerate() {
            let read = |name: &str| {
                fs::read(pool.join(index.to_string()).join(name)).with_context(|| {
                    format!("the run of {} {} was not made", setup.contender.name, setup.cell.label())
                })
            };
            (self.kernel, self.absent) = serde_json::from_slice(&read(MACHINE)?)?;
            if !self.absent.contains(&setup.contender.name) {
                self.runs.push(Outcome::new(setup, serde_json::from_slice(&read(RECORDING)?)?));
            }
        }
        self.require_contenders(self.runs.len())
    }
}
