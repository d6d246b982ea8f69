//! The programs of `xdp/space`, for the lab's channel emulator.

use std::{
    io::IoSlice,
    net::{Ipv4Addr, UdpSocket},
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
    sync::{
        LazyLock,
        atomic::{Ordering, fence},
    },
};

use aya::{
    include_bytes_aligned,
    maps::{MapData, RingBuf},
};
use ipnet::Ipv4Net;
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use orbway_kernel::{Context, IfIndex, Netlink, VethEnd, XdpMode};
use orbway_wire::{
    Mac,
    shared::{Shared, Word},
    space::{ENVELOPE, Emulator, MAX_FRAME, Tag},
};
use zerocopy::FromBytes;

use crate::{
    Result,
    mapped::Mapped,
    object::{self, Object},
    sys,
};

static SPACE: LazyLock<&[u8]> =
    LazyLock::new(|| include_bytes_aligned!("../../../xdp/objects/space.o"));

/// The lowest interface index that a jack can have. Those below are the emulator's own.
pub const FIRST_JACK: IfIndex = IfIndex(16);

/// The two ends of the link by which frames come back.
const RELEASE: [Ipv4Addr; 2] = [Ipv4Addr::new(198, 18, 0, 1), Ipv4Addr::new(198, 18, 0, 2)];

/// Sends frames back, each behind a [`Tag`] that names its jack.
///
/// They go as the segments of one UDP datagram. The kernel then queues them all before it runs any
/// program, so they pass the nodes in batches. From a packet socket each would go through alone.
pub struct Releaser(UdpSocket);

impl Releaser {
    /// Returns how many could not be sent.
    pub fn send(&self, frames: &[Vec<u8>]) -> usize {
        const MAX_SEGMENTS: usize = 64;
        const MAX_OCTETS: usize = 65_000;
        let runs = frames.chunk_by(|a, b| a.len() == b.len());
        let fails = |segments: &&[Vec<u8>]| {
            let parts: Vec<IoSlice> = segments.iter().map(|frame| IoSlice::new(frame)).collect();
            let length = [ControlMessage::UdpGsoSegments(&(segments[0].len() as u16))];
            sendmsg::<()>(self.0.as_raw_fd(), &parts, &length, MsgFlags::empty(), None).is_err()
        };
        runs.flat_map(|run| run.chunks((MAX_OCTETS / run[0].len()).clamp(1, MAX_SEGMENTS)))
            .filter(fails)
            .map(<[_]>::len)
            .sum()
    }
}

/// The loaded programs.
pub struct Space {
    object: Object,
    patches: Mapped<[Shared<u64>; 1]>,
    state: Mapped<Emulator>,
    held: RingBuf<MapData>,
}

/// The id of the program that every jack runs.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub struct JackProgram(u32);

impl JackProgram {
    /// A handle to attach it by.
    pub fn open(self) -> Result<OwnedFd> {
        Ok(sys::program_by_id(self.0).to("find the emulator's program")?)
    }
}

impl Space {
    /// Loads them for so many jacks, in the calling thread's namespace.
    pub fn new(jacks: usize) -> Result<Self> {
        let mut loader = object::loader();
        loader.map_max_entries("patches", FIRST_JACK.0 + jacks as u32);
        let mut object = Object::load(loader, &SPACE, &[])?;
        // Sent straight from each jack, frames would make the node's port fill a pool of pages.
        let netlink = Netlink::open()?;
        let end = |name| VethEnd::new(name, (ENVELOPE + size_of::<Tag>() + MAX_FRAME) as u32);
        netlink.add_veth(end("release"), end("released"))?;
        let near = netlink.interface("release")?;
        let far = netlink.interface("released")?;
        let program = object.program_named("space_release")?;
        netlink.set_xdp(&far, XdpMode::Native, Some(program.as_fd()))?;
        [&near, &far].into_iter().try_for_each(|end| netlink.set_up(end.index, true))?;
        netlink.add_address(near.index, Ipv4Net::new_assert(RELEASE[0], 30).into())?;
        netlink.add_neighbour(near.index, RELEASE[1].into(), Mac([2, 0, 0, 0, 0, 1]))?;
        // Loaded now, so that a kernel that refuses it fails the start.
        object.xdp("space_jack")?;
        Ok(Self {
            patches: Mapped::new(&object.data("patches")?)?,
            state: Mapped::new(&object.data("emulator")?)?,
            held: object.ring("held")?,
            object,
        })
    }

    /// The program for the jacks.
    pub fn jack_program(&mut self) -> Result<JackProgram> {
        Ok(JackProgram(self.object.xdp("space_jack")?.info()?.id()))
    }

    /// Sends the frames of `from` straight on by `to`, or with `None` to the emulator.
    pub fn patch(&self, from: IfIndex, to: Option<IfIndex>) {
        if let Some([patch]) = self.patches.all().get(from.0 as usize) {
            patch.write(to.map_or(0, |to| to.0.into()));
        }
    }

    /// Hands over the oldest frame for the emulator. False if there is none.
    pub fn take(&mut self, hold: impl FnOnce(Tag, &[u8])) -> bool {
        let Some(record) = self.held.next() else { return false };
        if let Ok((tag, room)) = Tag::read_from_prefix(&record) {
            hold(tag, room.get(..tag.length.get() as usize).unwrap_or_default());
        }
        true
    }

    /// The way to send frames back, in the calling thread's namespace.
    pub fn releaser(&self) -> Result<Releaser> {
        let socket = UdpSocket::bind((RELEASE[0], 0))
            .and_then(|socket| socket.connect((RELEASE[1], 9)).map(|()| socket));
        Ok(Releaser(socket.to("open the emulator's socket")?))
    }

    /// Says whether the next frame is to make [`Self::bell`] readable.
    pub fn set_asleep(&self, is_asleep: bool) {
        self.state.is_asleep.write(is_asleep.into());
        fence(Ordering::SeqCst);
    }

    /// A descriptor to wait for frames on.
    pub fn bell(&self) -> Result<OwnedFd> {
        // SAFETY: the ring keeps its descriptor open.
        let ring = unsafe { BorrowedFd::borrow_raw(self.held.as_raw_fd()) };
        Ok(ring.try_clone_to_owned().to("duplicate a ring's descriptor")?)
    }

    /// How many frames came faster than the emulator took them.
    pub fn overflows(&self) -> u64 {
        self.state.overflows.read()
    }
}
