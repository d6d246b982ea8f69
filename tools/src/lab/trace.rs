//! `trace`.

use clap::Args;
use orbway_lab::{Lab, trace::Hop};
use orbway_node::{Error, Result};
use orbway_wire::ip::Family;
use serde_json::json;

use crate::{context::Context, output::table};

#[derive(Args)]
pub struct Options {
    /// The host or gateway that sends it
    from: String,
    /// The one that it is for, by name or address
    to: String,
    /// Use IPv6
    #[arg(short = '6', long)]
    ipv6: bool,
}

pub fn run(context: &Context, Options { from, to, ipv6 }: &Options) -> Result<()> {
    let is_v6 = to.parse().map_or(*ipv6, |address: std::net::IpAddr| address.is_ipv6());
    let trace =
        Lab::open(&context.lab)?.trace(from, to, if is_v6 { Family::V6 } else { Family::V4 })?;
    let total = |part: fn(&Hop) -> f64| trace.hops.iter().map(part).sum::<f64>();
    let expected = total(|hop| hop.expected_ms);
    let measured = total(|hop| hop.measured_ms);
    let mut document = json!(trace);
    document["expected_ms"] = expected.into();
    document["measured_ms"] = measured.into();
    context.print(&document, || {
        let ms = |value: f64| format!("{:.3}", value + 0.0);
        let row = |(number, hop): (usize, &Hop)| {
            [
                number.to_string(),
                hop.from.clone(),
                hop.port.to_string(),
                hop.to.clone(),
                ms(hop.expected_ms),
                ms(hop.measured_ms),
            ]
        };
        let sum = ["".into(), "total".into(), "".into(), "".into(), ms(expected), ms(measured)];
        table(
            [">HOP", "FROM", ">PORT", "TO", ">EXPECTED MS", ">MEASURED MS"],
            (1..).zip(&trace.hops).map(row).chain([sum]),
        )
    })?;
    trace.failure.map_or(Ok(()), |cause| Err(Error::failed(format!("no path: {cause}"))))
}
