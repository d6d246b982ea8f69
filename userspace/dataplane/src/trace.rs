//! The programs' log.

use std::os::fd::{AsRawFd, RawFd};

use aya::Ebpf;
use aya_log::EbpfLogger;
use orbway_wire::{DropReason, PassReason};

use crate::Result;

/// Logs each packet's fate. Its descriptor is readable when there is something to [`flush`].
///
/// [`flush`]: Self::flush
pub struct Tracer(EbpfLogger<Namer>);

impl Tracer {
    pub(crate) fn new(ebpf: &mut Ebpf) -> Result<Self> {
        Ok(Self(EbpfLogger::init_with_logger(ebpf, Namer)?))
    }

    /// Logs what is waiting.
    pub fn flush(&mut self) {
        self.0.flush();
    }
}

impl AsRawFd for Tracer {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

/// Puts a reason's name in the place of its number.
struct Namer;

fn name_reason(line: &str) -> Option<String> {
    let (event, number) = line.split_once('#')?;
    let number: usize = number.parse().ok()?;
    let name = if event.contains("dropped") {
        DropReason::ALL.get(number)?.name()
    } else {
        PassReason::ALL.get(number)?.name()
    };
    Some(format!("{event}{name}"))
}

impl log::Log for Namer {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        let line = record.args().to_string();
        tracing::info!("xdp: {}", name_reason(&line).unwrap_or(line));
    }

    fn flush(&self) {}
}
