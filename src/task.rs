//! Work that runs apart from the request that started it, or outside its future.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::Instrument;

/// Background tasks that are stopped together. Each runs in a span with its name.
#[derive(Default)]
pub struct Tasks {
    tracker: TaskTracker,
    stop: CancellationToken,
}

impl Tasks {
    /// Runs `work` until it ends or the tasks are stopped.
    pub fn spawn(
        &self,
        name: &str,
        work: impl Future<Output = ()> + Send + 'static,
    ) -> JoinHandle<()> {
        self.spawn_stoppable(name, |stop| async move {
            stop.run_until_cancelled_owned(work).await;
        })
    }

    /// Runs work that watches the token, and ends by itself.
    pub fn spawn_stoppable<F>(
        &self,
        name: &str,
        work: impl FnOnce(CancellationToken) -> F,
    ) -> JoinHandle<()>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let span = tracing::debug_span!("task", name);
        self.tracker.spawn(work(self.stop.clone()).instrument(span))
    }

    /// Stops every task, and waits until all have ended.
    pub async fn stop(&self) {
        self.stop.cancel();
        self.tracker.close();
        self.tracker.wait().await;
    }
}

/// As `Box::pin(make())`, but the future is built in its box. That of a fetch takes several KiB, nearly
/// all unset, which `Box::pin` would copy from the stack.
#[inline(always)]
pub fn boxed<F>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::into_pin(Box::write(Box::new_uninit(), make()))
}

/// A future that, if it is dropped unfinished, goes on as a task of its own. Until then it runs in
/// its caller's task, which saves a spawn and two wake-ups when the caller stays.
pub struct Detached<T: Send + 'static>(Option<Pin<Box<dyn Future<Output = T> + Send>>>);

impl<T: Send + 'static> Detached<T> {
    /// `work` is a closure for the reason that [`boxed`] gives.
    #[inline(always)]
    pub fn new<F: Future<Output = T> + Send + 'static>(work: impl FnOnce() -> F) -> Self {
        Self(Some(boxed(work)))
    }

    /// Does at once what needs no waiting, and leaves the rest to a task.
    pub fn start(mut self) {
        let _ = Pin::new(&mut self).poll(&mut Context::from_waker(Waker::noop()));
    }
}

impl<T: Send + 'static> Future for Detached<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        // Taken for the poll, so that work which panicked is not spawned by the unwinding.
        let Some(mut work) = self.0.take() else {
            return Poll::Pending;
        };
        let polled = work.as_mut().poll(cx);
        if polled.is_pending() {
            self.0 = Some(work);
        }
        polled
    }
}

impl<T: Send + 'static> Drop for Detached<T> {
    fn drop(&mut self) {
        if let Some(work) = self.0.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(async move { drop(work.await) });
        }
    }
}
