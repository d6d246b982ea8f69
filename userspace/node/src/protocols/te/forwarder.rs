//! What CR-LDP puts in the forwarding tables.

use std::collections::BTreeMap;

use orbway_dataplane::TunnelSpec;
use orbway_ldp::Spec;
use orbway_link::units::Rate;
use orbway_routes::{Prefix, Target};
use orbway_te::{Forwarder, Tunnel};
use orbway_wire::{Label, Port, TunnelId};
use tracing::warn;

use crate::{protocol::Context, source::Source, worker::Pending};

/// The tunnels that begin at this node.
#[derive(Default)]
pub struct Tunnels {
    /// The prefixes that each was given.
    fecs: BTreeMap<TunnelId, Vec<Prefix>>,
    /// The one that each prefix leads into.
    owners: BTreeMap<Prefix, TunnelId>,
    /// Those that have ended. Each is removed once no route leads into it.
    ended: BTreeMap<TunnelId, Pending<()>>,
}

impl Tunnels {
    pub fn remove_ended(&mut self, cx: &mut Context) {
        self.ended.retain(|&id, barrier| {
            let is_unused = barrier.take().is_some();
            if is_unused {
                cx.dataplane.remove_tunnel(id);
            }
            !is_unused
        });
    }

    fn set_fecs(&mut self, id: TunnelId, fecs: &[Prefix], cx: &mut Context) {
        for old in self.fecs.remove(&id).unwrap_or_default() {
            if !fecs.contains(&old) && self.owners.get(&old) == Some(&id) {
                self.owners.remove(&old);
                cx.tables.routes.offer(Source::Lsp, old, None);
            }
        }
        for &fec in fecs {
            self.fecs.entry(id).or_default().push(fec);
            if self.owners.insert(fec, id) != Some(id) {
                cx.tables.routes.offer(Source::Lsp, fec, Some(Target::Tunnel(id)));
            }
        }
    }
}

pub struct NodeForwarder<'a> {
    pub cx: &'a mut Context,
    pub tunnels: &'a mut Tunnels,
}

impl Forwarder for NodeForwarder<'_> {
    fn set_label(&mut self, label: Label, out: Option<(Label, Port)>) -> bool {
        self.cx.tables.set_signalled_label(&mut self.cx.dataplane, label, out)
    }

    fn set_reserved(&mut self, label: Label, is_reserved: bool) {
        self.cx.dataplane.set_reserved_label(label, is_reserved);
    }

    fn set_tunnel(&mut self, id: TunnelId, tunnel: Option<&Tunnel>) -> bool {
        if !self.cx.config.spec.gateway {
            return true;
        }
        let Some(&Tunnel { leg, twin, is_numbered, rate, ref fecs, .. }) = tunnel else {
            self.tunnels.set_fecs(id, &[], self.cx);
            self.tunnels.ended.insert(id, self.cx.tables.routes.barrier());
            return true;
        };
        let limit = (rate > Rate::ZERO).then_some((rate.mbps(), Spec::BURST));
        if let Err(error) =
            self.cx.dataplane.set_tunnel(id, TunnelSpec { leg, twin, is_numbered, limit })
        {
            warn!("{error}");
            return false;
        }
        self.tunnels.ended.remove(&id);
        self.tunnels.set_fecs(id, fecs, self.cx);
        true
    }
}
