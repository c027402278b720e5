//! Ends the whole run when one test hangs, and names that test. The test harness has no time limit of its own.

use std::io::Write;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::time::Duration;

/// The longest test takes about 5 minutes on two busy cores.
const LIMIT: Duration = Duration::from_mins(15);

thread_local!(static WATCH: Sender<()> = start());

fn start() -> Sender<()> {
    let (running, ended) = channel();
    let test = std::thread::current().name().unwrap_or("a test's thread").to_owned();
    std::thread::spawn(move || {
        if ended.recv_timeout(LIMIT) == Err(RecvTimeoutError::Timeout) {
            // The harness would hold back what `eprintln!` prints.
            let _ = writeln!(std::io::stderr(), "error: {test} has not ended after {LIMIT:?}, so the run stops here");
            std::process::exit(101);
        }
    });
    running
}

/// Watches this thread until it ends.
pub fn watch() {
    WATCH.with(|_| ());
}
