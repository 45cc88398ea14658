//! One bar for all the replays of a command. It shows only on a terminal.

use std::cell::Cell;

use indicatif::{ProgressBar, ProgressStyle};

const STEPS: f64 = 1000.0;

pub struct Progress {
    bar: ProgressBar,
    replays: usize,
    begun: Cell<usize>,
}

impl Progress {
    pub fn new(replays: usize) -> anyhow::Result<Self> {
        let style = ProgressStyle::with_template("Replaying {msg}{wide_bar} {percent}% {elapsed}")?;
        Ok(Self {
            bar: ProgressBar::new(STEPS as u64 * replays as u64).with_style(style),
            replays,
            begun: Cell::new(0),
        })
    }

    /// Gives the function that hears what share of the next replay is done.
    pub fn next(&self) -> impl Fn(f64) {
        let (before, shown) = (self.begun.replace(self.begun.get() + 1), Cell::new(0));
        if self.replays > 1 {
            self.bar.set_message(format!("{} of {} ", before + 1, self.replays));
        }
        move |done: f64| {
            if shown.replace(((before as f64 + done) * STEPS) as u64) != shown.get() {
                self.bar.set_position(shown.get());
            }
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
