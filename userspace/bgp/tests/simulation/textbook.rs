//! The examples of Bonaventure's *Computer Networking: Principles, Protocols and Practice*.

use crate::network::{Network, neighbor};

const P: &str = "1.0.0.0/8";
const OWNS: &str = "networks = ['1.0.0.0/8']\n";
const ALL: &str = "import = 'all'; export = 'all'";

#[test]
fn a_backup_link_is_used_only_while_the_primary_is_down() {
    let mut net = Network::new();
    let policies =
        "policy = { low = [{ set_preference = 100 }], high = [{ set_preference = 200 }] }\n";
    net.add(
        1,
        1,
        &[
            policies,
            &neighbor(2, 2, "import = 'low'; export = 'all'"),
            &neighbor(3, 2, "import = 'high'; export = 'all'"),
        ]
        .concat(),
    );
    for router in [2, 3] {
        net.add(router, 2, &[OWNS, &neighbor(1, 1, ALL)].concat());
    }
    net.run(5.0);
    assert_eq!(
        (net.next(1, P), net.explain(1, P).decided_by.unwrap()),
        (Some(3), "2: highest local preference".into())
    );
    net.cut.insert((1, 3));
    net.run(91.0);
    assert_eq!(net.next(1, P), Some(2));
    net.cut.clear();
    net.run(70.0);
    assert_eq!(net.next(1, P), Some(3));
}

/// AS1 has R6, R7 and R8. R6 peers with AS2's R2, and R7 with its R3.
fn potato(meds: [&str; 2]) -> Network {
    let mut net = Network::new();
    for (router, far) in [(6, Some(2)), (7, Some(3)), (8, None)] {
        let inside: String = [6, 7, 8]
            .into_iter()
            .filter(|&other| other != router)
            .map(|other| neighbor(other, 1, ""))
            .collect();
        net.add(router, 1, &(inside + &far.map(|far| neighbor(far, 2, ALL)).unwrap_or_default()));
    }
    for ((router, far), med) in [(2, 6), (3, 7)].into_iter().zip(meds) {
        net.add(
            router,
            2,
            &format!(
                "{OWNS}policy.out = [{{ {med} }}]\n{}",
                neighbor(far, 1, "import = 'all'; export = 'out'")
            ),
        );
    }
    net.costs.extend([((8, 2), Some(98)), ((8, 3), Some(1))]);
    net.run(5.0);
    net
}

fn choices(net: &Network) -> [(Option<u8>, String); 3] {
    [6, 7, 8].map(|router| (net.next(router, P), net.explain(router, P).decided_by.unwrap()))
}

#[test]
fn hot_potato_leaves_by_the_nearest_exit_and_follows_the_interior() {
    let mut net = potato(["", ""]);
    let own = "5: eBGP before iBGP";
    let nearest = "6: nearest next hop";
    assert_eq!(
        choices(&net),
        [(Some(2), own.into()), (Some(3), own.into()), (Some(3), nearest.into())]
    );
    for (cost, exit, step) in [
        (Some(99), 2, nearest),
        (Some(98), 2, "7: lowest router id"),
        (Some(1), 3, nearest),
        (None, 2, "1: reachable next hop"),
    ] {
        net.set_cost(8, 3, cost);
        net.run(1.0);
        assert_eq!(choices(&net)[2], (Some(exit), step.into()));
    }
}

#[test]
fn cold_potato_carries_it_to_the_exit_with_the_lowest_med() {
    let net = potato(["set_med = 1", "set_med = 98"]);
    assert_eq!(choices(&net).map(|choice| choice.0), [Some(2); 3]);
    assert_eq!(choices(&net)[1].1, "4: lowest MED");
}

#[test]
fn meds_of_different_ases_are_not_compared() {
    let mut net = Network::new();
    let offers = [(2, 2, 50), (3, 3, 10), (4, 2, 20)];
    net.add(1, 1, &offers.map(|(router, asn, _)| neighbor(router, asn, ALL)).concat());
    for (router, asn, med) in offers {
        net.add(
            router,
            asn,
            &format!(
                "{OWNS}export = 'out'\npolicy.out = [{{ set_med = {med} }}]\n{}",
                neighbor(1, 1, ALL)
            ),
        );
    }
    net.costs.extend([((1, 2), Some(1)), ((1, 3), Some(3)), ((1, 4), Some(2))]);
    net.run(5.0);
    assert_eq!(net.next(1, P), Some(4), "2 loses to 4 by its MED, and 3 by its distance");
}

#[test]
fn exports_are_valley_free_across_an_as_and_its_sibling() {
    const KINDS: [(&str, &str); 4] = [
        ("customer", "provider"),
        ("peer", "peer"),
        ("provider", "customer"),
        ("sibling", "sibling"),
    ];
    let mut net = Network::new();
    // Routers 1 and 2 of AS 1 each have a neighbour of every kind. 13's provider is 30.
    for (router, first) in [(1, 10), (2, 20)] {
        let mut text = format!("networks = ['1.{router}.0.0/16']\n{}", neighbor(3 - router, 1, ""));
        for (far, (relation, back)) in (first..).zip(KINDS) {
            text += &neighbor(far, far.into(), &format!("relation = '{relation}'"));
            let upstream =
                if far == 13 { neighbor(30, 30, "relation = 'provider'") } else { String::new() };
            net.add(
                far,
                far.into(),
                &format!(
                    "networks = ['1.{far}.0.0/16']\n{upstream}{}",
                    neighbor(router, 1, &format!("relation = '{back}'"))
                ),
            );
        }
        net.add(router, 1, &text);
    }
    net.add(
        30,
        30,
        &format!("networks = ['1.30.0.0/16']\n{}", neighbor(13, 13, "relation = 'customer'")),
    );
    net.run(10.0);
    let reached = |from| {
        [1, 10, 11, 12, 13, 30]
            .into_iter()
            .filter(|to| net.next(from, &format!("1.{to}.0.0/16")).is_some())
            .collect::<Vec<_>>()
    };
    assert_eq!([reached(20), reached(23)], [[1, 10, 11, 12, 13, 30]; 2]);
    assert_eq!([reached(21), reached(22)], [[1, 10, 13]; 2]);
    assert_eq!(net.explain(21, "1.10.0.0/16").paths[0].communities, [], "our marks stay inside");
}

#[test]
fn disagree_settles_in_one_of_its_two_states() {
    let mut outcomes = Vec::new();
    for first in [3, 4] {
        let mut net = Network::new();
        net.add(1, 1, &[OWNS, &neighbor(3, 3, ALL), &neighbor(4, 4, ALL)].concat());
        for router in [3, 4] {
            let other =
                neighbor(7 - router, (7 - router).into(), "import = 'high'; export = 'all'");
            net.add(
                router,
                router.into(),
                &["policy.high = [{ set_preference = 200 }]\n", &neighbor(1, 1, ALL), &other]
                    .concat(),
            );
        }
        net.cut.insert((1, 7 - first));
        net.run(5.0);
        net.cut.clear();
        net.run(60.0);
        let changes = net.fib_changes;
        net.run(600.0);
        assert_eq!(
            (net.fib_changes, &*net.session(7 - first, 1).unwrap().state),
            (changes, "established")
        );
        outcomes.push([net.next(3, P), net.next(4, P)]);
    }
    assert_eq!(outcomes, [[Some(1), Some(3)], [Some(4), Some(1)]]);
}
