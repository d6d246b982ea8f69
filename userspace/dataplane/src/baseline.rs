//! The programs of `xdp/baselines`, for benchmarks.

use std::{net::IpAddr, os::fd::AsFd, path::Path, sync::LazyLock, time::Duration};

use aya::{
    include_bytes_aligned,
    maps::{DevMap, LpmTrie, MapData, lpm_trie::Key},
    programs::{ProgramFd, TestRun, TestRunOptions, Xdp},
};
use orbway_kernel::{Context, IfIndex, Interface, Netlink, XdpMode};
use orbway_routes::Prefix;
use orbway_wire::{
    NodeId,
    ip::{Address, Family},
    shared::{Shared, Word},
};
use zerocopy::IntoBytes;

use crate::{
    Error, Result, attached,
    mapped::Mapped,
    object::{self, Object},
    sys,
};

static BASELINES: LazyLock<&[u8]> =
    LazyLock::new(|| include_bytes_aligned!("../../../xdp/objects/baselines.o"));

fn load() -> Result<Object> {
    Object::load(object::loader(), &BASELINES, &[])
}

/// A loaded program that is not Orbway's.
pub struct Program(ProgramFd);

impl Program {
    /// Sends every frame by `output`, untouched.
    pub fn redirect(output: IfIndex) -> Result<Self> {
        Self::forwarding("bench_redirect", 0, output)
    }

    /// Sends frames of 64 octets by `output`, in buffers that have no room for more headers.
    pub fn cramp(output: IfIndex) -> Result<Self> {
        Self::forwarding("bench_cramp", 0, output)
    }

    /// Routes IPv4 by `bpf_fib_lookup`, which must lead to `output`.
    pub fn fib_router(output: IfIndex) -> Result<Self> {
        Self::forwarding("bench_router", output.0, output)
    }

    fn forwarding(name: &str, key: u32, output: IfIndex) -> Result<Self> {
        let mut object = load()?;
        let program = object.program_named(name)?;
        object.take::<DevMap<MapData>>("outputs")?.set(key, output.0, None, 0)?;
        Ok(Self(program))
    }

    /// Gives it a path, by which another process can attach it.
    pub fn pin(&self, path: &Path) -> Result<()> {
        Ok(sys::pin(self.0.as_fd(), path).to("pin a program")?)
    }

    /// Attaches it natively.
    pub fn attach(&self, netlink: &Netlink, interface: &Interface) -> Result<()> {
        Ok(netlink.set_xdp(interface, XdpMode::Native, Some(self.0.as_fd()))?)
    }
}

/// A program that counts frames and drops them.
pub struct Sink {
    /// The program.
    pub program: Program,
    delivered: Mapped<[Shared<u64>; 8]>,
}

impl Sink {
    /// Loads it.
    pub fn new() -> Result<Self> {
        let mut object = load()?;
        let delivered = Mapped::new(&object.data("delivered")?)?;
        Ok(Self { program: Program(object.program_named("bench_sink")?), delivered })
    }

    /// How many frames have arrived on `cpu`.
    pub fn delivered(&self, cpu: usize) -> u64 {
        self.delivered.all().get(cpu).map_or(0, |line| line[0].read())
    }

    /// Has the frame that brings the count of `cpu` to `count` passed to the kernel.
    pub fn pass_at(&self, cpu: usize, count: u64) {
        if let Some(line) = self.delivered.all().get(cpu) {
            line[1].write(count);
        }
    }
}

/// A way to find an address's next hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Method {
    /// None: the cost of the test run itself.
    Nothing,
    /// A running gateway's FIB.
    Orbway,
    /// The kernel's `BPF_MAP_TYPE_LPM_TRIE`.
    LpmTrie,
    /// `bpf_fib_lookup`, in the namespace of the thread that measures.
    KernelFib,
}

impl Method {
    fn program(self, family: Family) -> String {
        let version = if family == Family::V4 { 4 } else { 6 };
        match self {
            Self::Nothing => "bench_none".into(),
            Self::Orbway => format!("bench_orbway{version}"),
            Self::LpmTrie => format!("bench_lpm{version}"),
            Self::KernelFib => format!("bench_kernel{version}"),
        }
    }
}

/// Programs that look up a list of addresses by each [`Method`].
pub struct Lookups {
    object: Object,
    v4: LpmTrie<MapData, [u8; 4], u32>,
    v6: LpmTrie<MapData, [u8; 16], u32>,
    addresses: Mapped<[Shared<u64>; 2]>,
    progress: Mapped<[Shared<u64>; 2]>,
}

impl Lookups {
    /// For up to `prefixes` of each family, `addresses` at a time, and the FIB of the gateway that
    /// has `interface`.
    pub fn new(interface: &Interface, prefixes: usize, addresses: usize) -> Result<Self> {
        let maps = attached::maps(interface);
        let shared = ["tables", "fib"].map(|name| Some((name, object::find_map(&maps, name)?)));
        let shared: Option<Vec<_>> = shared.into_iter().collect();
        let shared = shared.ok_or(Error::interface(&interface.name, "Orbway is not attached"))?;
        let mut loader = object::loader();
        for (name, entries) in [("lpm4", prefixes), ("lpm6", prefixes), ("addresses", addresses)] {
            loader.map_max_entries(name, entries.max(1) as u32);
        }
        let mut object = Object::load(loader, &BASELINES, &shared)?;
        Ok(Self {
            v4: object.take("lpm4")?,
            v6: object.take("lpm6")?,
            addresses: Mapped::new(&object.data("addresses")?)?,
            progress: Mapped::new(&object.data("progress")?)?,
            object,
        })
    }

    /// Adds a route to the LPM trie.
    pub fn insert(&mut self, prefix: Prefix, gateway: NodeId) -> Result<()> {
        let length = prefix.net().prefix_len().into();
        let value = u32::from(gateway.0);
        match prefix.net().addr() {
            IpAddr::V4(v4) => self.v4.insert(&Key::new(length, v4.octets()), value, 0)?,
            IpAddr::V6(v6) => self.v6.insert(&Key::new(length, v6.octets()), value, 0)?,
        }
        Ok(())
    }

    /// Sets the addresses to look up.
    pub fn set_addresses(&mut self, addresses: impl Iterator<Item = IpAddr>) {
        for ([high, low], address) in self.addresses.all().iter().zip(addresses.map(Address::from))
        {
            high.write(address.high);
            low.write(address.low);
        }
    }

    /// Looks up the first `count` addresses, as if they had come by `ingress`. Returns the mean
    /// time of one, which leaves out the milliseconds that the kernel takes to set a run up.
    pub fn time(
        &mut self,
        method: Method,
        family: Family,
        ingress: IfIndex,
        count: usize,
    ) -> Result<Duration> {
        for word in self.progress.iter() {
            word.write(0);
        }
        look_up_next(self.object.xdp(&method.program(family))?, ingress, count)
    }

    /// Looks up every address once. Returns the time that took and the sum of the gateways' ids.
    #[deprecated(note = "use `time`, and `answers` to check each lookup")]
    pub fn run(
        &mut self,
        method: Method,
        family: Family,
        ingress: IfIndex,
    ) -> Result<(Duration, u64)> {
        let count = self.addresses.all().len();
        let mean = self.time(method, family, ingress, count)?;
        let [_, sum] = &*self.progress;
        Ok((mean * count as u32, sum.read()))
    }

    /// The gateway that `method` finds for each address.
    pub fn answers(
        &mut self,
        method: Method,
        family: Family,
        ingress: IfIndex,
    ) -> Result<Vec<Option<NodeId>>> {
        let program = self.object.xdp(&method.program(family))?;
        let [next, sum] = &*self.progress;
        let answer = |index: usize| {
            // The programs add their answers up, so each runs alone and from zero.
            next.write(index as u64);
            sum.write(0);
            look_up_next(program, ingress, 1)?;
            Ok(Some(NodeId(sum.read() as u16)).filter(|gateway| gateway.0 != 0))
        };
        (0..self.addresses.all().len()).map(answer).collect()
    }
}

/// Runs `program` on the next `count` addresses. Returns the mean time of one.
fn look_up_next(program: &Xdp, ingress: IfIndex, count: usize) -> Result<Duration> {
    let packet = [0; 64];
    let context = [0, packet.len() as u32, 0, ingress.0, 0, 0];
    let options = TestRunOptions {
        data_in: Some(&packet),
        ctx_in: Some(context.as_bytes()),
        repeat: count as u32,
        ..TestRunOptions::new()
    };
    Ok(program.test_run(options)?.duration)
}

/// The kernel memory in bytes of all the maps of the program on `interface`, but for maps in maps.
pub fn map_memory(interface: &Interface) -> usize {
    let locked = |map: &MapData| {
        let fd = std::os::fd::AsRawFd::as_raw_fd(&map.fd().as_fd());
        let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{fd}")).ok()?;
        info.lines().find_map(|line| line.strip_prefix("memlock:")?.trim().parse::<usize>().ok())
    };
    attached::maps(interface).iter().filter_map(locked).sum()
}
