//! Slow work, done in order and off the protocols' thread.
//!
//! A worker has no thread of its own, since a lab runs hundreds of nodes in one process. While it
//! has jobs, it lends them and its state to one of the runtime's blocking threads.

use std::{
    panic::resume_unwind,
    pin::Pin,
    task::{self, Poll},
};

use tokio::{
    sync::oneshot,
    task::{JoinHandle, spawn_blocking},
};

type Job<T> = Box<dyn FnOnce(&mut T) + Send>;

/// Runs jobs that work on a `T`. Whoever submits them bounds their number.
#[derive(Default)]
pub struct Worker<T> {
    /// A default value stands in while it is lent.
    state: T,
    queue: Vec<Job<T>>,
    running: Option<JoinHandle<T>>,
}

/// The result of a job that may not have run yet.
pub struct Pending<R>(oneshot::Receiver<R>);

impl<R> Pending<R> {
    /// The result, once, after the job has run.
    pub fn take(&mut self) -> Option<R> {
        self.0.try_recv().ok()
    }
}

impl<T: Default + Send + 'static> Worker<T> {
    pub fn new(state: T) -> Self {
        Self { state, queue: Vec::new(), running: None }
    }

    /// Queues `job`. It runs whether or not its result is kept.
    pub fn submit<R: Send + 'static>(
        &mut self,
        job: impl FnOnce(&mut T) -> R + Send + 'static,
    ) -> Pending<R> {
        let (sender, receiver) = oneshot::channel();
        self.queue.push(Box::new(|state| drop(sender.send(job(state)))));
        Pending(receiver)
    }

    pub fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.running.is_none()
    }

    /// Starts the queued jobs. Ready when some have finished.
    pub fn poll(&mut self, waker: &mut task::Context<'_>) -> Poll<()> {
        if self.running.is_none() && !self.queue.is_empty() {
            let mut state = std::mem::take(&mut self.state);
            let jobs = std::mem::take(&mut self.queue);
            self.running = Some(spawn_blocking(move || {
                for job in jobs {
                    job(&mut state);
                }
                state
            }));
        }
        let Some(running) = &mut self.running else { return Poll::Pending };
        match task::ready!(Pin::new(running).poll(waker)) {
            Ok(state) => self.state = state,
            Err(error) if error.is_panic() => resume_unwind(error.into_panic()),
            // The runtime is shutting down.
            Err(_) => {}
        }
        self.running = None;
        Poll::Ready(())
    }

    /// The state, for a node that no loop polls.
    pub fn state(&self) -> &T {
        debug_assert!(self.running.is_none(), "the state is lent");
        &self.state
    }

    /// Runs the queued jobs on this thread, and returns the state. This is for a node that no loop
    /// polls: one that is starting, or one that a program drives itself.
    pub fn run_here(&mut self) -> &mut T {
        debug_assert!(self.running.is_none(), "the state is lent");
        for job in std::mem::take(&mut self.queue) {
            job(&mut self.state);
        }
        &mut self.state
    }
}

#[cfg(test)]
mod tests {
    use std::{future::poll_fn, sync::mpsc, thread};

    use super::*;

    #[test]
    fn jobs_run_in_order_on_another_thread_while_the_caller_goes_on() {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let _context = runtime.enter();
        let mut worker = Worker::new(vec![1]);
        let (release, released) = mpsc::channel();
        let mut first = worker.submit(move |log| {
            released.recv().unwrap();
            log.push(2);
            thread::current().id()
        });
        assert!(worker.poll(&mut task::Context::from_waker(task::Waker::noop())).is_pending());
        let mut second = worker.submit(|log| log.clone());
        assert!(first.take().is_none());

        release.send(()).unwrap();
        while !worker.is_idle() {
            runtime.block_on(poll_fn(|waker| worker.poll(waker)));
        }
        assert_ne!(first.take().unwrap(), thread::current().id());
        assert_eq!(second.take(), Some(vec![1, 2]));
    }
}
