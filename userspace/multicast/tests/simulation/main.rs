//! The protocol, on a simulated constellation.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod sky;

use std::collections::BTreeSet;

use orbway_multicast::{Config, Stream, model::Grid};
use orbway_wire::{NodeId, SessionId};

use crate::sky::{STREAM, Sky, gateway};

/// Gateway 0 sends, and so many others listen.
fn session(members: usize, config: Config, seed: u64) -> Sky {
    let mut sky = Sky::new(20, config, seed);
    for index in 1..=members {
        sky.listen(index, true);
    }
    sky.send(0, STREAM);
    sky.run(4.0);
    sky
}

fn updates(sky: &Sky) -> u64 {
    sky.nodes[&gateway(0)].0.status().trees.iter().find_map(|tree| tree.updates).unwrap()
}

/// Each member gets one copy, and every entry and every link is needed for that.
#[track_caller]
fn assert_exact(sky: &Sky, members: impl IntoIterator<Item = usize>) {
    let delivery = sky.deliver(0, STREAM);
    assert_eq!(delivery.gateways, members.into_iter().collect::<Vec<_>>());
    assert_eq!(sky.entries(), delivery.links.len() + 1);
    let senders: BTreeSet<NodeId> = delivery.links.iter().map(|[near, _]| near.0).collect();
    let leaves = delivery.links.iter().filter(|[_, far]| !senders.contains(&far.0));
    assert_eq!(leaves.count(), delivery.gateways.len());
}

#[test]
fn routers_build_the_models_trees() {
    for (seed, planned) in (0..12).flat_map(|seed| [(seed, false), (seed, true)]) {
        let sky =
            session(15, Config { planned, update_threshold: Some(0), ..Config::default() }, seed);
        assert_exact(&sky, 1..=15);
        let place = |node| sky.world.location(node);
        let places: Vec<_> =
            sky.world.above[..=15].iter().filter_map(|&node| place(node)).collect();
        let grid = Grid::new(&sky.world.grid);
        let model = if planned {
            grid.planned(places[0], &places[1..])
        } else {
            grid.tree(places[0], &places[1..])
        };
        let links = sky.deliver(0, STREAM).links;
        let built: BTreeSet<_> =
            links.iter().filter_map(|[near, far]| Some([place(near.0)?, place(far.0)?])).collect();
        assert_eq!(built, model.edges().into_iter().collect(), "seed {seed}, planned: {planned}");
    }
}

#[test]
fn members_that_stay_get_each_packet_once_through_joins_leaves_and_updates() {
    for seed in 0..4 {
        let mut sky = session(5, Config { update_threshold: Some(2), ..Config::default() }, seed);
        let before = updates(&sky);
        for _ in 0..2000 {
            if sky.random.u8(..20) == 0 {
                let index = sky.random.usize(6..20);
                let is_member = sky.random.bool();
                sky.listen(index, is_member);
            }
            sky.run(0.005);
            let gateways = sky.deliver(0, STREAM).gateways;
            assert!(
                gateways.starts_with(&[1, 2, 3, 4, 5]) && gateways.is_sorted_by(|a, b| a < b),
                "seed {seed}: {gateways:?}"
            );
        }
        assert!(updates(&sky) > before + 3);
    }
}

#[test]
fn the_threshold_is_fixed_or_follows_the_groups_size() {
    for (update_threshold, members, tolerated) in [(Some(1), 16, 1), (None, 16, 3), (None, 4, 0)] {
        let mut sky = session(members, Config { update_threshold, ..Config::default() }, 1);
        let before = updates(&sky);
        for leaves in 1..=tolerated + 1 {
            sky.listen(leaves, false);
            sky.run(2.0);
            assert_eq!(updates(&sky) - before, u64::from(leaves > tolerated));
            assert_exact(&sky, leaves + 1..=members);
        }
    }
}

#[test]
fn a_tree_goes_round_any_failed_link() {
    let links = session(4, Config::default(), 3).deliver(0, STREAM).links;
    for [near, _] in links.into_iter().filter(|link| link.iter().all(|end| end.0 < gateway(0))) {
        let mut sky = session(4, Config::default(), 3);
        sky.world.cut.insert(near);
        sky.check_links();
        sky.run(2.5);
        assert_exact(&sky, 1..=4);
    }
}

#[test]
fn a_tree_leaves_a_congested_link_where_it_has_a_choice() {
    let links = session(6, Config::default(), 2).deliver(0, STREAM).links;
    let is_left = |link: &&[_; 2]| {
        let mut sky = session(6, Config::default(), 2);
        let before = updates(&sky);
        sky.world.congested.insert(link[0]);
        sky.run(10.0);
        assert_eq!(updates(&sky), before + 1);
        assert_exact(&sky, 1..=6);
        !sky.deliver(0, STREAM).links.contains(link)
    };
    assert!(links.iter().filter(is_left).count() > 0);
}

#[test]
fn a_tree_stays_at_its_locations_and_keeps_its_gateways() {
    for seed in 0..10 {
        let mut sky = session(8, Config::default(), seed);
        let before = updates(&sky);
        for _ in 0..3 {
            sky.move_on();
            sky.run(0.02);
            assert_eq!(sky.deliver(0, STREAM).gateways, [1, 2, 3, 4, 5, 6, 7, 8], "seed {seed}");
            sky.run(7.0);
            assert_exact(&sky, 1..=8);
        }
        assert_eq!(updates(&sky), before, "the source had nothing to do");
        for index in [3, 0] {
            let to = NodeId(sky.random.u16(1..=128));
            sky.hand_over(index, to);
            sky.run(2.5);
            assert_exact(&sky, 1..=8);
        }
    }
}

#[test]
fn sources_that_pick_one_session_id_and_operators_that_have_it_are_told_apart() {
    let mut sky = session(3, Config::default(), 1);
    let taken = sky.nodes[&gateway(0)].1.streams[&STREAM].0 & !3;
    let satellite = sky.world.above[4];
    sky.nodes.get_mut(&satellite).unwrap().1.reserved = (taken..taken + 4).map(SessionId).collect();
    sky.listen(4, true);
    sky.run(8.0);
    assert_exact(&sky, 1..=4);

    // Among 1,000 streams that start at once, some draw the same of 8,191 blocks.
    let mut sky = Sky::new(4, Config::default(), 1);
    for (index, number) in (0..4).flat_map(|index| (0..250).map(move |number| (index, number))) {
        sky.send(index, Stream { sender: [10, index as u8, 1, number].into(), ..STREAM });
    }
    sky.run(3.0);
    let blocks = (0..4).flat_map(|index| {
        sky.nodes[&gateway(index)].1.streams.values().map(|session| session.0 / 4)
    });
    assert_eq!(blocks.collect::<BTreeSet<_>>().len(), 1000);
}

#[test]
fn lost_and_repeated_messages_cuts_and_restarts_leave_nothing_behind() {
    for seed in 0..20 {
        let mut sky = session(6, Config { planned: seed % 2 == 1, ..Config::default() }, seed);
        let mut members: BTreeSet<usize> = (1..=6).collect();
        sky.faults = 0.05;
        for _ in 0..150 {
            let index = sky.random.usize(1..20);
            let satellite = NodeId(sky.random.u16(1..=128));
            match sky.random.u8(..20) {
                0 => sky.restart(satellite),
                1 => sky.hand_over(index - 1, satellite),
                2 => sky.move_on(),
                3 => {
                    let links = sky.deliver(0, STREAM).links;
                    sky.world.cut =
                        sky.random.choice(links).map(|[near, _]| near).into_iter().collect();
                    sky.check_links();
                }
                _ => {
                    let is_member = !members.remove(&index) && members.insert(index);
                    sky.listen(index, is_member);
                }
            }
            let pause = sky.random.f64() * 0.2;
            sky.run(pause);
            assert!(sky.deliver(0, STREAM).gateways.is_sorted_by(|a, b| a < b), "seed {seed}");
        }
        sky.faults = 0.0;
        sky.world.cut = BTreeSet::new();
        sky.check_links();
        sky.run(35.0);
        assert_exact(&sky, members);
        sky.is_sending = false;
        sky.run(40.0);
        assert_eq!(sky.entries(), 0);
        assert!(sky.nodes.values().all(|(router, _)| router.status().streams.is_empty()));
    }
}
