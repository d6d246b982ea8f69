//! `sim multicast`: section IV of Ekici, Akyildiz and Bender's multicast paper.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
};

use clap::{Args, value_parser};
use fastrand::Rng;
use orbway_multicast::model::{Grid, Tree};
use orbway_node::{Error, Result};
use orbway_orbit::{Direction, Location, PolarGrid};
use serde::Serialize;

use super::{GridOptions, Output, Plot, Report};
use crate::{context::Context, output::table};

/// Each distribution's name, and its islands' most members and greatest radius in hops.
const DISTRIBUTIONS: [(&str, Option<(usize, usize)>); 4] = [
    ("uniform", None),
    ("islands-1", Some((5, 4))),
    ("islands-2", Some((10, 3))),
    ("islands-3", Some((15, 2))),
];
const MAX_GROUP: usize = 70;
/// Figure 8's group sizes, and its greatest threshold.
const CHANGING: ([usize; 5], usize) = ([5, 10, 20, 30, 40], 10);
/// Each figure's name, its title and what it shows.
const FIGURES: [(&str, &str, &str); 8] = [
    ("6", "Delay above unicast", "%"),
    ("7", "Tree length over all unicast paths", "ratio"),
    ("9", "Shortest-path tree longer by", "%"),
    ("10", "Core-based tree longer by", "%"),
    ("11", "Core-based delay above unicast", "%"),
    ("planned-length", "Planned tree shorter by", "%"),
    ("planned-delay", "Planned delay above unicast", "%"),
    ("8", "Tree longer before its update by", "%"),
];

#[derive(Args)]
pub struct Options {
    /// How many random groups each point is the mean of
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    runs: u32,
    /// What they are drawn from
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    grid: GridOptions,
    #[command(flatten)]
    output: Output,
}

#[derive(Clone, Serialize)]
struct Point {
    figure: &'static str,
    series: String,
    /// The group's size; in figure 8, the threshold.
    x: usize,
    y: f64,
}

#[derive(Serialize)]
struct Figures {
    runs: u32,
    points: Vec<Point>,
}

struct Study<'a> {
    polar: &'a PolarGrid,
    grid: Grid<'a>,
    runs: u32,
}

fn percent_above(value: u64, base: u64) -> f64 {
    100.0 * (value as f64 / base as f64 - 1.0)
}

impl Study<'_> {
    fn anywhere(&self, random: &mut Rng) -> Location {
        self.grid.locations()[random.usize(..self.grid.locations().len())]
    }

    /// A location that is not in `taken`.
    fn outside(&self, taken: &[Location], random: &mut Rng) -> Location {
        loop {
            match self.anywhere(random) {
                location if taken.contains(&location) => {}
                location => return location,
            }
        }
    }

    /// The locations within `radius` links of `core`, that first.
    fn island(&self, core: Location, radius: usize) -> Vec<Location> {
        let mut all = vec![core];
        let mut done = 0;
        for _ in 0..radius {
            for index in std::mem::replace(&mut done, all.len())..all.len() {
                for (next, _) in
                    Direction::ALL.map(|way| self.polar.step(all[index], way)).into_iter().flatten()
                {
                    all.extend((!all.contains(&next)).then_some(next));
                }
            }
        }
        all
    }

    /// A source, and then `size` members: section IV-A.
    fn group(
        &self,
        size: usize,
        islands: Option<(usize, usize)>,
        random: &mut Rng,
    ) -> Vec<Location> {
        let mut group = vec![self.anywhere(random)];
        while group.len() <= size {
            let core = self.outside(&group, random);
            let (count, radius) = islands.map_or((1, 0), |(most, radius)| {
                (random.usize(1..=most), random.usize(1..=radius))
            });
            let mut island = self.island(core, radius);
            random.shuffle(&mut island[1..]);
            island.retain(|location| !group.contains(location));
            group.extend(island.into_iter().take(count));
        }
        group.truncate(size + 1);
        group
    }

    /// One group's values, in the order of [`FIGURES`].
    fn compare(&self, source: Location, members: &[Location]) -> [f64; 7] {
        let grid = &self.grid;
        let tree = grid.tree(source, members);
        let planned = grid.planned(source, members);
        let core = grid.core(source, members);
        let shared = grid.shortest_paths(core, members);
        let to_core = grid.unicast(source, core);
        let delay = |tree: &Tree, before: u64| {
            let each = members.iter().map(|&member| {
                percent_above(
                    before + tree.depth(member).unwrap_or(0),
                    grid.unicast(source, member).metres,
                )
            });
            each.sum::<f64>() / members.len() as f64
        };
        [
            delay(&tree, 0),
            tree.size() as f64
                / members
                    .iter()
                    .map(|&member| u64::from(grid.unicast(source, member).links))
                    .sum::<u64>() as f64,
            percent_above(grid.shortest_paths(source, members).size(), tree.size()),
            percent_above(u64::from(to_core.links) + shared.size(), tree.size()),
            delay(&shared, to_core.metres),
            -percent_above(planned.size(), tree.size()),
            delay(&planned, 0),
        ]
    }

    /// After each join or leave, how much longer the tree is than a new one: section IV-C.
    fn degenerate(&self, size: usize, random: &mut Rng) -> [f64; CHANGING.1] {
        let mut group = self.group(size, None, random);
        let mut tree = self.grid.tree(group[0], &group[1..]);
        std::array::from_fn(|change| {
            if change % 2 == 0 {
                let member = self.outside(&group, random);
                tree.join(member);
                group.push(member);
            } else {
                tree.leave(group.swap_remove(random.usize(1..group.len())));
            }
            percent_above(tree.size(), self.grid.tree(group[0], &group[1..]).size())
        })
    }

    fn mean<const N: usize>(&self, mut run: impl FnMut() -> [f64; N]) -> [f64; N] {
        let sum = (0..self.runs)
            .map(|_| run())
            .fold([0.0; N], |sum, values| std::array::from_fn(|index| sum[index] + values[index]));
        sum.map(|sum| (sum / f64::from(self.runs) * 1e4).round() / 1e4)
    }

    /// The points for groups of one size: of a distribution, or with none of figure 8.
    fn points(&self, size: usize, distribution: Option<usize>, mut random: Rng) -> Vec<Point> {
        let Some((name, islands)) = distribution.map(|index| DISTRIBUTIONS[index]) else {
            let point = |(x, y)| Point { figure: "8", series: format!("{size} members"), x, y };
            return (1..)
                .zip(self.mean(|| self.degenerate(size, &mut random)))
                .map(point)
                .collect();
        };
        let means = self.mean(|| {
            let group = self.group(size, islands, &mut random);
            self.compare(group[0], &group[1..])
        });
        FIGURES
            .iter()
            .zip(means)
            .map(|(&(figure, ..), y)| Point { figure, series: name.into(), x: size, y })
            .collect()
    }
}

impl Figures {
    /// Each line of a figure.
    fn lines(&self, figure: &str) -> Vec<(String, Vec<(f64, f64)>)> {
        let points: Vec<&Point> =
            self.points.iter().filter(|point| point.figure == figure).collect();
        let lines = points.chunk_by(|a, b| a.series == b.series);
        lines
            .map(|line| {
                (
                    line[0].series.clone(),
                    line.iter().map(|point| (point.x as f64, point.y)).collect(),
                )
            })
            .collect()
    }
}

impl Report for Figures {
    fn json(&self) -> impl Serialize {
        self
    }

    fn text(&self) -> String {
        let figure = |&(name, title, unit): &(&str, &str, &str)| {
            let rows = self.lines(name).into_iter().map(|(series, points)| {
                [series, points.iter().map(|(_, y)| format!("{y:7.2}")).collect()]
            });
            let xs: String = self
                .lines(name)
                .into_iter()
                .take(1)
                .flat_map(|line| line.1)
                .map(|(x, _)| format!("{x:7}"))
                .collect();
            format!(
                "{name}: {title}, {unit}\n{}",
                table([if name == "8" { "THRESHOLD" } else { "MEMBERS" }, &format!(">{xs}")], rows)
            )
        };
        FIGURES.iter().map(figure).collect::<Vec<_>>().join("\n")
    }

    fn rows(&self) -> impl Iterator<Item = Vec<String>> {
        let row = |point: &Point| {
            vec![
                point.figure.into(),
                point.series.clone(),
                point.x.to_string(),
                point.y.to_string(),
            ]
        };
        [["figure", "series", "x", "y"].map(String::from).into()]
            .into_iter()
            .chain(self.points.iter().map(row))
    }

    fn plots(&self) -> Vec<Plot> {
        let plot = |&(name, title, unit): &(&str, &str, &'static str)| Plot {
            title: if name.len() < 3 { format!("Figure {name}: {title}") } else { title.into() },
            axes: [if name == "8" { "threshold" } else { "members" }, unit],
            lines: self.lines(name),
        };
        FIGURES.iter().map(plot).collect()
    }
}

pub fn run(context: &Context, options: &Options) -> Result<()> {
    let polar = options.grid.grid()?;
    if !(MAX_GROUP + 2..=2000).contains(&polar.locations().count()) {
        return Err(Error::input(format!(
            "this needs a grid of {} to 2000 satellites",
            MAX_GROUP + 2
        )));
    }
    let study = Study { polar: &polar, grid: Grid::new(&polar), runs: options.runs };
    let compared = (0..DISTRIBUTIONS.len())
        .flat_map(|index| (5..=MAX_GROUP).step_by(5).map(move |size| (size, Some(index))));
    // Each job has its own seed, so that the answer does not depend on the threads.
    let mut seeds = Rng::with_seed(options.seed);
    let jobs: Vec<_> = compared
        .chain(CHANGING.0.map(|size| (size, None)))
        .map(|job| (job, seeds.fork()))
        .collect();
    let next = AtomicUsize::new(0);
    let work = || {
        let own = std::iter::repeat_with(|| next.fetch_add(1, Relaxed))
            .map_while(|index| Some((index, jobs.get(index)?)));
        own.map(|(index, ((size, distribution), random))| {
            (index, study.points(*size, *distribution, random.clone()))
        })
        .collect::<Vec<_>>()
    };
    let done = thread::scope(|scope| {
        let threads: Vec<_> = (0..thread::available_parallelism().map_or(1, usize::from))
            .map(|_| scope.spawn(work))
            .collect();
        threads.into_iter().map(|thread| thread.join().ok()).collect::<Option<Vec<_>>>()
    });
    let mut done = done.ok_or(Error::failed("the simulation ended early"))?.concat();
    done.sort_by_key(|(index, _)| *index);
    let points = done.into_iter().flat_map(|(_, points)| points).collect();
    options.output.write(context, &Figures { runs: options.runs, points })
}
