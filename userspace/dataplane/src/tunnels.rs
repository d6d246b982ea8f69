//! Where signalled paths start.

use std::{collections::BTreeMap, time::Duration};

use orbway_wire::{
    Label, PathSlot, Port, TunnelId,
    entry::Pace,
    shared::Word,
    tunnel::{Legs, Tunnel},
};

use crate::{Dataplane, Error, PathKey, Result, mapped::Mapped};

/// A tunnel may send at least this many frames at once, however slow it is.
const MIN_BURST: u64 = 16;

/// How the packets that enter a tunnel are sent.
#[derive(Clone, Copy, Debug)]
pub struct TunnelSpec {
    /// The label and the port.
    pub leg: (Label, Port),
    /// Those of a second copy of each.
    pub twin: Option<(Label, Port)>,
    /// Whether the far end is to watch for copies.
    pub is_numbered: bool,
    /// The megabits a second that it is policed to, and how much of that it may send at once.
    pub limit: Option<(f64, Duration)>,
}

pub struct Tunnels {
    pub shared: Mapped<Tunnel>,
    pub slots: BTreeMap<TunnelId, PathSlot>,
}

impl Dataplane {
    /// Sets or changes a tunnel, for [`Action::Tunnel`](crate::Action::Tunnel) to lead into.
    pub fn set_tunnel(
        &mut self,
        id: TunnelId,
        TunnelSpec { leg, twin, is_numbered, limit }: TunnelSpec,
    ) -> Result<()> {
        if !self.spec.has_tunnels() {
            return Err(Error::Bpf("this node takes no tunnels".into()));
        }
        let path = match self.tunnels.slots.get(&id) {
            Some(&path) => path,
            None => {
                let path = self.paths.lock().acquire(PathKey::Tunnel(id))?;
                let tunnel = &self.tunnels.shared.all()[usize::from(path.0)];
                tunnel.busy_until.write(0);
                tunnel.legs.set(Legs { first: leg, twin: None, is_numbered });
                *self.tunnels.slots.entry(id).or_insert(path)
            }
        };
        let twin = match twin {
            Some((label, port)) => {
                Some((label, self.acquire_fanout([leg.1, port].into_iter().collect())?))
            }
            None => None,
        };
        let tunnel = &self.tunnels.shared.all()[usize::from(path.0)];
        let (pace, burst) =
            limit.map_or((Pace(0), Duration::ZERO), |(mbps, burst)| (Pace::of_mbps(mbps), burst));
        tunnel.burst.write(
            pace.time(MIN_BURST * u64::from(self.spec.frame_length)).max(burst.as_nanos() as u64),
        );
        tunnel.pace.set(pace);
        let old = tunnel.legs.get();
        tunnel.legs.set(Legs { first: leg, twin, is_numbered });
        if let Some((_, slot)) = old.twin {
            self.fanouts.release(slot);
        }
        Ok(())
    }

    /// Removes a tunnel that no route leads into. Its entry stays, for a packet on its way.
    pub fn remove_tunnel(&mut self, id: TunnelId) {
        if let Some(path) = self.tunnels.slots.remove(&id) {
            let legs = self.tunnels.shared.all()[usize::from(path.0)].legs.get();
            if let Some((_, slot)) = legs.twin {
                self.fanouts.release(slot);
            }
            self.paths.lock().release(path);
        }
    }

    /// The label and the port of a tunnel's first route.
    pub fn tunnel_leg(&self, id: TunnelId) -> Option<(Label, Port)> {
        Some(
            self.tunnels
                .shared
                .all()
                .get(usize::from(self.tunnels.slots.get(&id)?.0))?
                .legs
                .get()
                .first,
        )
    }
}
