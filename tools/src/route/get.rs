//! `route get`.

use std::{
    io::{self, Read},
    net::IpAddr,
};

use orbway_node::{
    Error, Result,
    control::{Lookup, LookupAction},
};
use serde::Serialize;

use crate::{
    context::Context,
    output::{cell, table},
};

const MAX_INPUT: u64 = 256 << 20;

#[derive(Serialize)]
struct Document {
    results: Vec<Lookup>,
}

fn parse(text: &str) -> Result<IpAddr> {
    text.parse().map_err(|_| Error::input(format!("`{text:.60}` is not an IP address")))
}

fn read_standard_input(addresses: &mut Vec<IpAddr>) -> Result<()> {
    let mut bytes = Vec::new();
    io::stdin().take(MAX_INPUT + 1).read_to_end(&mut bytes).map_err(Error::failed)?;
    if bytes.len() as u64 > MAX_INPUT {
        return Err(Error::input("longer than the limit of 256 MiB"));
    }
    for (index, line) in
        orbway_routes::decode_text(&bytes).map_err(Error::input)?.lines().enumerate()
    {
        let words = line.split('#').next().unwrap_or_default().split([' ', '\t', ',']);
        for word in words.filter(|word| !word.is_empty()) {
            addresses
                .push(parse(word).map_err(|error| error.about(format!("line {}", index + 1)))?);
        }
    }
    Ok(())
}

fn describe(lookup: &Lookup) -> String {
    let port = lookup.port.map(|port| format!(" port {port}")).unwrap_or_default();
    match lookup.action {
        LookupAction::Datagram => format!("datagram to {}", cell(lookup.to.as_ref())),
        LookupAction::Label => format!("label {}{port}", cell(lookup.label)),
        LookupAction::Multicast => "multicast".into(),
        LookupAction::Ground => {
            format!("ground via {}{port}", lookup.via.unwrap_or(lookup.address))
        }
        LookupAction::Kernel => format!("to the kernel ({})", cell(lookup.reason.as_ref())),
        LookupAction::Drop => format!("dropped ({})", cell(lookup.reason.as_ref())),
    }
}

pub fn run(context: &Context, arguments: &[String]) -> Result<()> {
    let mut addresses = Vec::new();
    for argument in arguments {
        match argument.as_str() {
            "-" => read_standard_input(&mut addresses)
                .map_err(|error| error.about("standard input"))?,
            address => addresses.push(parse(address)?),
        }
    }
    let document = Document { results: context.client()?.get(&addresses)? };
    context.print(&document, || {
        let row = |each: &Lookup| {
            [each.address.to_string(), cell(each.prefix), cell(each.source), describe(each)]
        };
        table(["ADDRESS", "PREFIX", "SOURCE", "XDP"], document.results.iter().map(row))
    })
}
