//! Answering a request, now or later, from any thread.

use std::marker::PhantomData;

use serde::Serialize;
use tokio::sync::oneshot;
use tracing::warn;

use super::message::Message;
use crate::error::{Error, Result};

/// An answer on its way to the caller.
pub struct Answer {
    pub message: Message,
    /// Dropped once the caller has it, or has gone.
    _delivered: oneshot::Sender<()>,
}

enum Recipient {
    Caller(oneshot::Sender<Answer>),
    /// Nobody waits. A failure is logged after these words.
    Log(&'static str),
}

/// Takes the one answer to a request, which is a `T`.
pub struct Reply<T> {
    recipient: Recipient,
    answer: PhantomData<fn(T)>,
}

impl<T> Reply<T> {
    /// One whose answer comes out of the receiver.
    pub fn channel() -> (Self, oneshot::Receiver<Answer>) {
        let (sender, receiver) = oneshot::channel();
        (Self { recipient: Recipient::Caller(sender), answer: PhantomData }, receiver)
    }

    /// One for a request that a node makes of itself. If that fails, the log has `consequence`.
    pub fn logged(consequence: &'static str) -> Self {
        Self { recipient: Recipient::Log(consequence), answer: PhantomData }
    }

    /// The same, once it is known what is asked.
    pub(super) fn typed<U>(self) -> Reply<U> {
        Reply { recipient: self.recipient, answer: PhantomData }
    }

    /// Passes on an answer that is encoded already. The result resolves once it is delivered.
    pub fn relay(self, message: Message) -> oneshot::Receiver<()> {
        let (delivered, receipt) = oneshot::channel();
        match self.recipient {
            // The caller may have gone.
            Recipient::Caller(sender) => {
                drop(sender.send(Answer { message, _delivered: delivered }))
            }
            Recipient::Log(consequence) => {
                if let Err(error) = message.result::<serde::de::IgnoredAny>() {
                    warn!("{consequence}: {error}");
                }
            }
        }
        receipt
    }

    pub fn refuse(self, error: Error) {
        drop(self.relay(Message::refusal(error)));
    }
}

impl<T: Serialize> Reply<T> {
    pub fn send(self, result: Result<T>) {
        drop(self.relay(Message::answer(result)));
    }

    pub fn send_with_bulk(self, answer: T, bulk: Vec<u8>) {
        drop(self.relay(Message { bulk, ..Message::answer(Ok(answer)) }));
    }

    /// Sends a daemon's last answer, and waits until the caller has it.
    pub async fn send_last(self, result: Result<T>) {
        let _ = self.relay(Message::answer(result)).await;
    }
}
