//! The sockets of the daemon's slow path: AF_XDP brings it frames and packets, and a [`Bundler`]
//! takes them back.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
    thread,
    time::Duration,
};

use aya::maps::{MapData, XskMap};
use orbway_kernel::{Bundler, Context, IfIndex};
use xdp::{
    FillRing, RingConfigBuilder, Rings, RxRing, Umem,
    slab::{HeapSlab, Slab},
    socket::{SocketError, XdpSocket, XdpSocketBuilder},
    umem::UmemCfgBuilder,
};

use crate::{Dataplane, Error, Result};

/// How many packets can wait to be received. Each takes a page.
const RING: u32 = 2048;
/// How many are taken from it at once.
const BATCH: usize = 256;

/// The sockets and their memory.
pub struct SlowSocket {
    rx: RxRing,
    fill: FillRing,
    received: HeapSlab,
    bundler: Bundler,
    socket: XdpSocket,
    /// Last, so that it outlives all that points into it.
    memory: Umem,
}

// SAFETY: its pointers are all into mappings that it owns, and that belong to no thread.
unsafe impl Send for SlowSocket {}

fn refused(error: impl std::fmt::Display) -> Error {
    Error::Bpf(format!("cannot open an AF_XDP socket: {error}"))
}

impl SlowSocket {
    fn open(interface: IfIndex) -> Result<Option<Self>> {
        let pages = UmemCfgBuilder { frame_count: RING, ..Default::default() };
        let memory = Umem::map(pages.build().map_err(refused)?).to("map memory for AF_XDP")?;
        let sizes = RingConfigBuilder {
            rx_count: RING,
            tx_count: 0,
            fill_count: RING,
            completion_count: 1,
        };
        let mut builder = XdpSocketBuilder::new().map_err(refused)?;
        let (rings, flags) =
            builder.build_rings(&memory, sizes.build().map_err(refused)?).map_err(refused)?;
        let socket = match builder.bind(xdp::nic::NicIndex(interface.0), 0, flags) {
            Err(SocketError::Bind(error)) if error.kind() == io::ErrorKind::ResourceBusy => {
                return Ok(None);
            }
            bound => bound.map_err(refused)?,
        };
        let Rings { fill_ring: fill, rx_ring: Some(rx), .. } = rings else {
            return Err(refused("it has no ring"));
        };
        let received = HeapSlab::with_capacity(BATCH);
        let bundler = Bundler::open(interface)?;
        let mut socket = Self { rx, fill, received, bundler, socket, memory };
        socket.refill(RING as usize);
        Ok(Some(socket))
    }

    fn refill(&mut self, count: usize) {
        // SAFETY: the memory outlives the ring.
        unsafe { self.fill.enqueue(&mut self.memory, count) };
    }

    /// Gives `take` some of the packets that have arrived.
    pub fn receive(&mut self, mut take: impl FnMut(&[u8], &mut Self)) {
        // SAFETY: the packets are given back below, while the memory lives.
        let count = unsafe { self.rx.recv(&self.memory, &mut self.received) };
        while let Some(packet) = self.received.pop_back() {
            take(&packet, self);
            self.memory.free_packet(packet);
        }
        self.refill(count);
    }

    /// Adds a packet, given in two parts, to those that [`Self::flush`] sends.
    pub fn send(&mut self, parts: [&[u8]; 2]) {
        self.bundler.push(parts);
    }

    /// Sends what waits.
    pub fn flush(&mut self) {
        self.bundler.flush();
    }

    /// How many packets found no room, on their way in or out.
    pub fn overflowed(&self) -> u64 {
        self.bundler.refused
            + self.socket.statistics().map_or(0, |counts| counts.rx_dropped + counts.rx_ring_full)
    }
}

impl AsFd for SlowSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the socket is open while `self` lives.
        unsafe { BorrowedFd::borrow_raw(self.socket.raw_fd()) }
    }
}

impl Dataplane {
    /// The slow path's socket, if the node has one. There can be only one.
    pub fn slow_socket(&mut self) -> Result<Option<SlowSocket>> {
        let Some(pair) = &self.wiring.slow_path else { return Ok(None) };
        // The kernel takes a moment to release the socket of a daemon that has just ended.
        for _ in 0..1000 {
            if let Some(socket) = SlowSocket::open(pair.inner.index)? {
                let mut sockets: XskMap<&mut MapData> =
                    self.object.borrow("sockets")?.try_into()?;
                sockets.set(0, socket.as_fd(), 0)?;
                return Ok(Some(socket));
            }
            thread::sleep(Duration::from_millis(10));
        }
        Err(refused(format!("another is bound to {}", pair.inner.name)))
    }
}
