//! `sim tree`.

use clap::Args;
use orbway_multicast::model::Grid;
use orbway_node::{Error, Result};
use orbway_orbit::{Km, Location};
use serde::Serialize;

use super::{GridOptions, Output, Plot, Report};
use crate::{context::Context, trees::draw};

#[derive(Args)]
pub struct Options {
    /// The source's location
    #[arg(long, value_name = "PLANE,SLOT")]
    source: Location,
    /// A member's location
    #[arg(long, value_name = "PLANE,SLOT", required = true, num_args = 1..)]
    member: Vec<Location>,
    /// The tree that a source plans, and not the paper's
    #[arg(long)]
    planned: bool,
    #[command(flatten)]
    grid: GridOptions,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Member {
    location: Location,
    delay_ms: f64,
    unicast_ms: f64,
}

#[derive(Serialize)]
struct Answer {
    source: Location,
    edges: Vec<[Location; 2]>,
    members: Vec<Member>,
}

impl Report for Answer {
    fn json(&self) -> impl Serialize {
        self
    }

    fn text(&self) -> String {
        let remark = |location| {
            let member = self.members.iter().find(|member| member.location == location)?;
            Some(format!("{:.1} ms (unicast {:.1})", member.delay_ms, member.unicast_ms))
        };
        let tree = draw(self.source, &self.edges, &|location| location, &remark);
        format!("{tree}\n{} links", self.edges.len())
    }

    fn rows(&self) -> impl Iterator<Item = Vec<String>> {
        let header =
            ["parent_plane", "parent_slot", "child_plane", "child_slot"].map(String::from).into();
        let row = |edge: &[Location; 2]| {
            edge.iter()
                .flat_map(|end| [end.plane, end.slot])
                .map(|number| number.to_string())
                .collect()
        };
        [header].into_iter().chain(self.edges.iter().map(row))
    }

    fn plots(&self) -> Vec<Plot> {
        // A link round the grid's edge would cross the whole chart.
        let near = self
            .edges
            .iter()
            .filter(|[a, b]| a.plane.abs_diff(b.plane) + a.slot.abs_diff(b.slot) == 1);
        let points = near.flat_map(|edge| {
            let [a, b] = edge.map(|end| (f64::from(end.plane), f64::from(end.slot)));
            [a, b, (b.0, f64::NAN)]
        });
        vec![Plot {
            title: format!("The tree from {}", self.source),
            axes: ["plane", "slot"],
            lines: vec![("links".into(), points.collect())],
        }]
    }
}

pub fn run(context: &Context, options: &Options) -> Result<()> {
    let polar = options.grid.grid()?;
    let source = options.source;
    let mut members = options.member.clone();
    members
        .iter()
        .chain([&source])
        .try_for_each(|&location| polar.check(location).map(drop))
        .map_err(Error::Input)?;
    members.sort();
    members.dedup();
    let grid = Grid::new(&polar);
    let tree =
        if options.planned { grid.planned(source, &members) } else { grid.tree(source, &members) };
    let ms = |metres: u64| Km(metres as f64 / 1000.0).delay().ms();
    let member = |&location: &Location| Member {
        location,
        delay_ms: ms(tree.depth(location).unwrap_or_default()),
        unicast_ms: ms(grid.unicast(source, location).metres),
    };
    let members = members.iter().map(member).collect();
    options.output.write(context, &Answer { source, edges: tree.edges(), members })
}
