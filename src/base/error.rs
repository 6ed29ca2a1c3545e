//! Errors, classed by what the caller does next. Nothing tells errors apart by their text.

use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

/// The result of anything that annals does.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, in a message that names the cause and the remedy.
///
/// The message is complete by itself. [`source`](std::error::Error::source) gives the underlying error of the
/// operating system or a library, unless that could reveal a credential.
#[derive(Debug, Clone)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    /// The message, or as much of it as is known to quote no cell.
    outline: Option<String>,
    diagnosis: Option<Diagnosis>,
    /// The stored file that the message already names.
    file: Option<String>,
    source: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

/// What more is known of an error than its kind.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Diagnosis {
    /// Bytes cannot be decoded, and the message still lacks the remedy for that.
    Undecodable,
    /// A drop's file ends too early, so its writer may still be at work.
    CutShort,
    /// A file or a version is not there, as after a vacuum.
    Gone,
    /// The newest version's manifest or log entry is damaged, which a rollback can get past.
    Damaged,
    /// Nothing is known to be wrong with the input or the table: annals or a library is at fault.
    Internal,
    /// A stored value is not one of the type in which it is read.
    Unconvertible,
    /// Another worker is reading the replication slot.
    Standby,
    /// A guard has rejected a drop that this flag of `apply` lets through.
    NeedsFlag(&'static str),
}

impl Display for Error {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&self.message)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.source.as_deref().map(|source| source as _)
    }
}

// The source is only ever read, so a panic cannot leave it half changed.
impl std::panic::UnwindSafe for Error {}
impl std::panic::RefUnwindSafe for Error {}

/// An error of the operating system or a library.
pub type BoxedError = Box<dyn std::error::Error + Send + Sync>;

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
        Self {
            kind,
            message: without_backtrace(message.to_string()),
            outline: None,
            diagnosis: None,
            file: None,
            source: None,
        }
    }

    pub(crate) fn rejected(message: impl Display) -> Self {
        Self::new(ErrorKind::Rejected, message)
    }

    /// A rejection whose message quotes no cell, and so may be logged.
    pub(crate) fn rejected_plainly(message: impl Display) -> Self {
        Self::rejected(&message).outlined(message)
    }

    pub(crate) fn outlined(self, outline: impl Display) -> Self {
        Self { outline: Some(outline.to_string()), ..self }
    }

    pub(crate) fn outline(&self) -> Option<&str> {
        self.outline.as_deref()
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
            .diagnosed(Diagnosis::Internal)
    }

    /// An error for bytes that cannot be decoded. The remedy differs between a drop's file and a table's, so
    /// [`Self::in_drop`] or [`Self::in_table_file`] adds it.
    pub(crate) fn undecodable(problem: impl Display) -> Self {
        Self::failed(problem).diagnosed(Diagnosis::Undecodable)
    }

    /// The rejection of a file that ends within `what`.
    pub(crate) fn cut_short(what: impl Display) -> Self {
        Self::rejected_plainly(format!(
            "the file is cut short or damaged: it ends within {what}. Deliver the whole file"
        ))
        .diagnosed(Diagnosis::CutShort)
    }

    pub(crate) fn diagnosed(self, diagnosis: Diagnosis) -> Self {
        Self { diagnosis: Some(diagnosis), ..self }
    }

    pub(crate) fn needed_flag(&self) -> Option<&'static str> {
        if let Some(Diagnosis::NeedsFlag(flag)) = self.diagnosis { Some(flag) } else { None }
    }

    pub(crate) fn is(&self, diagnosis: Diagnosis) -> bool {
        self.diagnosis == Some(diagnosis)
    }

    /// A failure whose whole message is that of a library's error.
    pub(crate) fn failed_by(source: impl Into<BoxedError>) -> Self {
        let source = source.into();
        Self::failed(&source).caused_by(source)
    }

    /// A library's error that no input should be able to cause.
    pub(crate) fn bug_by(source: impl Into<BoxedError>) -> Self {
        let source = source.into();
        Self::bug(&source).caused_by(source)
    }

    pub(crate) fn caused_by(self, source: impl Into<BoxedError>) -> Self {
        let source = source.into();
        let said = source.to_string();
        let message = if source.is::<Self>() {
            self.message
        } else {
            self.message.replace(&said, &without_debug_text(&said))
        };
        Self { message, source: Some(source.into()), ..self }
    }

    /// Says what the error is about: a file, a table or a column.
    pub(crate) fn about(self, subject: impl Display) -> Self {
        let about = |text: &String| format!("{subject}: {text}");
        Self { message: about(&self.message), outline: self.outline.as_ref().map(about), ..self }
    }

    /// Notes that the message names this stored file, so that [`Self::in_table_file`] doesn't name it again.
    pub(crate) fn naming(self, file: impl Into<String>) -> Self {
        Self { file: Some(file.into()), ..self }
    }

    /// For an error met while reading a drop: whatever is wrong with its bytes rejects it. `label` is the
    /// file's path in a folder, or empty.
    pub(crate) fn in_drop(self, label: &str) -> Self {
        let kind = if self.kind == ErrorKind::Failed { ErrorKind::Rejected } else { self.kind };
        let error = Self { kind, ..self.remedied_by("Write it again") };
        if label.is_empty() { error } else { error.about(label) }
    }

    /// For an error met while reading one of the table's files: names the file if its content is at fault.
    pub(crate) fn in_table_file(self, file: &str) -> Self {
        if self.kind != ErrorKind::Failed || self.file.as_deref() == Some(file) {
            return self;
        }
        self.remedied_by("Restore it from a backup").about(file).naming(file)
    }

    fn remedied_by(self, remedy: &str) -> Self {
        match self.diagnosis {
            Some(Diagnosis::Undecodable) => {
                Self { message: format!("{}. {remedy}", self.message), diagnosis: None, ..self }
            }
            Some(Diagnosis::Internal) => Self { diagnosis: None, ..self },
            _ => self,
        }
    }
}

impl From<arrow::error::ArrowError> for Error {
    fn from(error: arrow::error::ArrowError) -> Self {
        Self::failed_by(error).diagnosed(Diagnosis::Internal)
    }
}

impl From<parquet::errors::ParquetError> for Error {
    fn from(error: parquet::errors::ParquetError) -> Self {
        Self::failed_by(error).diagnosed(Diagnosis::Internal)
    }
}

/// Under `$RUST_BACKTRACE`, the Delta kernel's errors have one in the middle of their text.
fn without_backtrace(message: String) -> String {
    let Some((before, frames)) = message.split_once("\n   0: ") else { return message };
    let is_frame = |line: &&str| line.starts_with(' ');
    let after: Vec<&str> = frames.lines().skip(1).skip_while(is_frame).collect();
    without_backtrace(format!("{before}{}", after.join("\n")))
}

/// Libraries put dumps such as `Field { name: "a" }` or `Unknown("b")` in their errors. The text ends before the first, with any paths in the rest.
fn without_debug_text(said: &str) -> String {
    let dump_at = |(bracket, _): (usize, &str)| {
        let (before, rest) = said.split_at(bracket);
        let start = before.trim_end_matches(|letter: char| letter.is_ascii_alphanumeric()).len();
        let is_inside = |letter: char| letter.is_ascii_uppercase() || "\"[".contains(letter);
        let is_in_path = before[..start].rsplit(' ').next().is_some_and(|word| word.contains('/'));
        let opens = rest.starts_with(" { ") || rest[1..].starts_with(is_inside);
        (opens && !is_in_path && before[start..].starts_with(|letter: char| letter.is_ascii_uppercase()))
            .then_some(start)
    };
    let Some(start) = said.match_indices(" { ").chain(said.match_indices('(')).filter_map(dump_at).min()
    else {
        return said.to_owned();
    };
    let paths = said[start..].split('"').skip(1).step_by(2).filter(|text| text.contains('/'));
    [said[..start].trim_end_matches([' ', ':', '[']), "…"]
        .into_iter()
        .chain(paths)
        .collect::<Vec<_>>()
        .join(" ")
}

pub fn thread_fault(error: impl Into<BoxedError>) -> Error {
    Error::failed_by(error).about("cannot start threads")
}

/// Runs `work`, and reports a panic in it as the bug that it is.
pub fn catching_panics<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(Error::bug(format!("internal error ({})", text.unwrap_or("no message"))))
    })
}

#[cfg(test)]
mod tests {
    use std::error::Error as _;
    use std::io;

    use super::*;

    #[test]
    fn the_remedy_for_damage_depends_on_whose_file_it_is() {
        let damage = Error::undecodable("it has no footer");
        let (of_drop, of_table) =
            (damage.clone().in_drop("a.parquet"), damage.in_table_file("lake/b.parquet"));
        assert_eq!(
            (of_drop.kind(), of_drop.to_string().as_str()),
            (ErrorKind::Rejected, "a.parquet: it has no footer. Write it again")
        );
        assert_eq!(
            (of_table.kind(), of_table.to_string().as_str()),
            (ErrorKind::Failed, "lake/b.parquet: it has no footer. Restore it from a backup")
        );
    }

    #[test]
    fn a_file_is_named_once_and_is_not_blamed_for_an_outage() {
        assert_eq!(Error::failed("odd").in_table_file("f").in_table_file("f").to_string(), "f: odd");
        let outage = Error::unavailable("no answer").in_table_file("f").in_drop("");
        assert_eq!((outage.kind(), outage.to_string().as_str()), (ErrorKind::Unavailable, "no answer"));
    }

    #[test]
    fn a_backtrace_is_left_out_and_the_remedy_stays() {
        let trace = std::backtrace::Backtrace::force_capture();
        assert!(trace.to_string().lines().count() > 2);
        assert_eq!(
            Error::failed(format!("it is torn\n{trace}. Restore it")).to_string(),
            "it is torn. Restore it"
        );
    }

    #[test]
    fn a_librarys_dump_is_left_out_and_its_paths_stay() {
        let shown = |said: &str| {
            Error::failed(format!("{said}. Restore it")).caused_by(io::Error::other(said)).to_string()
        };
        assert_eq!(
            shown(r#"a gap: Log { at: Some("/log/4.json"), kind: "json" }"#),
            "a gap … /log/4.json. Restore it"
        );
        assert_eq!(shown(r#"it has [Unknown("new")]"#), "it has …. Restore it");
        for plain in
            ["Refused (os error 111) by Decimal128(5, 2)", "cannot open /in/my_Export(EU).csv: denied"]
        {
            assert_eq!(shown(plain), format!("{plain}. Restore it"));
        }
    }

    #[test]
    fn the_source_survives_added_context() {
        let error =
            Error::failed_by(io::Error::from(io::ErrorKind::StorageFull)).about("table `t`").in_drop("a.csv");
        assert_eq!(
            error.source().unwrap().downcast_ref::<io::Error>().unwrap().kind(),
            io::ErrorKind::StorageFull
        );
    }
}
