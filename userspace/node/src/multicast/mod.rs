//! Runs multicast routing on the node's ports, its DCN and its tables.

mod ground;
mod tables;

use std::{
    task::{Context, Poll},
    time::Instant,
};

use orbway_link::{dcn, earliest};
use orbway_multicast::{Outgoing, Router, Stream};
use orbway_wire::Port;

use self::{
    ground::{Arrival, Ground},
    tables::Tables,
};
use crate::{
    Node, Result,
    keepsake::Keepsake,
    links::{MULTICAST, wall_clock},
};

pub struct Multicast {
    pub router: Router,
    ground: Ground,
    /// The streams that have just been given a session.
    started: Vec<Stream>,
    keepsake: Keepsake,
}

impl Node {
    /// Starts multicast routing, if the node has it.
    pub(crate) fn start_multicast(&mut self) -> Result<()> {
        let Some(config) = self.config.multicast else { return Ok(()) };
        let router = Router::new(self.config.spec.id, config, wall_clock());
        self.multicast = Some(Multicast {
            router,
            ground: Ground::open(&self.dataplane)?,
            started: Vec::new(),
            keepsake: Keepsake::new(&self.config.socket, "trees"),
        });
        Ok(())
    }

    fn with_multicast<T>(
        &mut self,
        work: impl FnOnce(&mut Router, &mut Ground, &mut Tables<'_>, Instant) -> T,
    ) -> Option<T> {
        let Multicast { router, ground, started, .. } = self.multicast.as_mut()?;
        let mut tables = Tables {
            dataplane: &mut self.dataplane,
            dcn: self.links.dcn.as_ref(),
            place: self.plan.place.as_ref(),
            installed: &self.installed,
            started,
        };
        Some(work(router, ground, &mut tables, Instant::now()))
    }

    /// Puts the last daemon's trees in the tables, before those are in use.
    pub(crate) fn restore_trees(&mut self) {
        if let Some(saved) = self
            .multicast
            .as_ref()
            .filter(|_| self.dataplane.has_predecessor())
            .and_then(|each| each.keepsake.read())
        {
            self.with_multicast(|router, _, tables, now| router.restore(saved, tables, now));
        }
    }

    /// Tells the queriers the ground ports' addresses.
    pub(crate) fn survey_listeners(&mut self) {
        self.with_multicast(|router, ground, tables, now| {
            ground.survey(router, tables.dataplane, now)
        });
    }

    pub(crate) fn take_multicast_message(&mut self, message: &dcn::Message) {
        self.with_multicast(|router, _, tables, now| {
            router.receive((message.from, message.port), &message.body, tables, now)
        });
    }

    pub(crate) fn lose_multicast_port(&mut self, port: Port) {
        self.with_multicast(|router, _, tables, now| router.lose_port(port, tables, now));
    }

    pub(crate) fn pass_trees_on(&mut self, moves: u64) {
        self.with_multicast(|router, _, tables, now| router.set_moves(moves, tables, now));
    }

    /// Ready when hosts have said something, or have sent a packet that has no session.
    pub(crate) fn poll_listeners(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let arrivals =
            self.multicast.as_ref().map(|each| each.ground.receive(context)).unwrap_or_default();
        if arrivals.is_empty() {
            return Poll::Pending;
        }
        for (port, arrival) in arrivals {
            match arrival {
                Arrival::Gmp(packet) => {
                    self.with_multicast(|router, _, _, now| router.receive_gmp(port, &packet, now))
                }
                // Only the gateway that leads to the sender starts a tree, and not one that overhears another's.
                Arrival::Data(stream, frame)
                    if self.routing.ground_port(stream.sender) == Some(port) =>
                {
                    self.with_multicast(|router, ground, tables, now| {
                        if router.notice(stream, port, tables, now) {
                            ground.hold(stream, frame);
                            tables.started.extend(router.is_carried(stream).then_some(stream));
                        }
                    })
                }
                _ => None,
            };
        }
        Poll::Ready(())
    }

    /// Does what is due, and returns when more will be. What finds no room in the DCN is repeated later.
    pub(crate) fn run_multicast(&mut self) -> Option<Instant> {
        self.with_multicast(|router, _, tables, now| router.poll(tables, now))?;
        let Multicast { router, ground, started, keepsake } = self.multicast.as_mut()?;
        started.drain(..).for_each(|stream| ground.release(stream));
        while let Some(outgoing) = router.next_outgoing() {
            let _ = match (outgoing, &mut self.links.dcn) {
                (Outgoing::Query(port, query), _) => {
                    ground.query(port, &query, &self.dataplane);
                    continue;
                }
                (Outgoing::Link(port, message), Some(dcn)) => {
                    dcn.send_by(port, MULTICAST, &message.encode())
                }
                (Outgoing::Node(to, message), Some(dcn)) => {
                    dcn.send(to, MULTICAST, &message.encode(), Instant::now())
                }
                (Outgoing::Flood(message), Some(dcn)) => dcn.flood(MULTICAST, &message.encode()),
                _ => Ok(()),
            };
        }
        earliest([
            keepsake.follow(router.edition(), Instant::now(), || router.save()),
            ground.send_released(Instant::now()),
            router.deadline(),
        ])
    }
}
