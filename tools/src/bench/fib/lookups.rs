//! Checking and timing one family's lookups by each method.

use std::{collections::BTreeMap, net::IpAddr};

use fastrand::Rng;
use orbway_dataplane::baseline::{Lookups, Method};
use orbway_node::{Error, Result};
use orbway_wire::{NodeId, ip::Family};
use serde::Serialize;

use super::{cache::Ballast, routers::KernelRouter, table::Table};
use crate::bench::{median, rounded};

/// How many addresses each method looks up in a round.
pub const ADDRESSES: usize = 300_000;
/// How many of them it looks up with cold caches. Many more would warm the caches themselves.
const COLD_ADDRESSES: usize = 2_000;
const METHODS: [Method; 3] = [Method::Orbway, Method::LpmTrie, Method::KernelFib];

/// The time of a lookup by each method, less that of a test run that looks nothing up.
#[derive(Serialize)]
pub struct Times {
    pub orbway_ns: f64,
    pub lpm_trie_ns: f64,
    pub kernel_fib_ns: f64,
    empty_run_ns: f64,
}

impl Times {
    fn new(samples: &BTreeMap<Method, Vec<f64>>) -> Self {
        let ns = |method| median(samples[&method].clone());
        let net = |method| rounded((ns(method) - ns(Method::Nothing)).max(1.0));
        Self {
            orbway_ns: net(Method::Orbway),
            lpm_trie_ns: net(Method::LpmTrie),
            kernel_fib_ns: net(Method::KernelFib),
            empty_run_ns: ns(Method::Nothing),
        }
    }
}

#[derive(Serialize)]
pub struct LookupFigures {
    pub prefixes: usize,
    pub generated: bool,
    /// For how many addresses each method's answer was compared with the table's.
    answers_checked: usize,
    #[serde(flatten)]
    pub warm: Times,
    pub cold: Times,
}

/// The lookups of one family. The calling thread must stay on one CPU.
pub struct Trial<'a> {
    pub lookups: &'a mut Lookups,
    pub kernel: &'a KernelRouter,
    pub family: Family,
    pub table: &'a Table,
}

impl Trial<'_> {
    pub fn measure(&mut self, rounds: u8, random: &mut Rng) -> Result<LookupFigures> {
        let mut draw =
            || -> Vec<_> { (0..ADDRESSES).map(|_| self.table.address(random)).collect() };
        let warm_up = draw();
        let timed = draw();
        self.check(&timed)?;
        let mut warm = BTreeMap::<_, Vec<_>>::new();
        let mut cold = BTreeMap::<_, Vec<_>>::new();
        let mut ballast = Ballast::new();
        for _ in 0..rounds {
            for method in [Method::Nothing].into_iter().chain(METHODS) {
                self.lookups.set_addresses(timed.iter().copied());
                ballast.evict();
                cold.entry(method).or_default().push(self.time(method, COLD_ADDRESSES)?);
                // A router at work has its own table in the caches.
                self.lookups.set_addresses(warm_up.iter().copied());
                self.time(method, ADDRESSES)?;
                self.lookups.set_addresses(timed.iter().copied());
                warm.entry(method).or_default().push(self.time(method, ADDRESSES)?);
            }
        }
        Ok(LookupFigures {
            prefixes: self.table.routes.len(),
            generated: self.table.is_generated,
            answers_checked: timed.len(),
            warm: Times::new(&warm),
            cold: Times::new(&cold),
        })
    }

    /// Fails unless every method gives the table's answer for each of `addresses`.
    fn check(&mut self, addresses: &[IpAddr]) -> Result<()> {
        let expected = self.table.answers(addresses);
        let ingress = self.kernel.interface()?.index;
        self.lookups.set_addresses(addresses.iter().copied());
        for method in METHODS {
            let answers =
                self.kernel.namespace.run(|| self.lookups.answers(method, self.family, ingress))?;
            for ((address, expected), answer) in addresses.iter().zip(&expected).zip(&answers) {
                if answer != expected {
                    let name = |gateway: &Option<NodeId>| {
                        gateway.map_or("nowhere".into(), |id| format!("to node {id}"))
                    };
                    return Err(Error::failed(format!(
                        "{method:?} routes {address} {}, and the table routes it {}",
                        name(answer),
                        name(expected)
                    )));
                }
            }
        }
        Ok(())
    }

    /// The nanoseconds for each of the first `count` addresses.
    fn time(&mut self, method: Method, count: usize) -> Result<f64> {
        let ingress = self.kernel.interface()?.index;
        let run = || self.lookups.time(method, self.family, ingress, count);
        Ok(self.kernel.namespace.run(run)?.as_nanos() as f64)
    }
}
