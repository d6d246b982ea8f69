//! Settings under `/proc/sys/net`, named by their paths there: interface names may hold dots.

use std::fs;

use crate::{Context, Result};

/// A setting's value.
pub fn get(name: &str) -> Result<String> {
    let text = fs::read_to_string(format!("/proc/sys/net/{name}"));
    Ok(text.to(format_args!("read the sysctl net/{name}"))?.trim().to_owned())
}

/// Changes a setting.
pub fn set(name: &str, value: &str) -> Result<()> {
    fs::write(format!("/proc/sys/net/{name}"), value).to(format_args!("set the sysctl net/{name}"))
}

/// Changes a setting that some kernels lack, such as any of IPv6.
pub fn set_if_present(name: &str, value: &str) -> Result<()> {
    match set(name, value) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}
