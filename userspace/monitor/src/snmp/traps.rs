//! Notifications of the node's own links and paths.

use std::{collections::BTreeMap, time::Duration};

use async_snmp::{Agent, Oid, Value, VarBind};
use orbway_node::{Result, control::Client};

use super::{
    aside,
    objects::{Objects, PATHS, PORTS, below_root, oid},
};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// Each notification's table, the columns that it carries, and its state for a row that has gone.
const NOTIFICATIONS: [(u32, [u32; 2], i32); 2] = [(PORTS, [5, 4], 2), (PATHS, [8, 9], 5)];

/// By notification and row, the variables.
type States = BTreeMap<(usize, Vec<u32>), Vec<(Oid, Value)>>;

fn states(client: &Client) -> Result<States> {
    let mut objects = Objects::default();
    let mut states = States::new();
    for port in client.ports()?.iter() {
        objects.add_port(port);
    }
    for path in client.paths(None).iter().flatten() {
        objects.add_path(path);
    }
    for (kind, &(table, columns, _)) in NOTIFICATIONS.iter().enumerate() {
        for column in columns {
            for (name, value) in &objects.0 {
                let index =
                    below_root(name).and_then(|arcs| arcs.strip_prefix(&[1, table, 1, column]));
                if let Some(index) = index {
                    states
                        .entry((kind, index.into()))
                        .or_default()
                        .push((name.clone(), value.clone()));
                }
            }
        }
    }
    Ok(states)
}

pub async fn watch(agent: &Agent, client: &Client) {
    let mut before: Option<States> = None;
    loop {
        let client = client.clone();
        if let Ok(now) = aside(move || states(&client)).await {
            let old = before.replace(now.clone()).unwrap_or(now.clone());
            let changed = now
                .iter()
                .filter(|(key, state)| old.get(key) != Some(state))
                .map(|(key, state)| (key.0, state.clone()));
            let gone =
                old.iter().filter(|(key, _)| !now.contains_key(key)).map(|(&(kind, _), state)| {
                    let values = [Value::Integer(NOTIFICATIONS[kind].2), super::objects::text("")];
                    (kind, state.iter().map(|(name, _)| name.clone()).zip(values).collect())
                });
            for (kind, state) in changed.chain(gone).collect::<Vec<(usize, Vec<_>)>>() {
                let variables =
                    state.into_iter().map(|(name, value)| VarBind::new(name, value)).collect();
                agent
                    .send_trap_best_effort(
                        &oid(&[0, kind as u32 + 1]),
                        agent.uptime_hundredths(),
                        variables,
                    )
                    .await;
            }
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
