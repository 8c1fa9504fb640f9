//! Waiting on conditions.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// How long a wait lasts before it fails. This is far longer than anything takes, so that a busy
/// machine fails no test. An emulated machine is given longer still.
static PATIENCE: LazyLock<Duration> = LazyLock::new(|| {
    Duration::from_secs(if std::env::var_os("WEIR_EMULATED").is_some() { 240 } else { 60 })
});
const POLL_INTERVAL: Duration = Duration::from_millis(40);

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Makes Ctrl-C fail the current wait instead of ending the process, so that benches are removed.
pub fn stop_on_interrupt() -> Result<()> {
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, INTERRUPTED.clone())?;
    }
    Ok(())
}

/// Polls until `check` gives a value; `what` names it in the error if none comes.
pub fn wait_for<T>(what: &str, mut check: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let start = Instant::now();
    loop {
        let result = check();
        ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
        if let Some(value) = result? {
            return Ok(value);
        }
        ensure!(start.elapsed() < *PATIENCE, "waited {:?} in vain for {what}", *PATIENCE);
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// Polls until `check` holds.
pub fn wait_until(what: &str, mut check: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_for(what, || Ok(check()?.then_some(())))
}
