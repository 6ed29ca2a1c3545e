//! Errors, classed by what the caller does next.

use std::fmt::Display;

/// The result of anything that annals does.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, in a message that names the cause and the remedy.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// What the caller should do about an [`Error`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The drop is bad and the table is unchanged: repair the drop.
    Rejected,
    /// Storage did not answer: try again.
    Unavailable,
    /// Correct the configuration.
    Config,
    /// Correct the request.
    Usage,
    /// Anything else, such as a damaged table.
    Failed,
}

impl ErrorKind {
    pub(crate) fn of_exit_code(code: u8) -> Self {
        let kinds = [Self::Usage, Self::Rejected, Self::Unavailable, Self::Config];
        kinds.into_iter().find(|kind| kind.exit_code() == code).unwrap_or(Self::Failed)
    }

    /// The status with which the `annals` command exits.
    pub fn exit_code(self) -> u8 {
        match self {
            Self::Failed => 1,
            Self::Usage => 2,
            Self::Rejected => 65,
            Self::Unavailable => 75,
            Self::Config => 78,
        }
    }
}

impl Error {
    /// What the caller should do about it.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    pub(crate) fn rejected(message: impl Display) -> Self {
        Self::new(ErrorKind::Rejected, message)
    }

    pub(crate) fn unavailable(message: impl Display) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }

    pub(crate) fn config(message: impl Display) -> Self {
        Self::new(ErrorKind::Config, message)
    }

    pub(crate) fn usage(message: impl Display) -> Self {
        Self::new(ErrorKind::Usage, message)
    }

    pub(crate) fn failed(message: impl Display) -> Self {
        Self::new(ErrorKind::Failed, message)
    }

    pub(crate) fn bug(what: impl Display) -> Self {
        Self::failed(format!("{what}. This is a bug in annals; please report it"))
    }

    /// Says what the error is about: a file, a table or a column.
    pub(crate) fn about(self, subject: impl Display) -> Self {
        Self::new(self.kind, format!("{subject}: {}", self.message))
    }

    /// Changes the class of errors of one kind: a damaged file, say, is a rejection if it is a drop.
    pub(crate) fn reclass(self, from: ErrorKind, to: ErrorKind) -> Self {
        if self.kind == from { Self { kind: to, ..self } } else { self }
    }
}

impl From<arrow::error::ArrowError> for Error {
    fn from(error: arrow::error::ArrowError) -> Self {
        Self::failed(error)
    }
}

impl From<parquet::errors::ParquetError> for Error {
    fn from(error: parquet::errors::ParquetError) -> Self {
        Self::failed(error)
    }
}

/// How many rows or keys a message names.
pub const EXAMPLES: usize = 5;

/// The first few of `total` things, for a message: "3, 7, 9, 11, 12 and 40 more".
pub fn examples(items: impl IntoIterator<Item = impl Display>, total: usize) -> String {
    let shown: Vec<String> = items.into_iter().take(EXAMPLES).map(|item| item.to_string()).collect();
    match total.saturating_sub(shown.len()) {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// ". Did you mean `x`?" for the known name nearest to a mistyped one, if any is known.
pub fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let likeness = |name: &str| strsim::jaro_winkler(&typed.to_lowercase(), &name.to_lowercase());
    let best = known.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    best.map(|name| format!(". Did you mean `{name}`?")).unwrap_or_default()
}
