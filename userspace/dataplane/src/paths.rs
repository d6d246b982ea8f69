//! The slots that hold the counters of labels, far gateways and sessions.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use aya::maps::{MapData, PerCpuArray, PerCpuValues};
use orbway_kernel::Context;
use orbway_wire::{
    Label, NodeId, PathSlot, Port, SessionId, TunnelId,
    counters::{Path, Traffic},
    lease::Lease,
    shared::Word,
};

use crate::{
    Error, Result,
    mapped::Mapped,
    sys::{self, Plain},
};

const RESERVED: u16 = PathSlot::DELIVER.0 + 1;

pub fn slot_count(paths: u16) -> u32 {
    paths.saturating_add(RESERVED).into()
}

/// What a slot counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PathKey {
    /// Frames that arrive with this label.
    InLabel(Label),
    /// Packets that enter a label path here, with this label by this port.
    Push(Label, Port),
    /// Packets that are sent from here as datagrams to this node.
    Datagram(NodeId),
    /// Frames of this session.
    Session(SessionId),
    /// Packets that enter this tunnel.
    Tunnel(TunnelId),
}

impl PathKey {
    fn pack(self) -> u64 {
        let (kind, port, selector) = match self {
            Self::InLabel(label) => (1, Port::HOST, label.0),
            Self::Push(label, port) => (2, port, label.0),
            Self::Datagram(node) => (3, Port::HOST, node.0),
            Self::Session(session) => (4, Port::HOST, session.0),
            Self::Tunnel(id) => (5, Port::HOST, id.0),
        };
        kind << 24 | u64::from(port.number()) << 16 | u64::from(selector)
    }

    fn unpack(bits: u64) -> Option<Self> {
        let selector = bits as u16;
        match bits >> 24 {
            1 => Some(Self::InLabel(Label(selector))),
            2 => Some(Self::Push(Label(selector), Port::from_bits((bits >> 16) as u8))),
            3 => Some(Self::Datagram(NodeId(selector))),
            4 => Some(Self::Session(SessionId(selector))),
            5 => Some(Self::Tunnel(TunnelId(selector))),
            _ => None,
        }
    }
}

/// The slots, for the data plane and its [`RouteWriter`](crate::RouteWriter) alike.
#[derive(Clone)]
pub struct SharedPaths(Arc<Mutex<Paths>>);

impl SharedPaths {
    pub fn new(paths: Paths) -> Self {
        Self(Arc::new(Mutex::new(paths)))
    }

    pub fn lock(&self) -> MutexGuard<'_, Paths> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Paths {
    shared: Mapped<Path>,
    /// By slot, on a gateway.
    leases: Mapped<Lease>,
    traffic: PerCpuArray<MapData, Plain<Traffic>>,
    /// Each key's slot and how many entries use it. One with none is the last daemon's.
    used: BTreeMap<PathKey, (PathSlot, usize)>,
    /// Oldest first, so that a packet on its way does not count for a slot's next owner.
    free: VecDeque<PathSlot>,
}

impl Paths {
    /// Keeps every slot for its owner, so that counters and sequence numbers carry on.
    pub fn adopt(
        shared: &MapData,
        leases: &MapData,
        traffic: PerCpuArray<MapData, Plain<Traffic>>,
    ) -> Result<Self> {
        let shared = Mapped::<Path>::new(shared)?;
        let mut used = BTreeMap::new();
        let mut free = VecDeque::new();
        for (index, path) in shared.all().iter().enumerate().skip(RESERVED.into()) {
            match PathKey::unpack(path.owner.read()) {
                Some(key) => drop(used.insert(key, (PathSlot(index as u16), 0))),
                None => free.push_back(PathSlot(index as u16)),
            }
        }
        Ok(Self { shared, leases: Mapped::new(leases)?, traffic, used, free })
    }

    pub fn acquire(&mut self, key: PathKey) -> Result<PathSlot> {
        if let Some((slot, users)) = self.used.get_mut(&key) {
            *users += 1;
            return Ok(*slot);
        }
        if self.free.is_empty() {
            self.forget_unclaimed();
        }
        let slot = *self.free.front().ok_or(Error::Full {
            what: "labels, sessions and far gateways (`paths` under [limits])",
            limit: self.shared.all().len() - usize::from(RESERVED),
        })?;
        let cpus = aya::util::nr_cpus().map_err(|(_, error)| error).to("count the CPUs")?;
        let zeroes = PerCpuValues::try_from(vec![Plain(Traffic::default()); cpus]);
        self.traffic.set(slot.0.into(), zeroes.to("clear a counter")?, 0)?;
        let path = &self.shared.all()[usize::from(slot.0)];
        // The far end may still remember the numbers of the slot's last tunnel.
        path.sequence.write(if matches!(key, PathKey::Tunnel(_)) {
            fastrand::u32(..).into()
        } else {
            0
        });
        path.owner.write(key.pack());
        if let Some(lease) = self.leases.all().get(usize::from(slot.0)) {
            lease.since.write(sys::monotonic_nanoseconds());
            lease.offered.write(0);
            lease.until.write(0);
        }
        self.free.pop_front();
        self.used.insert(key, (slot, 1));
        Ok(slot)
    }

    pub fn release(&mut self, slot: PathSlot) {
        let owner = self.shared.all().get(usize::from(slot.0)).map(|path| path.owner.read());
        let Some(key) = owner.and_then(PathKey::unpack) else { return };
        if let Some((_, users)) = self.used.get_mut(&key) {
            *users = users.saturating_sub(1);
            if *users == 0 {
                self.forget(key);
            }
        }
    }

    fn forget(&mut self, key: PathKey) {
        if let Some((slot, _)) = self.used.remove(&key) {
            self.shared.all()[usize::from(slot.0)].owner.write(0);
            self.free.push_back(slot);
        }
    }

    /// Frees the last daemon's slots that this one has not asked for.
    pub fn forget_unclaimed(&mut self) {
        let unclaimed = self.used.iter().filter(|(_, (_, users))| *users == 0);
        for key in unclaimed.map(|(&key, _)| key).collect::<Vec<_>>() {
            self.forget(key);
        }
    }

    /// The paths whose far end has granted that they be packed.
    pub fn leased(&self) -> impl Iterator<Item = PathKey> {
        let now = sys::monotonic_nanoseconds();
        self.used.iter().filter_map(move |(&key, &(slot, _))| {
            let lease = self.leases.all().get(usize::from(slot.0))?;
            (now < lease.until.read()).then_some(key)
        })
    }

    pub fn traffic_at(&self, slot: PathSlot) -> Result<Traffic> {
        let mut total = Traffic::default();
        for cpu in self.traffic.get(&slot.0.into(), 0)?.iter() {
            total += cpu.0;
        }
        Ok(total)
    }

    pub fn traffic(&self) -> Result<BTreeMap<PathKey, Traffic>> {
        let slots = self.used.iter().map(|(&key, &(slot, _))| (key, slot));
        let total = |(key, slot): (PathKey, PathSlot)| Ok((key, self.traffic_at(slot)?));
        slots.chain([(PathKey::InLabel(Label::DELIVER), PathSlot::DELIVER)]).map(total).collect()
    }
}
