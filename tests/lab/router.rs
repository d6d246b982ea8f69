//! A gateway as ordinary tools and hosts see it.

use std::fs;

use orbway_wire::ip::Family;

use crate::{
    needs_root,
    rig::{
        eventually,
        lab::{Lab, Run},
        packet::{FAMILIES, host},
    },
};

/// `line`, with host-c (subnet 3) behind a plain Linux router on gw-a's port 3 (subnet 4).
fn with_ground_router() -> Lab {
    let scenario = r#"
        node = [
            { name = "host-a", role = "host" }, { name = "gw-a", role = "gateway" },
            { name = "gw-b", role = "gateway" }, { name = "host-b", role = "host" },
            { name = "router", role = "gateway" }, { name = "host-c", role = "host" },
        ]
        link = [
            { a = "host-a", b = "gw-a" }, { a = "gw-a", b = "gw-b" }, { a = "gw-b", b = "host-b" },
            { a = "host-c", b = "router" }, { a = "gw-a", b = "router", kind = "ground" },
        ]"#;
    let lab = Lab::from_scenario(scenario, "");
    lab.node("router", "detach").ok();
    for family in FAMILIES {
        lab.exec("router", &format!("ip route add default via {}", host(family, 4, 1))).ok();
    }
    lab
}

fn subnet(family: Family, number: u8) -> String {
    format!("{}/{}", host(family, number, 0), [24, 64][family as usize])
}

#[test]
fn traceroute_shows_both_gateways() {
    needs_root!();
    let lab = Lab::up("line");
    for family in FAMILIES {
        let far = host(family, 2, 2);
        let trace =
            lab.exec("host-a", &format!("traceroute -n -q 1 -N 1 -m 5 -w 30,0,0 {far}")).ok();
        let hops: Vec<_> =
            trace.lines().skip(1).map(|line| line.split_whitespace().nth(1).unwrap()).collect();
        assert_eq!(hops, [host(family, 1, 1), host(family, 2, 1), far].map(|hop| hop.to_string()));

        let nowhere =
            lab.exec("host-a", &format!("ping -c 1 -w 60 {}", host(family, 77, 1))).stdout;
        assert!(nowhere.contains(["Net Unreachable", "No route"][family as usize]), "{nowhere}");
    }
}

#[test]
fn path_mtu_is_discovered_and_fragments_cross() {
    needs_root!();
    let network = "network = { frame_length = 1400, packing = false }\n";
    let lab = Lab::from_scenario(&[network, orbway_lab::BUILT_IN[0].1].concat(), "");
    // Without DF the gateway fragments it. The answer is fragmented by the other gateway.
    lab.ping("host-a", host(Family::V4, 2, 2), "-M dont -s 1450");
    for family in FAMILIES {
        let far = host(family, 2, 2);
        let refused = lab.exec("host-a", &format!("ping -M do -s 1400 -c 1 -w 60 {far}")).stdout;
        assert!(refused.contains(["mtu = 1335", "mtu=1335"][family as usize]), "{refused}");
        lab.ping("host-a", far, ["-M do -s 1307", "-M do -s 1287"][family as usize]);
        lab.ping("host-a", far, "-s 5000");
    }
}

#[test]
fn a_gateways_own_traffic_crosses_with_a_small_table_and_a_large_one() {
    needs_root!();
    let line = orbway_lab::BUILT_IN[0].1;
    for limits in ["", "limits = { kernel_routes = 0 }\n"] {
        let lab = Lab::from_scenario(&format!("{limits}{line}"), "");
        for family in FAMILIES {
            let before = lab.sent("sat-2", 2);
            lab.ping("gw-a", host(family, 2, 2), "-s 3000");
            lab.ping("gw-a", host(family, 2, 1), "");
            lab.ping("gw-a", host(family, 1, 2), "");
            lab.ping("host-a", host(family, 2, 2), "");
            assert!(lab.sent("sat-2", 2) >= before + 15);
        }
    }
}

#[test]
fn ssh_reaches_a_gateway_from_the_ground_and_from_above() {
    needs_root!();
    let lab = Lab::up("line");
    Run::of(lab.command("lab exec gw-a -- ssh-keygen -q -t ed25519 -f key -N").arg("")).ok();
    let key = lab.path("key").display().to_string();
    lab.write(
        "sshd",
        format!(
            "HostKey {key}\nAuthorizedKeysFile {key}.pub\nStrictModes no\nPidFile none\nUsePAM no\n"
        ),
    );
    fs::create_dir_all("/run/sshd").unwrap();
    let _server = lab.spawn("gw-a", "/usr/sbin/sshd -D -e -f sshd");
    lab.await_listener("gw-a", 22);
    for (family, (from, subnet)) in
        FAMILIES.into_iter().flat_map(|f| [(f, ("host-a", 1)), (f, ("host-b", 2))])
    {
        let options = "-F none -i key -o BatchMode=yes -o StrictHostKeyChecking=no -o UserKnownHostsFile=hosts";
        let said = lab
            .exec(
                from,
                &format!("timeout 60 ssh {options} {} echo $SSH_CLIENT", host(family, 1, 1)),
            )
            .ok();
        assert!(said.contains(&format!("{} ", host(family, subnet, 2))), "{said}");
    }
}

#[test]
fn the_ground_is_forwarded_to_by_our_routes_and_the_kernels() {
    needs_root!();
    let lab = with_ground_router();
    for family in FAMILIES {
        let prefix = subnet(family, 3);
        let far = host(family, 3, 2);
        let router = host(family, 4, 2);
        let goes_by_xdp = |source: &str| {
            lab.ping("host-a", far, "");
            eventually("the router is resolved", &"ground".into(), || {
                lab.lookup("gw-a", far)["action"].take()
            });
            let before = lab.sent("gw-a", 3);
            assert!(lab.ping("host-a", far, "").contains("ttl=62"));
            assert!(lab.sent("gw-a", 3) >= before + 3);
            assert_eq!(lab.lookup("gw-a", far)["source"], source);
        };
        lab.exec("gw-a", &format!("ip route add {prefix} via {router}")).ok();
        goes_by_xdp("kernel");
        lab.exec("gw-a", &format!("ip route del {prefix} via {router}")).ok();
        assert_eq!(lab.lookup("gw-a", far)["reason"], "no_route");
        lab.node("gw-a", &format!("route add {prefix} --via {router}")).ok();
        goes_by_xdp("static");
    }

    // The router is replaced by one with another MAC address.
    lab.exec("router", "ip link set port2 address 02:00:00:00:00:42").ok();
    lab.exec("gw-a", "ip neighbour flush all").ok();
    for family in FAMILIES {
        lab.ping("host-a", host(family, 3, 2), "");
    }
}

#[test]
fn the_best_source_wins_and_the_next_takes_over() {
    needs_root!();
    let lab = Lab::up("line");
    for family in FAMILIES {
        let prefix = subnet(family, 2);
        let far = host(family, 2, 2);
        let chosen = || ["source", "action"].map(|key| lab.lookup("gw-a", far)[key].take());
        lab.exec("gw-a", &format!("ip route add blackhole {prefix} metric 5000")).ok();
        assert_eq!(chosen(), ["config", "datagram"]);
        lab.node("gw-a", &format!("route add {prefix} --label 5 --port 2")).ok();
        assert_eq!(chosen(), ["static", "label"]);
        lab.exec(
            "gw-a",
            &format!(
                "ip address add {}/{} dev port1",
                host(family, 2, 9),
                [24, 64][family as usize]
            ),
        )
        .ok();
        eventually("the subnet is connected", &"connected".into(), || chosen()[0].take());
        lab.exec("gw-a", &format!("ip address flush dev port1 to {prefix}")).ok();
        eventually("the subnet is gone", &"static".into(), || chosen()[0].take());
        lab.node("gw-a", &format!("route del {prefix}")).ok();
        assert_eq!(chosen(), ["config", "datagram"]);
        lab.node("gw-a", &format!("route del {prefix}")).ok();
        assert_eq!(chosen(), ["kernel", "drop"]);
    }
}

#[test]
fn a_flood_of_kernel_routes_is_followed_to_the_last() {
    const COUNT: usize = 60_000;
    needs_root!();
    let lab = Lab::up("line");
    let line = |n: usize| format!("route add 198.19.{}.{}/32 via 198.18.1.2\n", n >> 8, n & 0xFF);
    lab.write("batch", (0..COUNT).map(line).collect::<String>());
    let count = || lab.node("gw-a", "show status --json").json()["routes"]["kernel"].as_u64();
    lab.exec("gw-a", "ip -batch batch").ok();
    eventually("kernel routes", &Some(COUNT as u64), count);
    // The kernel removes an interface's IPv4 routes without a word.
    lab.exec("gw-a", "ip link set port1 down").ok();
    eventually("kernel routes", &None, count);
}
