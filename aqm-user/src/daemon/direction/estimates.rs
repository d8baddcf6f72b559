//! Reads the flow table for the estimators, less often than the law runs.

use crate::{
    control::{Controller, nominal::ASSUMED_FLOWS},
    estimate::{
        flows::FlowEstimator,
        rtt::{self, RttEstimator},
    },
    units::Seconds,
};
use aqm_common::{flows::FlowTable, maps::Counters};

const INTERVAL: Seconds = Seconds(0.1);

#[derive(Default)]
pub struct FlowEstimates {
    pub flows: FlowEstimator,
    pub rtt: RttEstimator,
    elapsed: Seconds,
    offered: u64,
}

impl FlowEstimates {
    pub fn update(
        &mut self,
        table: &FlowTable,
        arrivals: &Counters,
        elapsed: Seconds,
        controller: &Controller,
    ) {
        self.elapsed.0 += elapsed.0;
        self.offered += arrivals.data.segments;
        if self.elapsed < INTERVAL {
            return;
        }
        let (elapsed, link) = (std::mem::take(&mut self.elapsed), &controller.link);
        let flows = self.flows.estimate().unwrap_or(ASSUMED_FLOWS);
        self.rtt.scan(
            table,
            elapsed,
            rtt::from_equilibrium(controller.traffic.signalled_share(), flows, link.capacity),
        );
        self.flows.scan(
            table,
            std::mem::take(&mut self.offered),
            elapsed,
            Seconds(link.rtt.middle()),
            link.capacity,
        );
    }
}
