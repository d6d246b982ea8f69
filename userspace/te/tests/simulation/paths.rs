use std::collections::BTreeMap;

use orbway_ldp::{Protection, wire::Status};
use orbway_link::units::{Priority, Rate};
use orbway_ospf::{cspf::Unmet, plan::Plan};
use orbway_te::{Outcome, Refusal, report::State, simulation::Network};
use orbway_wire::NodeId;

use crate::rig::*;

const PROTECTIONS: [Protection; 4] =
    [Protection::None, Protection::Duplicated, Protection::Dedicated, Protection::Shared];

fn delete(network: &mut Network, node: u16, name: &str) {
    network.with(NodeId(node), |router, now| router.delete(name, now));
}

fn works(network: &Network, ends: [u16; 2], name: &str) -> bool {
    ends.into_iter().all(|node| !deliveries(network, node, name).is_empty())
}

#[test]
fn the_two_directions_may_pass_different_nodes() {
    let links = ring(3);
    let mut network = network(&links, 1);
    network.set_cut(links[0][1], true);
    network.run(secs(2.0));
    assert_eq!(add(&mut network, 1, definition("p1", 2, 100, Protection::None)), Outcome::Up);
    let hops = |network: &Network| [1, 2].map(|node| deliveries(network, node, "p1")[0].len());
    assert_eq!(hops(&network), [1, 2]);
    // Neither a restart at the sending end nor the repair disturbs it.
    network.start(NodeId(1));
    network.run(secs(10.0));
    network.set_cut(links[0][1], false);
    network.run(secs(10.0));
    assert_eq!((hops(&network), status(&network, 1, "p1").reroutes), ([1, 2], 0));
}

#[test]
fn of_two_paths_that_race_for_a_link_one_is_refused_and_holds_nothing() {
    let links = vec![[end(1, 1), end(3, 1)], [end(2, 1), end(3, 2)], [end(3, 3), end(4, 1)]];
    let mut network = network(&links, 1);
    for (node, name) in [(1, "p1"), (2, "p2")] {
        network.with(NodeId(node), |router, now| {
            router.add(definition(name, 4, 600, Protection::None), now).unwrap()
        });
    }
    network.run(secs(2.0));
    assert_eq!(network.nodes[&NodeId(1)].outcomes["p1"], Outcome::Up);
    let Outcome::Refused(Refusal::Signalled(cause)) = network.nodes[&NodeId(2)].outcomes["p2"]
    else {
        unreachable!()
    };
    assert_eq!((cause.status, cause.node), (Status::NO_BANDWIDTH, NodeId(3)));
    assert_eq!(
        links.concat().into_iter().map(|end| held(&network, end)).collect::<Vec<_>>(),
        [600, 600, 0, 0, 600, 600]
    );
    let refusal = Refusal::Unmet(Unmet::Bandwidth(false, Rate(400_000)));
    assert_eq!(
        add(&mut network, 2, definition("p2", 4, 600, Protection::None)),
        Outcome::Refused(refusal)
    );
    delete(&mut network, 1, "p1");
    network.run(secs(0.1));
    assert_eq!(network.nodes[&NodeId(1)].outcomes["p1"], Outcome::Deleted);
    assert_nothing_held(&network, &links);
}

#[test]
fn bandwidth_is_reserved_first_and_a_half_built_path_frees_it() {
    let links = vec![[end(1, 1), end(2, 1)], [end(2, 2), end(3, 1)]];
    let mut network = network(&links, 1);
    network.kill(NodeId(3));
    network.with(NodeId(1), |router, now| {
        router.add(definition("p1", 3, 100, Protection::None), now).unwrap()
    });
    network.run(secs(1.0));
    let usage = router(&network, 2).lsr.usage(links[1][0].port);
    assert_eq!((usage.reserved, usage.assigned), (Rate(100_000), Rate::ZERO));
    network.run(secs(21.0));
    assert!(
        matches!(network.nodes[&NodeId(1)].outcomes["p1"], Outcome::Refused(Refusal::Signalled(cause)) if cause.status == Status::TIMED_OUT)
    );
    network.start(NodeId(3));
    assert_nothing_held(&network, &links);
}

#[test]
fn a_stronger_path_displaces_a_weaker_one_which_returns_later() {
    let links = vec![[end(1, 1), end(2, 1)], [end(2, 2), end(3, 1)]];
    let mut network = network(&links, 1);
    assert_eq!(add(&mut network, 1, definition("p1", 3, 700, Protection::None)), Outcome::Up);
    let mut strong = definition("p2", 3, 700, Protection::None);
    strong.constraints.priorities = [Priority::try_from(1).unwrap(); 2];
    assert_eq!(add(&mut network, 2, strong), Outcome::Up);
    assert_eq!(
        (status(&network, 1, "p1").state, held(&network, end(1, 1)), held(&network, end(2, 2))),
        (State::Down, 0, 700)
    );
    delete(&mut network, 2, "p2");
    network.run(secs(4.0));
    assert!(works(&network, [1, 3], "p1"));
}

#[test]
fn each_protection_survives_a_cut_of_any_link_and_is_made_whole_again() {
    let links = torus(3);
    for (protection, &link) in
        PROTECTIONS.into_iter().flat_map(|each| links.iter().map(move |link| (each, link)))
    {
        let mut network = network(&links, 1);
        assert_eq!(add(&mut network, 1, definition("p1", 5, 600, protection)), Outcome::Up);
        cut(&mut network, link, true);
        // The checks take up to 60 ms, and the news crosses one link.
        network.run(secs(match protection {
            Protection::Duplicated => 0.0,
            Protection::None => 0.2,
            _ => 0.066,
        }));
        for _ in 0..300 {
            assert!(works(&network, [1, 5], "p1"), "{protection:?} {link:?}");
            network.run(secs(0.01));
        }
        let status = status(&network, 1, "p1");
        assert_eq!(
            (status.state, status.routes.len()),
            (State::Up, 1 + usize::from(protection != Protection::None))
        );
    }
}

#[test]
fn standby_routes_of_one_to_n_share_their_bandwidth_one_at_a_time() {
    let links: Links = (1..=3).map(|port| [end(1, port), end(2, port)]).collect();
    let mut network = network(&links, 1);
    for name in ["p1", "p2"] {
        assert_eq!(add(&mut network, 1, definition(name, 2, 800, Protection::Shared)), Outcome::Up);
    }
    assert_eq!(links.iter().map(|link| held(&network, link[0])).collect::<Vec<_>>(), [800; 3]);
    let [first, second] = ["p1", "p2"].map(|name| deliveries(&network, 1, name)[0][0]);
    let working = |network: &Network| ["p1", "p2"].map(|name| works(network, [1, 2], name));
    for (link, is_cut, expected) in
        [(first, true, [true, true]), (second, true, [true, false]), (first, false, [true, true])]
    {
        cut(&mut network, link, is_cut);
        network.run(secs(5.0));
        assert_eq!(working(&network), expected);
    }
}

#[test]
fn a_path_moves_before_its_link_ends_even_over_links_that_it_fills() {
    let links = vec![[end(1, 1), end(2, 1)], [end(2, 2), end(3, 1)], [end(2, 3), end(3, 2)]];
    let mut network = network(&links, 1);
    let contacts =
        vec![contact(&network, links[1], 0.0, Some(30.0)), contact(&network, links[2], 20.0, None)];
    let plan = Plan::new(1, network.time(), None, contacts).unwrap();
    network.with(NodeId(1), |router, now| router.set_plan(plan, now));
    network.run(secs(3.0));
    let mut long = definition("p1", 3, 1000, Protection::None);
    long.constraints.duration = secs(60.0);
    assert!(matches!(
        add(&mut network, 1, long),
        Outcome::Refused(Refusal::Unmet(Unmet::Duration(false, _)))
    ));
    assert_eq!(add(&mut network, 1, definition("p1", 3, 1000, Protection::None)), Outcome::Up);
    for step in 7000..35_000 {
        if step == 30_000 {
            cut(&mut network, links[1], true);
        }
        assert!(works(&network, [1, 3], "p1"), "at {step} ms");
        network.run(secs(0.001));
    }
    assert_eq!(
        (
            status(&network, 1, "p1").reroutes,
            held(&network, links[1][0]),
            held(&network, links[0][0])
        ),
        (1, 0, 1000)
    );
}

#[test]
fn restarted_daemons_keep_their_labels_and_one_that_lost_them_is_told_again() {
    let mut network = network(&ring(6), 1);
    assert_eq!(add(&mut network, 1, definition("p1", 4, 100, Protection::Dedicated)), Outcome::Up);
    let tables = |network: &Network| {
        network.nodes.values().map(|node| node.tables.clone()).collect::<Vec<_>>()
    };
    let before = tables(&network);
    for node in (1..=6).map(NodeId) {
        network.kill(node);
        network.run(secs(100.0));
        network.start(node);
        assert_eq!(tables(&network), before);
    }
    for node in network.nodes.values_mut().skip(1).take(2) {
        node.journal.clear();
    }
    for node in [2, 3] {
        network.start(NodeId(node));
    }
    network.run(secs(25.0));
    assert!(works(&network, [1, 4], "p1") && status(&network, 1, "p1").state == State::Up);
}

#[test]
fn nothing_leaks_through_loss_flaps_restarts_and_races() {
    let links = torus(3);
    for seed in 0..25 {
        let mut network = network(&links, seed);
        let mut random = fastrand::Rng::with_seed(seed);
        let mut added = BTreeMap::new();
        network.loss = 0.05;
        for number in 0..150 {
            let node = random.u16(1..=9);
            match random.u8(..12) {
                0..4 => {
                    let to = (node + random.u16(..8)) % 9 + 1;
                    let mut definition = definition(
                        &format!("p{number}"),
                        to,
                        random.u64(..400),
                        PROTECTIONS[random.usize(..4)],
                    );
                    definition.constraints.priorities =
                        [Priority::try_from(random.u8(3..6)).unwrap(); 2];
                    added.insert(definition.name.clone(), [node, to]);
                    network.with(NodeId(node), |router, now| router.add(definition, now).unwrap());
                }
                4 | 5 => {
                    if let Some((name, ends)) = random.choice(&added) {
                        delete(&mut network, ends[0], name);
                    }
                }
                6 => network.kill(NodeId(node)),
                7 | 8 => {
                    network
                        .nodes
                        .get_mut(&NodeId(node))
                        .unwrap()
                        .journal
                        .retain(|_, _| number % 5 != 0);
                    network.start(NodeId(node));
                }
                _ => network.set_cut(
                    links[random.usize(..links.len())][random.usize(..2)],
                    random.u8(..3) == 0,
                ),
            }
            network.run(secs(random.f64().powi(4)));
            for end in
                links.concat().into_iter().filter(|end| network.nodes[&end.node].router.is_some())
            {
                assert!(held(&network, end) <= 1000, "seed {seed}");
            }
        }
        network.loss = 0.0;
        for &link in links.iter() {
            cut(&mut network, link, false);
        }
        for node in 1..=9 {
            network.start(NodeId(node));
        }
        network.run(secs(90.0));
        assert_converged(&mut network, 2 * links.len());
        for (name, &ends) in
            added.iter().filter(|(name, ends)| router(&network, ends[0]).definition(name).is_some())
        {
            let status = status(&network, ends[0], name);
            match status.state {
                State::Up => assert!(works(&network, ends, name), "seed {seed}: {status:?}"),
                _ => assert!(status.last_error.is_some(), "seed {seed}: {status:?}"),
            }
        }
        for (name, ends) in added.iter() {
            delete(&mut network, ends[0], name);
        }
        network.run(secs(5.0));
        assert_nothing_held(&network, &links);
    }
}
