//! Live traffic that notices a single lost packet.

use std::{
    collections::BTreeSet,
    net::UdpSocket,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    thread,
};

use super::{
    WAIT_TIMEOUT, eventually,
    lab::Lab,
    packet::{FAMILIES, host},
};

/// So few are on their way at once that no queue can overflow.
const WINDOW: u64 = 8;
const MAX_ROUNDS: u64 = 5_000_000;

pub fn socket(lab: &Lab, node: &str, address: (std::net::IpAddr, u16)) -> UdpSocket {
    let socket = lab.inside(node, || UdpSocket::bind(address)).unwrap();
    socket.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    socket
}

/// The number in the next datagram.
pub fn receive(socket: &UdpSocket) -> u64 {
    let mut number = [0; 8];
    socket.recv(&mut number).unwrap_or_else(|error| panic!("a datagram was lost: {error}"));
    u64::from_be_bytes(number)
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Does `work` while datagrams flow both ways between `host-a` and `host-b`, by IPv4 and IPv6.
/// Each must arrive, once.
pub fn without_loss<T>(lab: &Lab, work: impl FnOnce() -> T) -> T {
    let pairs = FAMILIES.map(|family| {
        [("host-a", 1), ("host-b", 2)]
            .map(|(name, net)| socket(lab, name, (host(family, net, 2), 0)))
    });
    let rounds = AtomicU64::new(0);
    let is_over = AtomicBool::new(false);
    let flow = || {
        for round in (0..MAX_ROUNDS).take_while(|_| !is_over.load(Relaxed)) {
            let numbers = round * WINDOW..(round + 1) * WINDOW;
            for (from, to) in pairs.iter().flat_map(|[a, b]| [(a, b), (b, a)]) {
                for number in numbers.clone() {
                    from.send_to(&number.to_be_bytes(), to.local_addr().unwrap()).unwrap();
                }
                let received: BTreeSet<u64> = numbers.clone().map(|_| receive(to)).collect();
                assert_eq!(received, numbers.clone().collect());
            }
            rounds.fetch_add(1, Relaxed);
        }
    };
    let await_traffic = || {
        let before = rounds.load(Relaxed);
        eventually("traffic flows", &true, || rounds.load(Relaxed) > before + 1);
    };
    thread::scope(|scope| {
        let _stop = SetOnDrop(&is_over);
        scope.spawn(flow);
        await_traffic();
        let result = work();
        await_traffic();
        result
    })
}

/// As [`without_loss`], for long paths: datagrams are sent steadily, so that some are on every link.
pub fn without_loss_in_flight(lab: &Lab, work: impl FnOnce()) {
    let [a, b] = [("host-a", 1), ("host-b", 2)]
        .map(|(name, net)| socket(lab, name, (host(FAMILIES[0], net, 2), 0)));
    lab.ping("host-a", b.local_addr().unwrap().ip(), "");
    let is_over = AtomicBool::new(false);
    let flow = |from: &UdpSocket, to: &UdpSocket| {
        nix::sys::socket::setsockopt(to, nix::sys::socket::sockopt::RcvBufForce, &(64 << 20))
            .unwrap();
        let numbers = (0..20_000_u64).take_while(|_| !is_over.load(Relaxed));
        let send = |number: &u64| {
            from.send_to(&number.to_be_bytes(), to.local_addr().unwrap()).unwrap();
            thread::sleep(std::time::Duration::from_millis(1));
        };
        let sent: BTreeSet<u64> = numbers.inspect(send).collect();
        assert!(sent.len() > 1 && sent == sent.iter().map(|_| receive(to)).collect());
    };
    thread::scope(|scope| {
        let _stop = SetOnDrop(&is_over);
        scope.spawn(|| flow(&a, &b));
        scope.spawn(|| flow(&b, &a));
        work();
    });
}
