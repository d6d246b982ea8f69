//! `frame`.

use std::{collections::BTreeMap, fs::File, io, path::PathBuf};

use clap::{Args, Subcommand};
use orbway_node::{Error, Result};
use orbway_recording::{AOS, Frame, Framing, IDLE_CHANNEL, Layout, Source};
use orbway_wire::frame::INSERT_ZONE_LEN;
use serde::Serialize;

use crate::{
    context::Context,
    output::{self, cell},
};

#[derive(Subcommand)]
pub enum Command {
    /// List the AOS frames of a raw file, a file of CADUs, or a capture
    Decode(Options),
    /// Print the Wireshark dissector, to be saved in a folder of Lua plugins
    Dissector,
}

#[derive(Args)]
pub struct Options {
    /// The file, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    framing: Framing,
    /// The length of the insert zone [default: 0, or in a capture Orbway's 52]
    #[arg(long, value_name = "OCTETS")]
    insert_zone: Option<u16>,
    #[command(flatten)]
    layout: Layout,
}

#[derive(Default, Serialize)]
struct Summary {
    frames: u64,
    bad_fecf: u64,
    not_aos: u64,
    /// By the frame counts of the frames that are valid.
    missing: u64,
    skipped_octets: u64,
}

fn line(number: u64, frame: &Frame) -> String {
    let Frame { scid, vcid, count, length, .. } = frame;
    let check = cell(frame.fecf_ok.map(|is_ok| if is_ok { "ok" } else { "BAD" }));
    let notes = [
        frame.control.as_ref().map(ToString::to_string),
        frame.missing.map(|count| format!("{count} missing before it")),
        (frame.version != AOS).then(|| "not AOS".into()),
    ];
    let pointer = cell(frame.first_header_pointer);
    let notes = notes.into_iter().flatten().collect::<Vec<_>>().join("; ");
    format!("{number:>7}  {length:>6}  {scid:>4}  {vcid:>2}  {count:>8}  {pointer:>7}  {check:4}  {notes}").trim_end().into()
}

impl Command {
    pub fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Dissector => {
                output::write(|out| out.write_all(include_bytes!("../wireshark/orbway.lua")))
            }
            Self::Decode(options) => {
                decode(context.json, &options).map_err(|error| error.about(options.file.display()))
            }
        }
    }
}

/// Prints as it reads, so a file of any size takes little memory.
fn decode(is_json: bool, options: &Options) -> Result<()> {
    let source = match options.file.to_str() {
        Some("-") => Source::open(io::stdin(), &options.framing),
        _ => File::open(&options.file).and_then(|file| Source::open(file, &options.framing)),
    };
    let mut source = source.map_err(Error::input)?;
    let insert_zone = options
        .insert_zone
        .map_or(if source.is_capture() { INSERT_ZONE_LEN } else { 0 }, Into::into);
    let shortest = options.layout.overhead(insert_zone);
    if options.framing.length.is_some_and(|length| usize::from(length) < shortest) {
        return Err(Error::input(format!("this layout needs a --length of at least {shortest}")));
    }
    let mut summary = Summary::default();
    let mut counts = BTreeMap::new();
    let mut next = Ok(source.next_frame().map_err(Error::input)?);
    if matches!(next, Ok(None)) {
        return Err(Error::input("it has no frame of this kind"));
    }
    output::write(|out| {
        out.write_all(if is_json {
            b"{\"frames\":["
        } else {
            b"  FRAME  OCTETS  SCID  VC     COUNT  POINTER  FECF  NOTES\n"
        })?;
        while let Ok(Some(bytes)) = &next {
            let Some(mut frame) = options.layout.read(bytes, insert_zone) else {
                next = Err(Error::input(format!(
                    "frame {} is too short for this layout",
                    summary.frames
                )));
                break;
            };
            if frame.fecf_ok != Some(false) && frame.version == AOS && frame.vcid != IDLE_CHANNEL {
                let last = counts.insert((frame.scid, frame.vcid), frame.count);
                frame.missing = last
                    .map(|last| frame.count.wrapping_sub(last + 1) & 0xFF_FFFF)
                    .filter(|gap| (1..1 << 23).contains(gap));
            }
            if is_json {
                write!(
                    out,
                    "{}{}",
                    if summary.frames > 0 { "," } else { "" },
                    serde_json::to_string(&frame)?
                )?
            } else {
                writeln!(out, "{}", line(summary.frames, &frame))?
            }
            summary.frames += 1;
            summary.bad_fecf += u64::from(frame.fecf_ok == Some(false));
            summary.not_aos += u64::from(frame.version != AOS);
            summary.missing += u64::from(frame.missing.unwrap_or(0));
            next = source.next_frame().map_err(Error::input);
        }
        summary.skipped_octets = source.skipped;
        let Summary { frames, bad_fecf, not_aos, missing, skipped_octets } = summary;
        if is_json {
            writeln!(
                out,
                "],\"summary\":{}}}",
                serde_json::to_string(&summary).map_err(io::Error::other)?
            )
        } else {
            writeln!(
                out,
                "\n{frames} frames: {bad_fecf} with a bad FECF, {not_aos} not AOS, {missing} missing. {skipped_octets} octets skipped"
            )
        }
    })?;
    next.map(drop)
}
