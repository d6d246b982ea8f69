//! What a lab tells nodes that run OSPF: the time, and the plan of the links that will move.

use orbway_node::{Result, plan::PlanUpdate};
use orbway_orbit::Seconds;
use orbway_ospf::plan::Time;
use serde::{Deserialize, Serialize};

use super::{
    flight::Flight,
    forecast::{forecast, network_time},
};
use crate::Topology;

#[derive(Serialize, Deserialize)]
pub struct Schedule {
    /// What the nodes' clocks show at the lab's start.
    epoch: Time,
    /// How far ahead a plan reaches, if there is to be one.
    horizon: Option<Seconds>,
    renew_at: Seconds,
    serial: u64,
    plan: Vec<u8>,
}

impl Schedule {
    pub fn new(horizon: Option<Seconds>) -> Self {
        let since_1970 = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
        let epoch = Time(since_1970.as_secs() * 1000);
        Self { epoch, horizon, renew_at: Seconds(0.0), serial: 0, plan: Vec::new() }
    }

    /// Whether the nodes expect the links to keep to a plan.
    pub fn is_planned(&self) -> bool {
        self.horizon.is_some()
    }

    /// Makes a new plan once half of the last one has passed. Returns whether it did.
    pub fn renew(
        &mut self,
        topology: &Topology,
        flight: Option<&Flight>,
        now: Seconds,
    ) -> Result<bool> {
        let Some(horizon) = self.horizon else { return Ok(false) };
        if now < self.renew_at {
            return Ok(false);
        }
        self.renew_at = Seconds(now.0 + horizon.0 / 2.0);
        let mut plan =
            forecast(topology, flight.cloned(), self.epoch, [now, Seconds(now.0 + horizon.0)])?;
        if plan.contacts().is_empty() {
            return Ok(false);
        }
        // An operator's plans are numbered by the time, so they beat these.
        self.serial += 1;
        plan.serial = self.serial;
        self.plan = plan.encode();
        Ok(true)
    }

    /// Says that it is `time`, which passes at `rate`.
    pub fn clock(&self, time: Seconds, rate: f64) -> PlanUpdate {
        PlanUpdate { clock: Some((network_time(self.epoch, time), rate)), ..PlanUpdate::default() }
    }

    /// The plan, as nodes pass it on.
    pub fn plan(&self) -> Vec<u8> {
        self.plan.clone()
    }
}
