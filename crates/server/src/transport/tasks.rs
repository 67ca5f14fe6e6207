//! The server's tasks, and the end of them all.

use tokio::sync::watch;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

#[derive(Default)]
pub(crate) struct Tasks {
    pub stopping: CancellationToken,
    tracker: TaskTracker,
    /// The first vital task that ended early.
    failure: watch::Sender<Option<&'static str>>,
}

/// Dropped when its task ends, by a panic too.
struct Vital {
    name: &'static str,
    stopping: CancellationToken,
    failure: watch::Sender<Option<&'static str>>,
}

impl Drop for Vital {
    fn drop(&mut self) {
        if !self.stopping.is_cancelled() {
            self.failure.send_modify(|first| _ = first.get_or_insert(self.name));
        }
    }
}

impl Tasks {
    /// [`Self::stop`] waits for it.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tracker.spawn(task);
    }

    /// For a task that must last until `stopping`, and then ends by itself.
    pub fn spawn_vital(&self, name: &'static str, task: impl Future<Output = ()> + Send + 'static) {
        let vital = Vital { name, stopping: self.stopping.clone(), failure: self.failure.clone() };
        self.spawn(async move {
            let _vital = vital;
            task.await;
        });
    }

    /// For a vital task that never ends, and is dropped at `stopping`.
    pub fn spawn_listener(
        &self,
        name: &'static str,
        task: impl Future<Output = ()> + Send + 'static,
    ) {
        let stopping = self.stopping.child_token();
        self.spawn_vital(name, async move { _ = stopping.run_until_cancelled(task).await });
    }

    /// Waits until a vital task has ended early, and gives its name.
    pub async fn failure(&self) -> &'static str {
        let mut failures = self.failure.subscribe();
        // We hold a sender, so the channel stays open.
        let failure = failures.wait_for(Option::is_some).await;
        failure.ok().and_then(|name| *name).unwrap_or_default()
    }

    pub async fn stop(&self) {
        self.stopping.cancel();
        self.tracker.close();
        self.tracker.wait().await;
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_listener_has_failed_if_it_ends_or_panics_but_not_if_it_is_stopped() {
        for listener in [async {}.boxed(), async { panic!("a bug") }.boxed()] {
            let tasks = Tasks::default();
            tasks.spawn_listener("DHCP", listener);
            assert_eq!(tasks.failure().await, "DHCP");
        }
        let tasks = Tasks::default();
        tasks.spawn_listener("DHCP", std::future::pending());
        tasks.stop().await;
        assert_eq!(tasks.failure().now_or_never(), None);
    }
}
