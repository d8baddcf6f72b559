//! TCP flows and their queue as differential equations, integrated by Euler's rule.

use super::scenarios::{Model, Scenario};
use crate::units::{FlowCount, Rate, Seconds};
use std::collections::VecDeque;

/// What the plant really is, where that is not as in the scenario. The law is not told.
#[derive(clap::Args, Clone, Copy, Debug, Default)]
#[command(next_help_heading = "Plant", about = None, long_about = None)]
pub struct Truth {
    /// The number of flows in the model; --flows is only what the law assumes
    #[arg(long = "plant-flows", id = "plant_flows", value_name = "N")]
    pub flows: Option<FlowCount>,
    /// The round trip in the model; --rtt is only what the law assumes
    #[arg(long = "plant-rtt", id = "plant_rtt", value_name = "200ms")]
    pub rtt: Option<Seconds>,
    /// The rate of the link in the model, if it is not the --rate that the law assumes
    #[arg(long = "plant-rate", id = "plant_rate", value_name = "10mbit")]
    pub rate: Option<Rate>,
}

pub struct Plant<'a> {
    scenario: &'a Scenario,
    truth: Truth,
    capacity: f64,
    step: f64,
    time: f64,
    pub queue: f64,
    /// The rate or the window, as the model has it.
    state: f64,
    /// State and signal of the steps of the last round trip, the oldest first.
    history: VecDeque<(f64, f64)>,
}

impl<'a> Plant<'a> {
    pub fn new(scenario: &'a Scenario, capacity: f64, step: f64) -> Self {
        Self {
            scenario,
            truth: Truth::default(),
            capacity,
            step,
            time: 0.0,
            queue: 0.0,
            state: scenario.initial,
            history: VecDeque::new(),
        }
    }

    pub(super) fn with(self, truth: Truth) -> Self {
        Self { truth, ..self }
    }

    fn flows(&self) -> f64 {
        self.truth.flows.map_or_else(|| (self.scenario.flows)(self.time), |flows| flows.0)
    }

    fn rtt(&self) -> f64 {
        let wait = if self.scenario.model == Model::DelayedWindow { self.queue / self.capacity } else { 0.0 };
        self.truth.rtt.map_or_else(|| (self.scenario.rtt)(self.time), |rtt| rtt.0) + wait
    }

    pub fn arrival(&self) -> f64 {
        self.flows() * self.window() / self.rtt()
    }

    pub fn window(&self) -> f64 {
        match self.scenario.model {
            Model::Rate | Model::DelayedRate => self.state * self.rtt() / self.flows(),
            Model::Window | Model::DelayedWindow => self.state,
        }
    }

    pub fn advance(&mut self, p: f64) {
        let (m, tau, arrival) = (self.flows(), self.rtt(), self.arrival());
        // What overflows the buffer is lost, which TCP takes for a signal too.
        let overflows = self.scenario.model == Model::DelayedWindow && self.queue >= self.scenario.buffer;
        let overflow = if overflows { (1.0 - self.capacity / arrival).max(0.0) } else { 0.0 };
        let now = (self.state, p + (1.0 - p) * overflow);
        self.history.push_back(now);
        let is_delayed = matches!(self.scenario.model, Model::DelayedRate | Model::DelayedWindow);
        let lag = if is_delayed { (tau / self.step) as usize } else { 0 };
        self.history.drain(..self.history.len().saturating_sub(lag + 1));
        let (x, (earlier, p)) = (self.state, self.history[0]);

        let (slope, least) = match self.scenario.model {
            Model::Rate | Model::DelayedRate => {
                let growth = m * earlier / (tau * tau * x);
                (growth - (growth + x * earlier / (2.0 * m)) * p, 1.0)
            }
            Model::Window | Model::DelayedWindow => ((1.0 - (x * earlier + 2.0) * p / 2.0) / tau, 1e-3),
        };
        // Flows that join an idle link start from one packet.
        self.state = if m == 0.0 { 1.0 } else { (x + self.step * slope).max(least) };
        self.queue = (self.queue + self.step * (arrival - self.capacity)).clamp(0.0, self.scenario.buffer);
        self.time += self.step;
    }
}
