//! Work that blocks, away from the workers.

use tokio::sync::oneshot;

/// Starts `work` at once, on a thread of its own. Its stack is large enough for Lua.
pub(crate) fn in_thread<R: Send + 'static, W: FnOnce() -> Result<R, String> + Send + 'static>(
    name: &str,
    work: W,
) -> impl Future<Output = Result<R, String>> + use<R, W> {
    let (sender, receiver) = oneshot::channel();
    let spawned = std::thread::Builder::new()
        .name(name.into())
        .stack_size(shard::STACK_BYTES)
        .spawn(|| _ = sender.send(work()));
    async {
        spawned.map_err(|error| format!("cannot start a thread: {error}"))?;
        receiver.await.expect("a panic ends the process")
    }
}
