//! Calls: small UDP packets at a steady pace.

pub use super::timed::CallPacket;

use super::{clock::Clock, timed::TimedFlow};
use crate::lab::{
    network::Network,
    scenario::{Call, Scenario},
};
use anyhow::Result;

pub fn run(scenario: &Scenario, call: &Call, network: &Network, clock: &Clock) -> Result<Vec<CallPacket>> {
    let mut flow = TimedFlow::open(&network.direct_ends(scenario, call.host), call.direction, 0, clock)?;
    let times = (0..).map(|number| f64::from(number) * call.interval.0);
    for _ in times.take_while(|due| *due < scenario.duration.0 && clock.wait_until(*due)) {
        flow.send(call.packet_size, [0; 2]);
        flow.collect();
    }
    Ok(flow.finish())
}
