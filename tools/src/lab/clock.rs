//! `lab clock`.

use clap::Subcommand;
use orbway_lab::{
    Lab,
    space::{Health, Pace, State},
};
use orbway_node::Result;
use orbway_orbit::Seconds;
use serde_json::json;

use crate::context::Context;

#[derive(Subcommand)]
pub enum Command {
    /// Hold the satellites still. Frames go on crossing the links
    Pause,
    /// Let them move again
    Resume,
    /// Set the lab's seconds to a real one. Links keep their true delays
    Scale {
        /// 0.001 to 1000
        factor: f64,
    },
    /// Move on at once, through every handover and event on the way
    Advance {
        /// By how much
        seconds: f64,
    },
}

pub fn run(context: &Context, command: Option<Command>) -> Result<()> {
    let space = Lab::open(&context.lab)?.space();
    let pace = space.state()?.pace;
    match command {
        Some(Command::Pause) => space.set_pace(Pace { paused: true, ..pace })?,
        Some(Command::Resume) => space.set_pace(Pace { paused: false, ..pace })?,
        Some(Command::Scale { factor }) => space.set_pace(Pace { scale: factor, ..pace })?,
        Some(Command::Advance { seconds }) => space.advance(Seconds(seconds))?,
        None => {}
    }
    let State { time, pace: Pace { scale, paused }, health, .. } = space.state()?;
    let mut document = json!(health);
    document["time_s"] = json!(time);
    document["scale"] = json!(scale);
    document["paused"] = json!(paused);
    let Health { handovers, slipped_s, frames_held, frames_late, frames_overflowed } = health;
    context.print(&document, || {
        format!(
            "time       {:.1} s, {}\n\
             handovers  {handovers}\n\
             held back  {slipped_s:.1} s\n\
             frames     {frames_held} held, {frames_late} over 1 ms late, {frames_overflowed} lost to overload",
            time.0,
            if paused { "paused".into() } else { format!("running at {scale} times real time") },
        )
    })
}
