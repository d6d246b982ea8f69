//! Recorded AOS frames, of any mission: a [`Source`] finds them and a [`Layout`] reads them.

mod fields;
mod source;

pub use self::{
    fields::{AOS, Control, Frame, IDLE_CHANNEL, Layout},
    source::{Framing, Source},
};
