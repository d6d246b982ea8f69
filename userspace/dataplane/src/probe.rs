//! Running the loaded programs on packets that are never sent.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use aya::programs::{TestRun as _, TestRunOptions};
use orbway_packet::{Addresses, IpPacket};
use orbway_wire::{
    DropReason, Label, Mac, NodeId, PassReason, Port,
    counters::Bank,
    ethernet::Ethernet,
    frame::{Headers, Mode},
};
use zerocopy::{FromBytes, IntoBytes};

use crate::{Dataplane, Error, Result, object::Program};

/// What a program tells the kernel to do with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Drop it.
    Drop,
    /// Give it to the network stack.
    Pass,
    /// Send it.
    Redirect,
    /// Anything else, which our programs never mean.
    Aborted,
}

/// What a program made of a packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TestRun {
    /// Its verdict.
    pub verdict: Verdict,
    /// The packet afterwards.
    pub packet: Vec<u8>,
}

/// What becomes of a packet to some address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It goes to this gateway as a datagram.
    Datagram(NodeId),
    /// It enters a label path with this label.
    Label(Label),
    /// It enters a multicast session.
    Multicast,
    /// It goes to this station on the ground.
    Ground(Mac),
    /// The kernel gets it.
    Passed(PassReason),
    /// It is dropped.
    Dropped(DropReason),
}

impl Dataplane {
    /// Runs the program of `port` as if `packet` had arrived there. Nothing is sent, but the
    /// packet is counted like any other.
    pub fn test_run(&mut self, port: Port, packet: &[u8]) -> Result<TestRun> {
        self.run(port, packet, 0)
    }

    /// The first `metadata` octets of `input` come before the packet.
    fn run(&mut self, port: Port, input: &[u8], metadata: usize) -> Result<TestRun> {
        let wired = self.wiring.ports.get(&port);
        let wired = wired.ok_or_else(|| Error::Bpf(format!("there is no port {port} to test")))?;
        // `struct xdp_md`: data, data_end, data_meta, ingress_ifindex, and two that stay zero.
        let context = [metadata as u32, input.len() as u32, 0, wired.interface.index.0, 0, 0];
        let mut packet = vec![0; 4096];
        let result = self.object.xdp(Program::serving(wired.kind, &self.spec).name())?.test_run(
            TestRunOptions {
                data_in: Some(input),
                data_out: Some(&mut packet),
                ctx_in: Some(context.as_bytes()),
                ..TestRunOptions::new()
            },
        )?;
        packet.truncate(result.data_size_out as usize);
        let verdict = match result.return_value {
            1 => Verdict::Drop,
            2 => Verdict::Pass,
            4 => Verdict::Redirect,
            _ => Verdict::Aborted,
        };
        Ok(TestRun { verdict, packet })
    }

    /// Asks a gateway's program what it does with a packet to each of `addresses`.
    /// No counter that anyone reads changes.
    pub fn probe(&mut self, addresses: &[IpAddr]) -> Result<Vec<Fate>> {
        const METADATA: usize = 4;
        let mut before = self.bank_counts(Bank::Probe)?.remove(&Port::HOST).unwrap_or_default();
        let mut fates = Vec::with_capacity(addresses.len());
        for &address in addresses {
            let mut input = vec![0; METADATA];
            input.extend(test_packet(address));
            let run = self.run(Port::HOST, &input, METADATA)?;
            // The metadata moves with the packet's start.
            let packet = run.packet.get(METADATA..).unwrap_or_default();
            let fate = if run.verdict == Verdict::Redirect {
                self.fate_of_sent(packet)
            } else {
                let after = self.bank_counts(Bank::Probe)?.remove(&Port::HOST).unwrap_or_default();
                let passed =
                    after.passed.iter().find(|&(why, n)| before.passed.get(why) != Some(n));
                let dropped =
                    after.dropped.iter().find(|&(why, n)| before.dropped.get(why) != Some(n));
                let fate = passed.map(|(&why, _)| Fate::Passed(why));
                let fate = fate.or(dropped.map(|(&why, _)| Fate::Dropped(why)));
                before = after;
                fate
            };
            fates.push(fate.ok_or_else(|| Error::Bpf(format!("no verdict for {address}")))?);
        }
        Ok(fates)
    }

    fn fate_of_sent(&self, packet: &[u8]) -> Option<Fate> {
        let (ethernet, _) = Ethernet::ref_from_prefix(packet).ok()?;
        if ethernet.ether_type != self.spec.ether_type {
            return Some(Fate::Ground(ethernet.destination));
        }
        let forwarding = Headers::ref_from_prefix(packet).ok()?.0.control.forwarding;
        match forwarding.mode() {
            Mode::Label => Some(Fate::Label(Label(forwarding.selector.get()))),
            Mode::Datagram => Some(Fate::Datagram(NodeId(forwarding.selector.get()))),
            Mode::Multicast => Some(Fate::Multicast),
            Mode::Link => None,
        }
    }
}

/// Appends an empty UDP datagram from a documentation address to the discard port.
fn test_packet(destination: IpAddr) -> Vec<u8> {
    let addresses = match destination {
        IpAddr::V4(destination) => {
            Addresses::V4 { source: Ipv4Addr::new(192, 0, 2, 1), destination }
        }
        IpAddr::V6(destination) => {
            Addresses::V6 { source: Ipv6Addr::new(0x2001, 0xDB8, 0, 0, 0, 0, 0, 1), destination }
        }
    };
    // An empty payload is never too long.
    IpPacket::udp(addresses, 9, 9, &[])
        .to_frame(Mac([2, 0, 0, 0, 0, 1]), Mac([2, 0, 0, 0, 0, 2]))
        .unwrap_or_default()
}
