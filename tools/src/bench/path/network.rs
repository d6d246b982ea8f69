//! A sending host and a receiving one, and the row of nodes between them.

use std::{
    fmt, thread,
    time::{Duration, Instant},
};

use orbway_dataplane::baseline::Sink;
use orbway_kernel::{Interface, Namespace, Netlink, PacketSocket, queue_by_cpu};
use orbway_node::Result;
use serde::Serialize;

use super::nodes::{self, Daemons, Settings, Site};
use crate::{
    bench::{tasks::Tasks, veth},
    output::word,
};

/// A packet is lost when nothing has arrived for this long.
pub const LOSS_TIMEOUT: Duration = Duration::from_millis(200);

/// What is between the hosts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Subject {
    /// One veth pair, which shows what the hosts cost.
    Direct,
    Kernel,
    Orbway,
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&word(self))
    }
}

/// One core's share of the hosts.
pub struct Lane {
    pub cpu: usize,
    /// What it sends in one go reaches the first node as one batch, once the sender sleeps.
    pub batches: PacketSocket,
    /// Hears the packets that the sink passes on this core.
    pub bell: PacketSocket,
}

struct Link {
    west: Interface,
    east: Interface,
}

pub struct Network {
    pub subject: Subject,
    pub lanes: Vec<Lane>,
    /// What it sends reaches the first node at once.
    pub singles: PacketSocket,
    pub sink: Sink,
    daemons: Option<Daemons>,
    /// Link `n` leads from namespace `n` to the next.
    links: Vec<Link>,
    /// The sender's, the nodes', the receiver's.
    namespaces: Vec<Namespace>,
}

impl Network {
    /// Builds one that each of `cpus` can drive.
    pub fn build(subject: Subject, settings: Settings, cpus: &[usize]) -> Result<Self> {
        let count = if subject == Subject::Direct { 0 } else { nodes::COUNT };
        let namespaces: Vec<_> =
            (0..count + 2).map(|_| veth::namespace()).collect::<Result<_>>()?;
        // A veth picks its queue by the CPU's number.
        let queues = cpus.last().map_or(1, |last| last + 1);
        let mut links = Vec::new();
        for pair in namespaces.windows(2) {
            let (west, east) = veth::connect(&pair[0], &pair[1], queues)?;
            if queues > 1 {
                pair[0].run(|| queue_by_cpu(&west.name, cpus))?;
            }
            links.push(Link { west, east });
        }

        let receiver = &namespaces[count + 1];
        let last = &links[count].east;
        let sink = Sink::new()?;
        receiver.run(|| sink.program.attach(&Netlink::open()?, last))?;
        let sender = &namespaces[0];
        let first = &links[0].west;
        let mut lanes = Vec::new();
        for (&cpu, batches) in cpus.iter().zip(sender.run(|| veth::feed(sender, first, cpus))?) {
            let bell = receiver.run(|| PacketSocket::listener_on_cpu(last.index, cpu))?;
            lanes.push(Lane { cpu, batches, bell });
        }
        let singles = sender.run(|| PacketSocket::sender(first.index))?;

        let site = |node: usize| Site {
            namespace: &namespaces[node + 1],
            west: &links[node].east,
            east: &links[node + 1].west,
        };
        let sites: Vec<_> = (0..count).map(site).collect();
        let mut daemons = None;
        match subject {
            Subject::Direct => {}
            Subject::Kernel => nodes::route_by_kernel(&sites)?,
            Subject::Orbway => daemons = Some(Daemons::start(&sites, settings)?),
        }
        Ok(Self { subject, lanes, singles, sink, daemons, links, namespaces })
    }

    pub fn daemons(&self) -> Tasks {
        self.daemons.as_ref().map(Daemons::tasks).unwrap_or_default()
    }

    /// How many packets have reached the receiving host.
    pub fn delivered(&self) -> u64 {
        self.lanes.iter().map(|lane| self.sink.delivered(lane.cpu)).sum()
    }

    /// Waits until [`Self::delivered`] is `expected`, or has stopped rising, and returns it.
    pub fn drain(&self, expected: u64) -> u64 {
        let mut delivered = self.delivered();
        let mut last_arrival = Instant::now();
        while delivered < expected && last_arrival.elapsed() < LOSS_TIMEOUT {
            thread::sleep(Duration::from_micros(200));
            if self.delivered() > delivered {
                delivered = self.delivered();
                last_arrival = Instant::now();
            }
        }
        delivered
    }

    /// The octets that the middle node has received from the west, which for Orbway is all that one
    /// satellite has sent to the next.
    pub fn link_octets(&self) -> Result<u64> {
        let link = (self.links.len() - 1) / 2;
        Ok(veth::received(&self.namespaces[link + 1], &self.links[link].east)?.bytes)
    }
}
