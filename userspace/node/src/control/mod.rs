//! The control socket: one request and one answer for each connection.
//!
//! Each is a [`Message`]. Its bulk data is routes, as [`RouteSet`](orbway_routes::RouteSet) encodes
//! them, or a link plan. [`Client`] has a method for each request, with the type of its answer.

mod api;
mod calls;
mod client;
mod message;
mod reply;
mod request;
pub(crate) mod server;

pub use self::{
    api::*,
    client::Client,
    message::Message,
    request::{BgpRequest, NewPath, TeRequest},
};
pub(crate) use self::{
    calls::Call,
    reply::{Answer, Reply},
    request::Request,
};
