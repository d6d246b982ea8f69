//! TOML files that people write, and errors that point into them.

use std::{fmt::Display, fs::File, io::Read, ops::Range, path::Path};

use serde::{Deserialize, de::DeserializeOwned};
use toml::Spanned;

use crate::error::{Error, Result};

const MAX_BYTES: u64 = 64 << 20;

/// A file's name and text.
#[derive(Clone, Debug)]
pub struct TomlFile {
    /// What errors call it.
    pub name: String,
    /// Its text.
    pub text: String,
}

impl TomlFile {
    /// Reads the file at `path`.
    pub fn read(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| Error::input(error).about(&name))?;
        if bytes.len() as u64 > MAX_BYTES {
            return Err(Error::input("larger than the limit of 64 MiB").about(name));
        }
        let text = orbway_routes::decode_text(&bytes).map_err(|e| Error::input(e).about(&name))?;
        Ok(Self { name, text })
    }

    /// The document, if its `version` is absent or at most `newest`.
    pub fn parse<T: DeserializeOwned>(&self, newest: u32) -> Result<T> {
        #[derive(Deserialize)]
        struct Versioned {
            version: Option<Spanned<u32>>,
        }

        let explain = |error: toml::de::Error| {
            self.error(error.span().unwrap_or_default(), error.message().trim_end())
        };
        // A later version's keys would be reported as mistakes.
        let Versioned { version } = toml::from_str(&self.text).map_err(explain)?;
        if let Some(version) = version.filter(|version| !(1..=newest).contains(version.get_ref())) {
            let cause = format!("version {version} is not known: this Orbway reads up to {newest}");
            return Err(self.error(version.span(), cause));
        }
        toml::from_str(&self.text).map_err(explain)
    }

    /// An error at `span`.
    pub fn error(&self, span: Range<usize>, cause: impl Display) -> Error {
        let before = self.text.as_bytes().get(..span.start).unwrap_or_default();
        let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
        Error::input(format!("{}: line {line}: {cause}", self.name))
    }

    /// Runs `check` on `item`, and points any error at it.
    pub fn check<'a, T, U, E: Display>(
        &self,
        item: &'a Spanned<T>,
        check: impl FnOnce(&'a T) -> std::result::Result<U, E>,
    ) -> Result<U> {
        check(item.get_ref()).map_err(|cause| self.error(item.span(), cause))
    }
}

/// A value to be written, which has no place in a file yet.
pub fn unplaced<T>(value: T) -> Spanned<T> {
    Spanned::new(0..0, value)
}

/// Refuses a name that could not be a file's name or a bare word in a route list.
pub fn check_name(name: &str) -> std::result::Result<(), String> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if name.len() <= 32
        && name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(plain)
    {
        Ok(())
    } else {
        Err(format!(
            "`{name}` is not a name: use a letter, then up to 31 letters, digits, `-`, `_` or `.`"
        ))
    }
}
