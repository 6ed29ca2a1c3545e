//! Logs on standard error, as text or JSON.

use std::io::{self, IsTerminal, Write};

use tracing_subscriber::EnvFilter;

use crate::base::{is_expected_panic, progress};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// Standard error, with the progress bars out of the way.
struct Stderr;

impl Write for Stderr {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // A log that nobody reads any more must not stop the work.
        progress::suspend(|| io::stderr().write_all(bytes)).ok();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn start(format: LogFormat) {
    // A bare level is for annals alone: at debug level, HTTP libraries log requests with their keys.
    let wanted = std::env::var("ANNALS_LOG").unwrap_or_default();
    let level = wanted.parse::<tracing::level_filters::LevelFilter>().ok().filter(|_| !wanted.is_empty());
    let filter =
        EnvFilter::new(format!("off,annals={}", level.unwrap_or(tracing::level_filters::LevelFilter::INFO)));
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).with_writer(|| Stderr);
    match format {
        LogFormat::Json => logger.json().flatten_event(true).init(),
        LogFormat::Text => {
            logger.with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()).init();
            progress::show();
        }
    }
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !is_expected_panic() {
            report_panic(panic);
        }
    }));
}

/// The error that ends a command.
pub fn report_fatal_error(format: LogFormat, message: &str) {
    match format {
        LogFormat::Json => tracing::error!("{message}"),
        LogFormat::Text => drop(writeln!(io::stderr(), "error: {message}")),
    }
}
