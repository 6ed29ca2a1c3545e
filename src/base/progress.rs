//! Progress bars for long work. They are hidden until the command line turns them on.

use std::sync::OnceLock;

use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};

/// Work on fewer rows is over before a bar could be read.
const LONG_WORK_ROWS: usize = 250_000;

static BARS: OnceLock<MultiProgress> = OnceLock::new();

/// Shows bars on standard error from now on, if that is a terminal.
pub fn show() {
    BARS.get_or_init(MultiProgress::new);
}

/// A bar over `rows` rows, which clears itself when dropped.
pub fn bar(doing: impl Into<String>, rows: usize) -> ProgressBar {
    let Some(bars) = BARS.get().filter(|_| rows >= LONG_WORK_ROWS) else {
        return ProgressBar::hidden();
    };
    let style = ProgressStyle::with_template("{msg} {wide_bar} {human_pos}/{human_len} rows")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(rows as u64).with_style(style).with_message(doing.into());
    bars.add(bar.with_finish(ProgressFinish::AndClear))
}

/// Lifts the bars off the terminal while `print` runs.
pub fn suspend<T>(print: impl FnOnce() -> T) -> T {
    match BARS.get() {
        Some(bars) => bars.suspend(print),
        None => print(),
    }
}
