//! What a router tells about itself.

#![allow(missing_docs, reason = "the manual describes every field")]

use std::{net::Ipv4Addr, time::Instant};

use orbway_link::units::Endpoint;
use orbway_wire::Port;
use serde::{Deserialize, Serialize};

use crate::{
    Counters, Ospf, State,
    database::Stored,
    interface::{Duty, Interface},
    lsa::{Contents, Kind, MAX_AGE, RouterId},
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Summary {
    pub router_id: RouterId,
    pub neighbors: Vec<Neighbor>,
    pub lsas: usize,
    /// Equal on two routers whose databases are.
    pub checksum_sum: u32,
    /// Whether nothing waits to be advertised or acknowledged.
    pub settled: bool,
    pub plan_serial: u64,
    pub counters: Counters,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Neighbor {
    pub port: Port,
    pub state: State,
    pub router_id: Option<RouterId>,
    pub address: Option<Ipv4Addr>,
    pub far_end: Option<Endpoint>,
    pub state_s: Option<u64>,
    pub cost: u16,
    pub priority: u8,
    pub planned: bool,
    pub active: bool,
    pub last_error: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Advertisement {
    #[serde(rename = "type")]
    pub kind: Kind,
    pub id: Ipv4Addr,
    pub router: RouterId,
    pub age: u16,
    pub sequence: u32,
    pub checksum: u16,
    pub contents: Option<Contents>,
}

impl Ospf {
    pub fn summary(&self, now: Instant) -> Summary {
        let neighbor = |(&port, interface): (&Port, &Interface)| {
            let neighbor = interface.neighbor.as_ref();
            let state = interface.state();
            Neighbor {
                port,
                state,
                router_id: neighbor.map(|each| each.id),
                address: neighbor.map(|each| each.address),
                far_end: self.far_end(port),
                state_s: neighbor.map(|each| (now - each.since).as_secs()),
                cost: interface.settings.cost,
                priority: interface.settings.priority,
                planned: interface.duty != Duty::Free,
                active: interface.is_active(),
                last_error: if state == State::Full {
                    None
                } else {
                    interface.last_fault.map(|fault| fault.to_string())
                },
            }
        };
        let live = self
            .database
            .lsas
            .values()
            .map(|each| each.lsa.header)
            .filter(|each| each.age < MAX_AGE);
        let mut neighbors = self.interfaces.values().flat_map(|each| &each.neighbor);
        Summary {
            router_id: self.id,
            neighbors: self.interfaces.iter().map(neighbor).collect(),
            lsas: live.clone().count(),
            checksum_sum: live.fold(0, |sum, header| sum.wrapping_add(header.checksum.into())),
            settled: self.has_advertised_all()
                && neighbors.all(|each| each.adjacency.unacknowledged.is_empty()),
            plan_serial: self.plan.serial,
            counters: self.counters,
        }
    }

    pub fn advertisements(&self, now: Instant) -> Vec<Advertisement> {
        let advertisement = |stored: &Stored| {
            let header = stored.header(now);
            Advertisement {
                kind: header.key.kind,
                id: header.key.id,
                router: header.key.router,
                age: header.age,
                sequence: header.sequence.cast_unsigned(),
                checksum: header.checksum,
                contents: stored.lsa.contents().ok(),
            }
        };
        self.database.lsas.values().map(advertisement).collect()
    }
}
