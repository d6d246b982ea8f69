//! One packet's passage through this node, and the counting of its fate.

use core::num::NonZeroU16;

use aya_ebpf::bindings::{
    xdp_action::{XDP_ABORTED, XDP_DROP, XDP_PASS, XDP_REDIRECT},
    xdp_md,
};
use orbway_wire::{
    DropReason, PassReason, PathSlot, Port, SessionId,
    counters::{Bank, Counters, Links, PortCounters},
    entry::Replication,
    tables::{Device, Tables, interface_slot},
};

use crate::{
    maps::{self, DEVICES, LINKS, PATHS, TABLES, setting},
    packet::{Packet, index_of, opaque},
    trace,
};

/// Why a packet goes no further in XDP: a kind, and in the low octet a reason or a verdict.
///
/// An enum would leave a register unset for its variants that hold nothing, which the compiler
/// feels free to copy and the verifier does not.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stop(NonZeroU16);

impl Stop {
    const DROP: u8 = 1;
    const PASS: u8 = 2;
    const CONCLUDED: u8 = 3;
    /// It was for this program, and has done its job.
    pub const CONSUMED: Self = Self::concluded(XDP_DROP);

    #[inline(always)]
    const fn new(kind: u8, value: u8) -> Self {
        match NonZeroU16::new(u16::from_be_bytes([kind, value])) {
            Some(bits) => Self(bits),
            None => Self(NonZeroU16::MAX),
        }
    }

    /// Another function has counted its fate, and gave this verdict.
    #[inline(always)]
    pub const fn concluded(verdict: u32) -> Self {
        Self::new(Self::CONCLUDED, verdict as u8)
    }

    #[inline(always)]
    fn kind(self) -> u8 {
        (self.0.get() >> 8) as u8
    }

    #[inline(always)]
    fn value(self) -> u8 {
        self.0.get() as u8
    }

    /// Whether the packet is for the kernel.
    #[inline(always)]
    pub fn is_pass(self) -> bool {
        self.kind() == Self::PASS
    }
}

impl From<DropReason> for Stop {
    #[inline(always)]
    fn from(reason: DropReason) -> Self {
        Self::new(Self::DROP, reason as u8)
    }
}

impl From<PassReason> for Stop {
    #[inline(always)]
    fn from(reason: PassReason) -> Self {
        Self::new(Self::PASS, reason as u8)
    }
}

/// `Ok` once the packet has been redirected.
pub type Outcome = Result<(), Stop>;

pub struct Hop {
    pub packet: Packet,
    /// The port that the packet came by. Once it is a copy, or a queue has refused it, the one
    /// that it was to leave by.
    pub port: Port,
    pub tables: &'static Tables,
    pub links: &'static Links,
    counters: &'static mut Counters,
    pub bank: Bank,
    /// Whether the packet has come round the loop.
    pub is_in_loop: bool,
    /// The port that a unicast packet or frame was sent by, once it has been. Else the host's.
    pub sent_by: Port,
}

impl Hop {
    #[inline(always)]
    pub fn new(packet: Packet, ifindex: u32, bank: Bank) -> Option<Self> {
        Self::at(packet, bank, |tables| port_of(tables, ifindex))
    }

    #[inline(always)]
    pub fn at(packet: Packet, bank: Bank, port: impl FnOnce(&Tables) -> Port) -> Option<Self> {
        let tables = TABLES.get(0)?;
        Some(Self {
            packet,
            port: port(tables),
            tables,
            links: LINKS.get(bank as u32)?,
            counters: maps::counters(bank)?,
            bank,
            is_in_loop: false,
            sent_by: Port::HOST,
        })
    }

    /// Goes on with a packet that came by `port`, and gives the verdict on what `work` makes of it.
    #[inline(always)]
    pub fn resume(
        context: *mut xdp_md,
        bank: Bank,
        port: Port,
        work: impl FnOnce(&mut Self) -> Outcome,
    ) -> u32 {
        let Some(mut hop) = Self::at(Packet::from_raw(context), bank, |_| port) else {
            return XDP_ABORTED;
        };
        let outcome = work(&mut hop);
        hop.redirected(outcome)
    }

    #[inline(always)]
    pub fn count_received(&mut self) {
        self.counters[index_of(self.port)].received.count(self.packet.len());
    }

    #[inline(always)]
    pub fn count_control_received(&mut self) {
        self.counters[index_of(self.port)].control_received.count(self.packet.len());
    }

    #[inline(always)]
    pub fn count_control_sent(&mut self, port: Port) {
        self.counters[index_of(port)].control_sent.count(self.packet.len());
    }

    /// The verdict for `outcome`, where success is a redirect.
    #[inline(always)]
    pub fn redirected(&mut self, outcome: Outcome) -> u32 {
        self.conclude(outcome, XDP_REDIRECT)
    }

    /// The verdict for `outcome`, which is `success` if all went well.
    #[inline(always)]
    pub fn conclude(&mut self, outcome: Outcome, success: u32) -> u32 {
        match outcome {
            Ok(()) => success,
            Err(stop) => self.count_stop(stop),
        }
    }

    /// Counts why the packet goes no further, and returns the verdict that says so.
    #[inline(always)]
    pub fn count_stop(&mut self, stop: Stop) -> u32 {
        let (counters, reason) = (&mut self.counters[index_of(self.port)], stop.value());
        match stop.kind() {
            Stop::DROP => {
                increment(&mut counters.dropped, reason.into());
                trace::dropped(self.port, reason);
                XDP_DROP
            }
            Stop::PASS => {
                increment(&mut counters.passed, reason.into());
                trace::passed(self.port, reason);
                XDP_PASS
            }
            _ => stop.value().into(),
        }
    }

    #[inline(always)]
    pub fn count_dropped(&mut self, reason: DropReason) {
        self.count_stop(reason.into());
    }

    #[inline(always)]
    pub fn count_marked(&mut self, port: Port) {
        increment(&mut self.counters[index_of(port)].passed, PortCounters::MARKED);
    }

    #[inline(always)]
    pub fn count_sent(&mut self, port: Port) {
        self.counters[index_of(port)].sent.count(self.packet.len());
        trace::sent(&self.packet, port);
    }

    /// This node's entry for a multicast session.
    #[inline(always)]
    pub fn session(&self, id: SessionId) -> Result<Replication, DropReason> {
        self.tables.sessions[opaque(id.0.into()) % (1 << 16)]
            .get()
            .ok_or(DropReason::UnknownSession)
    }

    /// The device that sends the packet by `port`.
    #[inline(always)]
    pub fn output(&self, port: Port) -> Device {
        if self.is_in_loop { Device::FromLoop(port) } else { Device::Output(port) }
    }

    /// Whether the packet will really be sent, and is no test packet.
    #[inline(always)]
    pub fn is_live(&self) -> bool {
        self.bank == Bank::Live
    }

    #[inline(always)]
    fn slot(&self, path: PathSlot) -> PathSlot {
        if self.is_live() { path } else { PathSlot::SCRATCH }
    }

    #[inline(always)]
    pub fn count_path(&self, path: PathSlot, len: usize) {
        maps::count_path(self.slot(path), len);
    }

    /// Takes the next sequence number of a flow that starts here.
    #[inline(always)]
    pub fn next_in_flow(&self, path: PathSlot) -> u32 {
        PATHS.get(self.slot(path).0.into()).map_or(0, |path| path.sequence.take_number())
    }
}

#[inline(always)]
pub fn port_of(tables: &Tables, ifindex: u32) -> Port {
    tables.interfaces[interface_slot(ifindex, setting!(interface_multiplier))].get()
}

/// Sends the packet to `device` when the program ends.
#[inline(always)]
pub fn redirect(device: Device) -> Outcome {
    match DEVICES.redirect(device.key(), 0) {
        Ok(_) => Ok(()),
        Err(_) => Err(DropReason::PortDown.into()),
    }
}

#[inline(always)]
fn increment(counters: &mut [u64], index: usize) {
    if let Some(counter) = counters.get_mut(opaque(index)) {
        *counter = counter.wrapping_add(1);
    }
}
