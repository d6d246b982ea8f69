//! Numbered datagrams from one host, and the account that each receiver keeps of them.

use std::{
    collections::BTreeMap,
    io::ErrorKind,
    net::{IpAddr, SocketAddr, UdpSocket},
};

use nix::sys::socket::{
    setsockopt,
    sockopt::{RcvBufForce, UdpGsoSegment},
};
use orbway_wire::ip::Family;

use crate::rig::{group, lab::Lab, packet::host, stream::socket};

/// A host, and the gateway that it is behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Site {
    pub host: &'static str,
    pub gateway: &'static str,
    pub subnet: u8,
}

impl Site {
    pub fn address(self, family: Family) -> IpAddr {
        host(family, self.subnet, 2)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Size {
    /// 46 octets of IPv4.
    Small,
    /// 576 octets of IPv4.
    Medium,
    /// 1,500 octets of either IP version.
    Full,
}

/// The order in which a flow's datagrams must arrive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    AsSent,
    Any,
}

/// A datagram's number, then octets that depend on it.
fn payload(number: u64, length: usize) -> Vec<u8> {
    let filler = (number..).map(|octet| octet as u8);
    number.to_be_bytes().into_iter().chain(filler).take(length).collect()
}

struct Receiver {
    name: String,
    site: Site,
    socket: UdpSocket,
    /// The length of each datagram that has not arrived, by its number.
    missing: BTreeMap<u64, usize>,
    /// The number from which all must arrive. `None` during an outage.
    first_due: Option<u64>,
    latest: Option<u64>,
}

impl Receiver {
    fn new(flow: &str, site: Site, socket: UdpSocket) -> Self {
        setsockopt(&socket, RcvBufForce, &(16 << 20)).unwrap();
        let name = format!("{flow}, at {}", site.host);
        Self { name, site, socket, missing: BTreeMap::new(), first_due: Some(0), latest: None }
    }

    fn due(&self) -> Vec<u64> {
        let Some(first) = self.first_due else { return Vec::new() };
        self.missing.range(first..).map(|(&number, _)| number).collect()
    }

    /// Waits for what is due, and then reads whatever else has come.
    fn receive(&mut self, order: Order) {
        let mut buffer = [0; 2048];
        loop {
            let due = self.due();
            self.socket.set_nonblocking(due.is_empty()).unwrap();
            match self.socket.recv(&mut buffer) {
                Ok(length) => self.check(&buffer[..length], order),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock && due.is_empty() => return,
                Err(error) => panic!("{}: lost {due:?}: {error}", self.name),
            }
        }
    }

    fn check(&mut self, datagram: &[u8], order: Order) {
        let name = &self.name;
        let number = u64::from_be_bytes(*datagram.first_chunk().unwrap());
        let Some(length) = self.missing.remove(&number) else {
            panic!("{name}: {number} came twice")
        };
        assert_eq!(datagram, payload(number, length), "{name}: {number} is damaged");
        if let (Order::AsSent, Some(latest)) = (order, self.latest) {
            assert!(number > latest, "{name}: {number} came after {latest}");
        }
        self.latest = Some(number);
    }
}

pub struct Flow {
    pub source: Site,
    /// How many datagrams it has sent.
    pub sent: u64,
    socket: UdpSocket,
    to: SocketAddr,
    receivers: Vec<Receiver>,
}

impl Flow {
    pub fn unicast(lab: &Lab, source: Site, destination: Site, family: Family) -> Self {
        let receiver = socket(lab, destination.host, (destination.address(family), 0));
        let to = receiver.local_addr().unwrap();
        let name = format!("{} to {}", source.host, to.ip());
        Self {
            source,
            sent: 0,
            socket: socket(lab, source.host, (source.address(family), 0)),
            to,
            receivers: vec![Receiver::new(&name, destination, receiver)],
        }
    }

    /// A flow to `group`, which `members` join.
    pub fn multicast(lab: &Lab, source: Site, group: IpAddr, members: &[Site]) -> Self {
        let to = SocketAddr::new(group, group::port(group));
        let name = format!("{} to {group}", source.host);
        let join = |&site: &Site| {
            Receiver::new(&name, site, group::member(lab, (site.host, "eth0"), group, None))
        };
        Self {
            source,
            sent: 0,
            socket: group::sender(lab, source.host, source.address(Family::of(group))),
            to,
            receivers: members.iter().map(join).collect(),
        }
    }

    fn next_payload(&mut self, size: Size) -> Vec<u8> {
        let length = match size {
            Size::Small => 18,
            Size::Medium => 548,
            Size::Full if self.to.is_ipv4() => 1472,
            Size::Full => 1452,
        };
        let number = self.sent;
        self.sent += 1;
        for receiver in &mut self.receivers {
            receiver.missing.insert(number, length);
        }
        payload(number, length)
    }

    pub fn send(&mut self, size: Size) {
        let payload = self.next_payload(size);
        self.socket.send_to(&payload, self.to).unwrap();
    }

    /// Sends datagrams that reach the gateway in one batch. Sent singly, each would cross all the
    /// veths before the next had left.
    pub fn send_batch(&mut self, size: Size, count: usize) {
        let payloads: Vec<Vec<u8>> = (0..count).map(|_| self.next_payload(size)).collect();
        setsockopt(&self.socket, UdpGsoSegment, &(payloads[0].len() as i32)).unwrap();
        let sent = self.socket.send_to(&payloads.concat(), self.to);
        setsockopt(&self.socket, UdpGsoSegment, &0).unwrap();
        match sent {
            Ok(_) => {}
            // Older kernels segment only where checksums are offloaded, which a lab turns off.
            Err(error) if error.raw_os_error() == Some(nix::libc::EIO) => {
                for payload in payloads {
                    self.socket.send_to(&payload, self.to).unwrap();
                }
            }
            Err(error) => panic!("cannot send to {}: {error}", self.to),
        }
    }

    /// Every receiver must get what was sent, whole and once.
    pub fn receive(&mut self, order: Order) {
        for receiver in &mut self.receivers {
            receiver.receive(order);
        }
    }

    /// From now on, datagrams that cross `gateway` may be lost.
    pub fn begin_outage(&mut self, gateway: &str) {
        for receiver in &mut self.receivers {
            if [self.source.gateway, receiver.site.gateway].contains(&gateway) {
                receiver.first_due = None;
            }
        }
    }

    pub fn end_outage(&mut self) {
        for receiver in &mut self.receivers {
            receiver.first_due.get_or_insert(self.sent);
        }
    }
}
