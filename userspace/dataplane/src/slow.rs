//! The AF_XDP socket by which the daemon's slow path takes and gives frames and packets.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
    thread,
    time::Duration,
};

use aya::maps::{MapData, XskMap};
use orbway_kernel::Context;
use xdp::{
    CompletionRing, FillRing, RingConfigBuilder, Rings, RxRing, TxRing, Umem,
    slab::{HeapSlab, Slab},
    socket::{SocketError, XdpSocket, XdpSocketBuilder},
    umem::UmemCfgBuilder,
};

use crate::{Dataplane, Error, Result};

/// How many packets can wait to be received, and to be sent. Each takes a page.
const RINGS: [u32; 2] = [2048, 512];
/// The kernel sends this many for each system call.
const BATCH: usize = 32;

/// The socket and its memory.
pub struct SlowSocket {
    rx: RxRing,
    fill: FillRing,
    tx: TxRing,
    completion: CompletionRing,
    received: HeapSlab,
    waiting: HeapSlab,
    /// What could not be sent.
    unsent: u64,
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
    fn open(interface: u32) -> Result<Option<Self>> {
        let [rx_count, tx_count] = RINGS;
        let pages = UmemCfgBuilder { frame_count: rx_count + tx_count, ..Default::default() };
        let memory = Umem::map(pages.build().map_err(refused)?).to("map memory for AF_XDP")?;
        let sizes = RingConfigBuilder {
            rx_count,
            tx_count,
            fill_count: rx_count,
            completion_count: tx_count,
        };
        let mut builder = XdpSocketBuilder::new().map_err(refused)?;
        let (rings, flags) =
            builder.build_rings(&memory, sizes.build().map_err(refused)?).map_err(refused)?;
        let socket = match builder.bind(xdp::nic::NicIndex(interface), 0, flags) {
            Err(SocketError::Bind(error)) if error.kind() == io::ErrorKind::ResourceBusy => {
                return Ok(None);
            }
            bound => bound.map_err(refused)?,
        };
        let Rings {
            fill_ring: fill,
            rx_ring: Some(rx),
            completion_ring: completion,
            tx_ring: Some(tx),
        } = rings
        else {
            return Err(refused("it has no rings"));
        };
        let [received, waiting] = [4 * BATCH, BATCH].map(HeapSlab::with_capacity);
        let mut socket =
            Self { rx, fill, tx, completion, received, waiting, unsent: 0, socket, memory };
        socket.refill(rx_count as usize);
        Ok(Some(socket))
    }

    fn refill(&mut self, count: usize) {
        // SAFETY: the memory outlives the ring.
        unsafe { self.fill.enqueue(&mut self.memory, count) };
    }

    /// Gives `take` some of the packets that have arrived.
    pub fn receive(&mut self, mut take: impl FnMut(&[u8], &mut Self)) {
        // SAFETY: the packets are given back below, while the memory lives.
        unsafe { self.rx.recv(&self.memory, &mut self.received) };
        while let Some(packet) = self.received.pop_back() {
            take(&packet, self);
            self.memory.free_packet(packet);
            self.refill(1);
        }
    }

    /// Adds a packet, given in two parts, to those that [`Self::flush`] sends.
    pub fn send(&mut self, parts: [&[u8]; 2]) {
        if self.waiting.len() >= BATCH {
            self.flush();
        }
        // SAFETY: the packet goes to the kernel or back to the memory, which outlives both.
        let Some(mut packet) = (unsafe { self.memory.alloc() }) else { return self.unsent += 1 };
        let is_whole = parts.into_iter().all(|part| packet.append(part).is_ok());
        if let Some(left) = if is_whole { self.waiting.push_front(packet) } else { Some(packet) } {
            self.unsent += 1;
            self.memory.free_packet(left);
        }
    }

    /// Sends what waits.
    pub fn flush(&mut self) {
        if self.waiting.is_empty() {
            return;
        }
        // SAFETY: the packets are of this socket's memory.
        unsafe { self.tx.send(&mut self.waiting) };
        // The kernel says so when it stops early.
        for _ in 0..RINGS[1] {
            // SAFETY: the call has no buffer.
            let status = unsafe {
                libc::send(self.socket.raw_fd(), std::ptr::null(), 0, libc::MSG_DONTWAIT)
            };
            let again = status < 0
                && matches!(
                    io::Error::last_os_error().raw_os_error(),
                    Some(libc::EAGAIN | libc::EBUSY)
                );
            self.completion.dequeue(&mut self.memory, RINGS[1] as usize);
            if !again {
                break;
            }
        }
    }

    /// How many packets found no room, on their way in or out.
    pub fn overflowed(&self) -> u64 {
        self.unsent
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
            if let Some(socket) = SlowSocket::open(pair.inner.index.0)? {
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
