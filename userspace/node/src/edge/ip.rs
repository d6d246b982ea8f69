//! The IP service where packets span and share frames.

use std::{
    collections::{BTreeSet, HashMap},
    time::Instant,
};

use orbway_dataplane::SlowSocket;
use orbway_link::aos::{Kind, Receiver, packet};
use orbway_wire::{
    ethernet::Ethernet,
    frame::{Channel, Headers, Mode},
    ip::{Header, Ipv4, Ipv6},
};
use zerocopy::IntoBytes;

use super::outlet::{Outlet, Shape};
use crate::control::{Sent, ServiceStatus};

pub struct Ip {
    shape: Shape,
    /// By XDP's flow number, of which there are as many as the node has paths.
    outlets: HashMap<u16, Outlet>,
    /// Those that may have a frame partly full.
    waiting: BTreeSet<u16>,
    receiver: Receiver,
    sent: Sent,
}

impl Ip {
    pub fn new(shape: Shape) -> Self {
        Self {
            shape,
            outlets: Default::default(),
            waiting: Default::default(),
            receiver: Receiver::new(Kind::Ip, shape.field_len),
            sent: Default::default(),
        }
    }

    /// Takes a packet as XDP has wrapped it: alone in a frame that may be too long.
    pub fn pack(&mut self, headers: &Headers, field: &[u8], socket: &mut SlowSocket, now: Instant) {
        let ([_, _, packet @ ..], new) = (field, &headers.control.forwarding) else { return };
        let outlet = self
            .outlets
            .entry(new.flow.get())
            .or_insert_with(|| Outlet::new(Kind::Ip, *headers, self.shape));
        let (old, frames) = (outlet.headers.control.forwarding, outlet.frames);
        // The number has gone to another path.
        let (old_port, new_port) =
            (outlet.headers.ethernet.destination, headers.ethernet.destination);
        let is_rerouted = new.mode() == Mode::Label && old_port != new_port;
        if (old.mode(), old.selector) != (new.mode(), new.selector) || is_rerouted {
            outlet.flush(socket, now);
        }
        outlet.headers = *headers;
        if outlet.due.is_some() {
            outlet.headers.control.forwarding.raise_class(old.class());
        }
        outlet.fill(socket, now, |sender, emit| sender.push(packet, emit));
        // A class is not passed on from frame to frame.
        if outlet.frames != frames {
            outlet.headers = *headers;
        }
        self.sent.octets_sent += packet.len() as u64;
        self.waiting.insert(new.flow.get());
    }

    /// Takes a frame that has ended here, and gives its packets back to XDP to be routed.
    pub fn unpack(&mut self, headers: &Headers, field: &[u8], socket: &mut SlowSocket) {
        self.receiver.take(&headers.control.forwarding, field, &mut |packet| {
            let (ether_type, packet) = match packet::ip_within(packet) {
                Some((Ipv4::IPE, packet)) => (Ipv4::ETHER_TYPE, packet),
                Some((Ipv6::IPE, packet)) => (Ipv6::ETHER_TYPE, packet),
                _ => return self.sent.undelivered += 1,
            };
            socket.send([
                Ethernet { ether_type: ether_type.into(), ..headers.ethernet }.as_bytes(),
                packet,
            ]);
        });
    }

    /// Sends the frames that have waited long enough. Returns when the next will have.
    pub fn flush(&mut self, socket: &mut SlowSocket, now: Instant) -> Option<Instant> {
        let mut next = None;
        self.waiting.retain(|flow| {
            let Some(outlet) = self.outlets.get_mut(flow) else { return false };
            if outlet.due.is_some_and(|due| due <= now) {
                outlet.flush(socket, now);
            }
            next = orbway_link::earliest([next, outlet.due]);
            outlet.due.is_some()
        });
        next
    }

    pub fn report(&self) -> ServiceStatus {
        let frames_sent = self.outlets.values().map(|outlet| outlet.frames).sum();
        ServiceStatus {
            channel: Channel::IP.index() as u8,
            kind: Kind::Ip,
            client: None,
            sent: Sent { frames_sent, ..self.sent },
            received: self.receiver.counts.clone(),
        }
    }
}
