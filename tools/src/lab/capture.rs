//! `lab capture`.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, Write},
    path::PathBuf,
    time::{Duration, Instant, SystemTime},
};

use clap::Args;
use nix::time::{ClockId, clock_gettime};
use orbway_kernel::Context as _;
use orbway_lab::{Lab, space::Filter};
use orbway_node::{Error, Result};
use orbway_wire::frame::{Headers, Mode};
use pcap_file::{
    DataLink, PcapError,
    pcapng::{
        PcapNgWriter,
        blocks::{
            enhanced_packet::EnhancedPacketBlock,
            interface_description::{InterfaceDescriptionBlock, InterfaceDescriptionOption},
        },
    },
};
use serde_json::json;
use zerocopy::FromBytes;

use super::links::Which;
use crate::{context::Context, output};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    which: Which,
    /// The file; - for standard output, as in `… -w - | wireshark -k -i -`
    #[arg(long, short = 'w', value_name = "FILE")]
    output: PathBuf,
    /// Stop after this many frames
    #[arg(long, short)]
    count: Option<u64>,
    /// Stop after this long
    #[arg(long, value_name = "SECONDS")]
    duration: Option<u32>,
    /// Leave out frames in link mode, such as continuity checks
    #[arg(long)]
    data_only: bool,
}

/// Writes each block in one piece, so that an interrupted capture is a whole file.
struct Writer(PcapNgWriter<Vec<u8>>, Box<dyn Write>);

impl Writer {
    fn block(
        &mut self,
        write: impl FnOnce(&mut PcapNgWriter<Vec<u8>>) -> std::result::Result<usize, PcapError>,
    ) -> io::Result<()> {
        write(&mut self.0).map_err(io::Error::other)?;
        self.1.write_all(&std::mem::take(self.0.get_mut())).and_then(|()| self.1.flush())
    }
}

fn is_link_frame(frame: &[u8]) -> bool {
    Headers::ref_from_prefix(frame).is_ok_and(|(headers, _)| {
        ![0x0800, 0x86DD].contains(&headers.ethernet.ether_type.get())
            && headers.control.forwarding.is_plainly(Mode::Link)
    })
}

pub fn run(
    context: &Context,
    Options { which, output, count, duration, data_only }: Options,
) -> Result<()> {
    let is_piped = output.as_os_str() == "-";
    if is_piped && context.json {
        return Err(Error::input("--json and the capture cannot both go to standard output"));
    }
    let lab = Lab::open(&context.lab)?;
    let mut tap = lab.space().tap(Filter::Links(which.into()))?;
    let what = format!("write {}", output.display());
    let out: Box<dyn Write> =
        if is_piped { Box::new(io::stdout()) } else { Box::new(File::create(&output).to(&what)?) };
    let mut writer = Writer(PcapNgWriter::new(Vec::new()).map_err(Error::failed)?, out);
    writer.block(|_| Ok(0)).to(&what)?;
    output::note("capturing");

    let since_boot = Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC).to("read the clock")?);
    let boot = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(since_boot);
    let end = Instant::now() + Duration::from_secs(duration.unwrap_or(u32::MAX).into());
    let mut interfaces = BTreeMap::new();
    let mut frames = 0;
    let mut missed = 0;
    while Some(frames) != count && Instant::now() < end {
        let Some((sighting, frame)) = tap.next(end - Instant::now())? else { continue };
        missed = sighting.missed;
        if data_only && is_link_frame(&frame) {
            continue;
        }
        let known = interfaces.len() as u32;
        let interface_id = *interfaces.entry((sighting.from, sighting.port)).or_insert(known);
        let name = |node: usize| &lab.topology.nodes[node].name;
        let written = writer.block(|file| {
            if interface_id == known {
                let name = format!(
                    "{} port {} to {}",
                    name(sighting.from),
                    sighting.port,
                    sighting.to.map_or("", |to| name(to))
                );
                let options = vec![
                    InterfaceDescriptionOption::IfName(name.into()),
                    InterfaceDescriptionOption::IfTsResol(9),
                ];
                file.write_pcapng_block(InterfaceDescriptionBlock {
                    linktype: DataLink::ETHERNET,
                    snaplen: 0,
                    options,
                })?;
            }
            let timestamp = boot + Duration::from_nanos(sighting.left);
            let original_len = frame.len() as u32;
            file.write_pcapng_block(EnhancedPacketBlock {
                interface_id,
                timestamp,
                original_len,
                data: frame.into(),
                options: Vec::new(),
            })
        });
        match written {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
            written => written.to(&what)?,
        }
        frames += 1;
    }
    let summary = format!("{frames} frames captured, {missed} missed");
    if is_piped {
        output::note(summary);
        return Ok(());
    }
    context.print(&json!({ "frames": frames, "missed": missed }), || summary)
}
