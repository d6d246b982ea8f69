//! IP routing: choosing among sources, following the kernel, and telling it of our routes.

mod ground;
mod kernel;
mod mirror;
mod rib;

use std::net::IpAddr;

use orbway_bgp::Reach;
use orbway_dataplane::Dataplane;
use orbway_kernel::{Event, Neighbour, Netlink, Route};
use orbway_routes::{Prefix, RouteSet, Target};
use orbway_wire::Port;
use tracing::warn;

pub use self::rib::Source;
use self::{ground::Ground, kernel::KernelRoutes, mirror::Mirror, rib::Rib};
use crate::{Error, Result, control::Loaded};

/// More changes than this are applied by compiling a new FIB.
const MOST_INCREMENTAL: usize = 10_000;

/// A gateway's routes from every source.
pub struct Routing {
    rib: Rib,
    ground: Ground,
    kernel: KernelRoutes,
    mirror: Mirror,
    /// Counts the changes of routes that next hops are reached by.
    pub(crate) generation: u64,
}

impl Routing {
    /// No routes yet. Up to `kernel_routes` of each family will be copied to the kernel.
    pub fn new(kernel_routes: usize) -> Self {
        Self {
            rib: Rib::default(),
            ground: Ground::default(),
            kernel: KernelRoutes::default(),
            mirror: Mirror::new(kernel_routes),
            generation: 0,
        }
    }

    /// The target that `source` has for exactly `prefix`.
    pub fn get(&self, source: Source, prefix: Prefix) -> Option<Target> {
        self.rib.get(source, prefix)
    }

    /// The route in use for `address`.
    pub fn lookup(&self, address: IpAddr) -> Option<(Prefix, Source, Target)> {
        self.rib.lookup(address)
    }

    /// The ground port that packets to `address` leave by, if they do.
    pub fn ground_port(&self, address: IpAddr) -> Option<Port> {
        match self.lookup(address)?.2 {
            Target::OnLink(port) | Target::Via { port: Some(port), .. } => Some(port),
            Target::Via { address, .. } => match self.reach(address)?.target {
                Target::Via { port, .. } => port,
                _ => None,
            },
            _ => None,
        }
    }

    /// How a BGP next hop is reached. XDP must be able to send there.
    pub fn reach(&self, address: IpAddr) -> Option<Reach> {
        let (prefix, source, target) = self.rib.interior(address)?;
        let cost = self.kernel.metric(prefix).filter(|_| source == Source::Kernel).unwrap_or(0);
        match target {
            Target::OnLink(port) => {
                Some(Reach { target: Target::Via { address, port: Some(port) }, cost })
            }
            Target::Local | Target::Kernel => None,
            target => Some(Reach { target, cost }),
        }
    }

    /// How many routes `source` has.
    pub fn count(&self, source: Source) -> usize {
        self.rib.count(source)
    }

    /// The routes of `source`: all, or only those that are, or are not, in use.
    pub fn routes(&self, source: Source, selected: Option<bool>) -> RouteSet {
        self.rib.routes(source, selected)
    }

    /// Refuses a router that is on none of the ground links.
    pub fn check_reachable(&self, target: Target) -> Result<()> {
        match target {
            Target::Via { address, port: None } if self.ground.port_of(address).is_none() => {
                Err(Error::input(format!("{address} is not on the subnet of any ground port")))
            }
            _ => Ok(()),
        }
    }

    /// Sets or withdraws one source's route.
    pub fn set(
        &mut self,
        dataplane: &mut Dataplane,
        source: Source,
        prefix: Prefix,
        target: Option<Target>,
    ) -> Result<()> {
        if self.get(source, prefix) == target {
            return Ok(());
        }
        self.generation += u64::from(!source.is_bgp());
        self.rib.set(dataplane, &self.ground, source, prefix, target)?;
        if source.is_ours() {
            self.mirror.update(dataplane, &self.rib, &self.ground, prefix);
            self.ground.solicit(dataplane, target);
        }
        Ok(())
    }

    /// What [`Self::load`] would change, if the result is within the limits.
    pub fn preview(&self, source: Source, routes: &RouteSet, replace: bool) -> Result<Loaded> {
        self.rib.preview(source, routes, replace)
    }

    /// Adds `routes` to those of `source`, or with `replace` puts them in their place, all in one
    /// step. `commit` gets the source's new routes before any packet does, and may refuse.
    pub fn load(
        &mut self,
        dataplane: &mut Dataplane,
        source: Source,
        routes: &RouteSet,
        replace: bool,
        commit: impl FnOnce(RouteSet) -> Result<()>,
    ) -> Result<()> {
        self.generation += u64::from(!source.is_bgp());
        self.rib.load(dataplane, &self.ground, source, routes, replace, commit)?;
        self.mirror.reconcile(dataplane, &self.rib, &self.ground, None);
        self.ground.solicit(dataplane, routes.targets().iter().copied());
        Ok(())
    }

    /// Starts copying our routes to the kernel, once the programs that they lead to are attached.
    pub fn start_mirror(&mut self, dataplane: &Dataplane) {
        self.mirror.start();
        self.mirror.reconcile(dataplane, &self.rib, &self.ground, None);
        self.solicit_routers(dataplane);
    }

    /// Asks again for the routers that have not answered.
    pub fn solicit_routers(&self, dataplane: &Dataplane) {
        self.ground.solicit(dataplane, self.rib.targets());
    }

    /// Reads all of the kernel's routes and neighbours.
    pub fn reread(&mut self, dataplane: &mut Dataplane) -> Result<()> {
        let (routes, neighbours) =
            (dataplane.netlink().routes()?, dataplane.netlink().neighbours()?);
        let (ours, theirs): (Vec<Route>, Vec<Route>) =
            routes.into_iter().partition(mirror::is_ours);
        self.ground.set_neighbours(dataplane, neighbours);
        let changed = self.kernel.replace(theirs);
        self.select_kernel_routes(dataplane, &changed, true)?;
        self.mirror.reconcile(dataplane, &self.rib, &self.ground, Some(ours));
        Ok(())
    }

    /// Takes in changes from the kernel. False if they leave doubt, which [`Self::reread`] settles.
    pub fn follow(&mut self, dataplane: &mut Dataplane, events: Vec<Event>) -> Result<bool> {
        let (mut changed, mut subnets_changed) = (Vec::new(), false);
        for event in events {
            match event {
                Event::Neighbour(neighbour) => self.follow_neighbour(dataplane, neighbour),
                Event::Route(_, route) if mirror::is_ours(&route) || !route.is_in_effect() => {}
                Event::Route(change, route) if self.kernel.apply(change, route) => {
                    subnets_changed |= kernel::subnet(&route).is_some();
                    changed.push(Prefix::covering(route.prefix));
                }
                Event::Route(..) | Event::Reread => {
                    self.select_kernel_routes(dataplane, &changed, subnets_changed)?;
                    return Ok(false);
                }
            }
        }
        self.select_kernel_routes(dataplane, &changed, subnets_changed)?;
        if subnets_changed {
            self.mirror.reconcile(dataplane, &self.rib, &self.ground, None);
        }
        Ok(true)
    }

    fn follow_neighbour(&mut self, dataplane: &mut Dataplane, neighbour: Neighbour) {
        if self.ground.set_neighbour(dataplane, neighbour) {
            self.rib.resolve_routers(dataplane, &self.ground, Some(neighbour.address));
        }
    }

    /// Offers the RIB what the kernel now has for the `changed` prefixes.
    fn select_kernel_routes(
        &mut self,
        dataplane: &mut Dataplane,
        changed: &[Prefix],
        subnets_changed: bool,
    ) -> Result<()> {
        self.generation += changed.len() as u64;
        if subnets_changed {
            self.ground.set_subnets(dataplane, self.kernel.subnets());
            self.rib.resolve_routers(dataplane, &self.ground, None);
        }
        for source in [Source::Local, Source::Connected, Source::Kernel] {
            if changed.len() > MOST_INCREMENTAL {
                let routes = self.kernel.all(dataplane, source);
                self.rib.load(dataplane, &self.ground, source, &routes, true, |_| Ok(()))?;
                continue;
            }
            for &prefix in changed {
                let target = self.kernel.target(dataplane, source, prefix);
                let set = |rib: &mut Rib, dataplane: &mut Dataplane, target| {
                    rib.set(dataplane, &self.ground, source, prefix, target)
                };
                // With no next-hop slot left, the kernel can still forward by its own route.
                if let Err(error) = set(&mut self.rib, dataplane, target)
                    .or_else(|_| set(&mut self.rib, dataplane, target.and(Some(Target::Kernel))))
                {
                    warn!("the kernel's route {prefix} is not followed: {error}");
                }
            }
        }
        Ok(())
    }
}

/// Removes our routes and rules from the kernel.
pub(crate) fn withdraw_from_kernel(netlink: &Netlink) -> Result<()> {
    mirror::withdraw(netlink)
}
