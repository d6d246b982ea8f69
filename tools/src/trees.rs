//! `multicast show`, and the drawing of trees.

use std::fmt::Display;

use orbway_multicast::report::{Listener, MemberStatus, TreeStatus};
use orbway_node::Result;
use orbway_routes::Peers;
use serde_json::{Value, json};

use crate::{
    context::Context,
    output::{cell, list, table},
};

/// The tree below `root`, a line for each node that branches or has a `remark`.
pub fn draw<N: Copy + PartialEq, D: Display>(
    root: N,
    edges: &[[N; 2]],
    name: &impl Fn(N) -> D,
    remark: &impl Fn(N) -> Option<String>,
) -> String {
    let children = |node| {
        edges.iter().filter(move |edge| edge[0] == node).map(|edge| edge[1]).collect::<Vec<N>>()
    };
    let mut text = String::new();
    let mut waiting = vec![(root, String::new(), String::new())];
    while let Some((mut node, mut line, indent)) = waiting.pop() {
        line += &name(node).to_string();
        while let ([only], None) = (&children(node)[..], remark(node)) {
            node = *only;
            line += &format!(" > {}", name(node));
        }
        text += &format!(
            "{line}{}\n",
            remark(node).map(|remark| format!("  {remark}")).unwrap_or_default()
        );
        for (index, child) in children(node).into_iter().rev().enumerate() {
            let (twig, stem) = if index == 0 { ("└─ ", "   ") } else { ("├─ ", "│  ") };
            waiting.push((child, indent.clone() + twig, indent.clone() + stem));
        }
    }
    text
}

/// Each link of the members' paths. They report at different times, so a node keeps its first parent.
fn edges(members: &[MemberStatus]) -> Vec<[orbway_wire::NodeId; 2]> {
    let mut edges: Vec<[_; 2]> = Vec::new();
    for member in members {
        for pair in member.path.windows(2) {
            let is_new = pair[1] != member.path[0] && edges.iter().all(|edge| edge[1] != pair[1]);
            edges.extend(is_new.then_some([pair[0], pair[1]]));
        }
    }
    edges
}

pub fn tree_json(tree: &TreeStatus, peers: &Peers) -> Value {
    let mut object = json!(tree);
    object["source"] = json!(peers.name(tree.source));
    for (index, member) in tree.members.iter().flatten().enumerate() {
        object["members"][index]["node"] = json!(peers.name(member.node));
        object["members"][index]["path"] =
            member.path.iter().map(|&node| json!(peers.name(node))).collect();
    }
    object
}

fn describe(tree: &TreeStatus, peers: &Peers) -> Option<String> {
    let members = tree.members.as_ref()?;
    let remark = |node| {
        let member = members.iter().find(|member| member.node == node)?;
        Some(format!("{:.1} ms", member.delay_ms))
    };
    let edges = edges(members);
    let awaited = members
        .iter()
        .filter(|member| !member.reached)
        .map(|member| format!("{} is not reached yet\n", peers.name(member.node)));
    Some(format!(
        "{}: {} members, {} links, {} updates\n{}{}",
        tree.stream,
        members.len(),
        edges.len(),
        cell(tree.updates),
        draw(tree.source, &edges, &|node| peers.name(node), &remark),
        awaited.collect::<String>(),
    ))
}

pub fn show(context: &Context) -> Result<()> {
    let client = context.client()?;
    let status = client.multicast()?;
    let peers = client.status()?.peers;
    let mut document = json!(status);
    document["trees"] = status.trees.iter().map(|tree| tree_json(tree, &peers)).collect();
    for (index, stream) in status.streams.iter().enumerate() {
        document["streams"][index]["source"] = json!(peers.name(stream.source));
    }
    let entry = |tree: &TreeStatus| {
        let stream = tree.stream;
        let source = peers.name(tree.source).to_string();
        [
            stream.group.to_string(),
            stream.sender.to_string(),
            source,
            tree.session.to_string(),
            cell(tree.parent),
            list(&tree.children),
            list(&tree.local),
        ]
    };
    let listener = |each: &Listener| {
        let senders = match (each.excludes, &each.sources[..]) {
            (true, []) => "any".into(),
            (true, barred) => format!("all but {}", list(barred)),
            (false, wanted) => list(wanted),
        };
        [each.port.to_string(), each.group.to_string(), cell(each.host), senders]
    };
    context.print(&document, || {
        let mut parts = vec![table(
            ["GROUP", "SENDER", "SOURCE", ">SESSION", ">PARENT", "CHILDREN", "GROUND"],
            status.trees.iter().map(entry),
        )];
        parts.extend((!status.listeners.is_empty()).then(|| {
            table([">PORT", "GROUP", "LISTENER", "SENDERS"], status.listeners.iter().map(listener))
        }));
        parts.extend(status.trees.iter().filter_map(|tree| describe(tree, &peers)));
        parts.join("\n")
    })
}
