//! `lsp`.

use std::{net::IpAddr, time::Duration};

use clap::{Args, Subcommand};
use orbway_ldp::Protection;
use orbway_link::units::{Priority, Rate};
use orbway_node::{
    Error, Result,
    control::{Client, NewPath},
};
use orbway_routes::{NodeRef, Prefix};
use orbway_te::{
    Constraints,
    report::{Found, PathStatus, Segment, Step},
};
use serde_json::json;

use crate::{
    context::Context,
    output::{cell, list, one_of, table, word},
};

#[derive(Subcommand)]
pub enum Command {
    /// Find a route that meets the constraints, and reserve nothing
    Path(Needs),
    /// Set up a two-way path. Returns when it is up or refused
    Add {
        /// Its name at this node
        name: String,
        /// Packets to this prefix enter it here [default: the address of --to, if that is one]
        #[arg(long, value_name = "PREFIX")]
        fec: Vec<Prefix>,
        /// Packets to this prefix enter it at the far node
        #[arg(long, value_name = "PREFIX")]
        reverse_fec: Vec<Prefix>,
        #[command(flatten)]
        needs: Needs,
    },
    /// Release a path
    Del {
        /// Its name
        name: String,
    },
    /// List the paths that were added here
    List,
    /// One of them, with its routes
    Show {
        /// Its name
        name: String,
    },
    /// Every direction of a path that starts, passes or ends here
    Segments,
}

#[derive(Args)]
pub struct Needs {
    /// The far node's name or id, or an address behind it
    #[arg(long, value_name = "NODE|ADDRESS")]
    to: String,
    /// What is reserved, and policed, from here to there
    #[arg(long, value_name = "MBIT/S", value_parser = rate, allow_negative_numbers = true)]
    bandwidth: Option<Rate>,
    /// And back
    #[arg(long, value_name = "MBIT/S", value_parser = rate, allow_negative_numbers = true)]
    reverse_bandwidth: Option<Rate>,
    /// The longest delay from here to there
    #[arg(long, value_name = "MS", value_parser = span::<1000>, allow_negative_numbers = true)]
    max_delay: Option<Duration>,
    /// And back
    #[arg(long, value_name = "MS", value_parser = span::<1000>, allow_negative_numbers = true)]
    reverse_max_delay: Option<Duration>,
    /// How long its links must last, by the link plan
    #[arg(long, value_name = "SECONDS", value_parser = span::<1>, allow_negative_numbers = true)]
    duration: Option<Duration>,
    /// Add a second route that shares no link: 1+1 sends on both, 1:1 stands by, 1:n shares its standby bandwidth
    #[arg(long, value_name = "KIND", value_parser = one_of::<Protection>(&["1+1", "1:1", "1:n"]))]
    protect: Option<Protection>,
    /// 0 to 7. It takes the bandwidth of paths that hold with a greater number [default: 4]
    #[arg(long, value_parser = priority)]
    priority: Option<Priority>,
    /// How strongly it holds its own [default: --priority]
    #[arg(long, value_name = "PRIORITY", value_parser = priority)]
    hold_priority: Option<Priority>,
}

fn rate(text: &str) -> std::result::Result<Rate, String> {
    text.parse::<f64>().map_err(|_| "it is no number".to_owned())?.try_into()
}

fn priority(text: &str) -> std::result::Result<Priority, String> {
    text.parse::<u8>().map_err(|_| "it is not 0 to 7".to_owned())?.try_into()
}

/// A time, in a unit of which `PER_SECOND` make a second.
fn span<const PER_SECOND: u32>(text: &str) -> std::result::Result<Duration, String> {
    let number = text.parse().ok().filter(|number| (0.0..=1e9).contains(number));
    let number: f64 = number.ok_or("it is not a number from 0 to 1000000000")?;
    Ok(Duration::from_secs_f64(number) / PER_SECOND)
}

impl Needs {
    fn address(&self) -> Option<IpAddr> {
        self.to.parse().ok()
    }

    fn constraints(&self, client: &Client) -> Result<Constraints> {
        let to = match self.address() {
            Some(address) => client.locate(address)?.node,
            None => {
                let node: NodeRef = self.to.parse().map_err(Error::input)?;
                client.status()?.peers.resolve(&node).map_err(Error::input)?
            }
        };
        let priority = self.priority.unwrap_or_default();
        Ok(Constraints {
            to,
            rates: [self.bandwidth, self.reverse_bandwidth].map(Option::unwrap_or_default),
            delays: [self.max_delay, self.reverse_max_delay],
            duration: self.duration.unwrap_or_default(),
            priorities: [priority, self.hold_priority.unwrap_or(priority)],
            protection: self.protect.unwrap_or(Protection::None),
        })
    }
}

impl Command {
    pub fn run(self, context: &Context) -> Result<()> {
        let client = context.client()?;
        let show = |name: &str, status: Option<PathStatus>| {
            let status = status.ok_or(Error::failed(format!("there is no path `{name}`")))?;
            context.print(&status, || describe(&status))
        };
        match self {
            Self::Path(needs) => {
                let found: Vec<Found> = client.compute_path(needs.constraints(&client)?)?;
                let mut document = json!(found.first());
                for standby in found.iter().skip(1) {
                    document["standby"] = json!(standby);
                }
                context.print(&document, || describe_found(&found))
            }
            Self::Add { name, mut fec, reverse_fec, needs } => {
                if fec.is_empty() {
                    fec.extend(needs.address().map(Prefix::from));
                }
                let constraints = needs.constraints(&client)?;
                let path = NewPath { name: name.clone(), fecs: [fec, reverse_fec], constraints };
                show(&name, client.add_path(path)?)
            }
            Self::Del { name } => {
                client.delete_path(name.clone())?;
                context.print(&json!({ "deleted": name }), || format!("deleted the path `{name}`"))
            }
            Self::List => {
                let paths: Vec<PathStatus> = client.paths(None)?;
                context.print(&json!({ "paths": paths }), || path_table(&paths))
            }
            Self::Show { name } => show(&name, client.paths(Some(name.clone()))?.pop()),
            Self::Segments => {
                let segments: Vec<Segment> = client.segments()?;
                context.print(&json!({ "segments": segments }), || segment_table(&segments))
            }
        }
    }
}

/// As `sat-1 3>1 sat-4`: out by port 3, and in by port 1.
pub fn chain(steps: &[Step]) -> String {
    let hops =
        steps.iter().map(|step| format!(" {}>{} {}", step.out_port, step.in_port, step.next));
    cell(steps.first().map(|step| &step.node)) + &hops.collect::<String>()
}

fn describe_found(found: &[Found]) -> String {
    let rows = found.iter().zip(["working", "standby"]).flat_map(|(path, role)| {
        let lifetime = cell(path.lifetime_s.map(f64::floor));
        [
            ("forward", &path.steps.forward, path.delay_ms),
            ("reverse", &path.steps.reverse, path.reverse_delay_ms),
        ]
        .map(|(way, steps, ms)| {
            [role.into(), way.into(), format!("{ms:.3}"), lifetime.clone(), chain(steps)]
        })
    });
    table(["ROUTE", "WAY", ">DELAY MS", ">LASTS S", "NODES AND PORTS"], rows)
}

fn describe(path: &PathStatus) -> String {
    let rows = path.routes.iter().flat_map(|route| {
        let state = match (route.active, route.up) {
            (true, _) => "active",
            (_, true) => "up",
            _ => "signalling",
        };
        [("forward", &route.steps.forward), ("reverse", &route.steps.reverse)]
            .map(|(way, steps)| [word(route.role), state.into(), way.into(), chain(steps)])
    });
    format!(
        "{}\n{}",
        path_table(std::slice::from_ref(path)),
        table(["ROUTE", "STATE", "WAY", "NODES AND PORTS"], rows)
    )
}

fn path_table(paths: &[PathStatus]) -> String {
    let row = |path: &PathStatus| {
        [
            path.name.clone(),
            path.to.to_string(),
            word(path.state),
            word(path.protection),
            format!("{} / {}", path.bandwidth_mbps.mbps(), path.reverse_bandwidth_mbps.mbps()),
            format!("{} / {}", list(&path.fecs), list(&path.reverse_fecs)),
            path.reroutes.to_string(),
            cell(path.last_error.as_ref()),
        ]
    };
    let headings =
        ["PATH", "TO", "STATE", "PROTECTION", ">MBIT/S", "PREFIXES", ">REROUTES", "LAST ERROR"];
    table(headings, paths.iter().map(row))
}

fn segment_table(segments: &[Segment]) -> String {
    let row = |each: &Segment| {
        [
            each.name.clone(),
            each.ingress.to_string(),
            word(each.role),
            if each.up { "up" } else { "signalling" }.into(),
            each.bandwidth_mbps.mbps().to_string(),
            cell(each.in_port),
            cell(each.in_label),
            cell(each.out_port),
            cell(each.out_label),
        ]
    };
    let headings =
        ["PATH", "FROM", "ROUTE", "STATE", ">MBIT/S", ">IN PORT", "LABEL", ">OUT PORT", "LABEL"];
    table(headings, segments.iter().map(row))
}
