//! What OSPF and CR-LDP put in the forwarding tables.

use std::collections::BTreeMap;

use orbway_dataplane::{Dataplane, TunnelSpec};
use orbway_ldp::Spec;
use orbway_link::units::Rate;
use orbway_ospf::NextHop;
use orbway_routes::{Prefix, Target};
use orbway_te::{Forwarder, Tunnel};
use orbway_wire::{Label, Port, TunnelId};
use tracing::warn;

use super::grace::Graced;
use crate::{
    Result,
    routing::{Routing, Source},
};

pub struct Tables<'a> {
    pub dataplane: &'a mut Dataplane,
    pub routing: &'a mut Routing,
    /// The prefixes that lead into each tunnel.
    pub fecs: &'a mut BTreeMap<TunnelId, Vec<Prefix>>,
}

impl Tables<'_> {
    fn install(&mut self, id: TunnelId, tunnel: Option<&Tunnel>) -> Result<()> {
        if let Some(&Tunnel { leg, twin, is_numbered, rate, .. }) = tunnel {
            let limit = (rate > Rate::ZERO).then_some((rate.mbps(), Spec::BURST));
            self.dataplane.set_tunnel(id, TunnelSpec { leg, twin, is_numbered, limit })?;
        }
        let fecs = tunnel.map(|tunnel| tunnel.fecs.clone()).unwrap_or_default();
        let old = self.fecs.insert(id, fecs.clone()).unwrap_or_default();
        for &fec in old.iter().filter(|fec| !fecs.contains(fec)) {
            if self.routing.get(Source::Lsp, fec) == Some(Target::Tunnel(id)) {
                self.routing.set(self.dataplane, Source::Lsp, fec, None)?;
            }
        }
        if tunnel.is_none() {
            self.fecs.remove(&id);
            self.dataplane.remove_tunnel(id);
        }
        fecs.into_iter().try_for_each(|fec| {
            self.routing.set(self.dataplane, Source::Lsp, fec, Some(Target::Tunnel(id)))
        })
    }

    /// Makes OSPF's routes those of `routes`.
    pub fn set_routes(&mut self, routes: &Graced<Prefix, NextHop>) {
        let target = |next_hop| match next_hop {
            NextHop::Here => None,
            NextHop::Node(node) => Some(Target::Node(node)),
            NextHop::Router(port, address) => {
                Some(Target::Via { address: address.into(), port: Some(port) })
            }
        };
        let old = self.routing.routes(Source::Ospf, None);
        let gone = old
            .iter()
            .filter(|&(prefix, _)| routes.get(prefix).is_none())
            .map(|(prefix, _)| (prefix, None));
        let changes = routes.iter().map(|(prefix, route)| (prefix, target(route))).chain(gone);
        let outcomes = changes
            .map(|(prefix, target)| self.routing.set(self.dataplane, Source::Ospf, prefix, target));
        if let Some(error) = outcomes.filter_map(Result::err).last() {
            warn!("some of OSPF's routes are not in use: {error}");
        }
    }
}

impl Forwarder for Tables<'_> {
    fn set_label(&mut self, label: Label, out: Option<(Label, Port)>) -> bool {
        self.dataplane.set_label(label, out).inspect_err(|error| warn!("{error}")).is_ok()
    }

    fn set_reserved(&mut self, label: Label, is_reserved: bool) {
        self.dataplane.set_reserved_label(label, is_reserved);
    }

    fn set_tunnel(&mut self, id: TunnelId, tunnel: Option<&Tunnel>) -> bool {
        !self.dataplane.spec().gateway
            || self.install(id, tunnel).inspect_err(|error| warn!("{error}")).is_ok()
    }
}
