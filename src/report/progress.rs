//! Progress bars on standard error. They draw only on a terminal.

use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};

#[derive(Debug)]
pub struct Progress(MultiProgress);

/// It clears its line when dropped.
#[derive(Debug)]
pub struct Bar(ProgressBar);

impl Progress {
    pub fn new() -> Self {
        Self(MultiProgress::new())
    }

    pub fn counter(&self, label: String) -> Bar {
        let style = ProgressStyle::with_template("{bar:20} {percent:>3}% {wide_msg}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = self.0.add(ProgressBar::new(1).with_style(style).with_finish(ProgressFinish::AndClear));
        bar.set_message(label);
        Bar(bar)
    }
}

impl Bar {
    pub fn set(&self, done: u64, total: u64) {
        self.0.set_length(total);
        self.0.set_position(done);
    }
}
