//! The settings for a sample, each with its reason.

use super::sample::{Sample, SampleColumn};
use crate::base::{Error, Result, counted};
use crate::config::FeedTime;
use crate::ops::ingest::admission::with_drop_name;
use crate::rules::Mode;
use crate::schema::{ColumnName, NameFormat, TimeAxis, TimeType, printable, type_names};
use crate::source::Guess;
use crate::storage::FileSet;

const NAME_FORMATS: [&str; 5] = ["%Y-%m-%dT%H%M%S", "%Y%m%d%H%M%S", "%Y-%m-%d", "%Y_%m_%d", "%Y%m%d"];

#[derive(Clone)]
pub struct Proposal {
    pub table: String,
    /// That of an existing table, which is continued in place.
    pub location: Option<String>,
    /// The name and URL of a database that the configuration lacks.
    pub new_database: Option<(String, String)>,
    /// What the table is.
    pub settings: Vec<Guess>,
    /// How the sample's text was read, but for its types.
    pub guesses: Vec<Guess>,
    /// The columns whose types were guessed, each with any remark.
    pub types: Vec<(ColumnName, String, String)>,
}

fn names(columns: &[&SampleColumn]) -> Vec<String> {
    columns.iter().map(|column| column.name.to_string()).collect()
}

/// The columns that say when and how each row changed.
struct ChangeColumns<'a> {
    operation: Option<&'a SampleColumn>,
    time: Option<&'a SampleColumn>,
    position: Option<&'a SampleColumn>,
}

impl<'a> ChangeColumns<'a> {
    fn of(sample: &'a Sample, key: &[ColumnName]) -> Self {
        let free = || sample.columns.iter().filter(|column| !key.contains(&column.name));
        let operation = free().find(|column| column.marks_deletions);
        let is_time = |column: &&SampleColumn| {
            let is_epoch = operation.is_some() && column.data_type.is_integer();
            (column.data_type.is_temporal() || is_epoch)
                && column.words.is_time_of_change()
                && column.nulls == 0
        };
        // Debezium's own time is that of reading the log, and its source's that of the change.
        let time = free()
            .filter(is_time)
            .min_by_key(|column| (!column.data_type.is_temporal(), !column.name.folded().contains("source")));
        let is_position = |column: &&SampleColumn| {
            let is_ordered = column.data_type.is_numeric()
                || (column.words.is_log_position() && !column.data_type.is_nested());
            column.words.is_position() && column.nulls == 0 && is_ordered && sample.sorts_rightly(column)
        };
        Self {
            operation,
            time,
            position: free().filter(is_position).min_by_key(|column| !column.data_type.is_numeric()),
        }
    }

    fn order(&self) -> Vec<&'a SampleColumn> {
        self.time.into_iter().chain(self.position).collect()
    }
}

impl Proposal {
    pub fn without_sample(key: Vec<ColumnName>, mode: Option<Mode>) -> Self {
        let key = if key.is_empty() {
            vec!["id".to_owned()]
        } else {
            key.iter().map(ColumnName::to_string).collect()
        };
        let settings = vec![
            Guess::new("key", key, "the columns that identify an entity"),
            match mode {
                Some(Mode::Changes) => Guess::new("mode", "changes", "each drop holds only what changed"),
                _ => Guess::new(
                    "mode",
                    "snapshot",
                    "each drop is the whole source; write \"changes\" if it holds only what changed",
                ),
            },
        ];
        Self {
            table: "customers".to_owned(),
            location: None,
            new_database: None,
            settings,
            guesses: Vec::new(),
            types: Vec::new(),
        }
    }

    /// `key` and `mode` are the user's choices, if they made any.
    pub fn from_sample(
        source: &FileSet,
        mut sample: Sample,
        mut key: Vec<ColumnName>,
        mode: Option<Mode>,
    ) -> Result<Self> {
        if key.is_empty() {
            let changes = ChangeColumns::of(&sample, &key);
            key = sample.likeliest_key(&changes.order(), changes.operation)?;
            // The key decides its own type, and may decide the header and the sheet.
            sample =
                Sample::read(source, &key, sample.encoding, sample.feed).map_err(with_drop_name(source))?;
        }
        let (changes, key) = (ChangeColumns::of(&sample, &key), sample.given_key(&key)?);
        let typed = |column: &SampleColumn| {
            let shown = type_names::show(&column.data_type);
            let is_read_back = type_names::parse(&shown).as_ref() == Ok(&column.data_type);
            let is_stored = changes.operation.is_none_or(|operation| operation.name != column.name)
                && !sample.feed.is_some_and(|feed| feed.owns(&column.name));
            Some((column.name.clone(), shown, column.guess.clone().filter(|_| is_read_back && is_stored)?))
        };
        Ok(Self {
            table: table_name(&source.name),
            location: None,
            new_database: None,
            settings: settings(&sample, &key, &changes, mode, &source.name)?,
            types: sample.columns.iter().filter_map(typed).collect(),
            guesses: sample.guesses.clone(),
        })
    }

    pub fn of_history(file: &str, settings: Vec<Guess>, sample: &Sample) -> Self {
        Self {
            table: table_name(file),
            location: None,
            new_database: None,
            settings,
            guesses: sample.guesses.clone(),
            types: Vec::new(),
        }
    }

    pub fn is_changes(&self) -> bool {
        self.settings.iter().any(|guess| guess.setting == "feed" || guess.value.as_str() == Some("changes"))
    }
}

fn settings(
    sample: &Sample,
    key: &[&SampleColumn],
    changes: &ChangeColumns,
    mode: Option<Mode>,
    file: &str,
) -> Result<Vec<Guess>> {
    let rows = format!(
        "the {}{} of the sample",
        if sample.is_whole { "" } else { "first " },
        counted(sample.rows, "row")
    );
    let is_unique = sample.is_unique(key);
    let batch = Guess::new(
        "batch",
        true,
        "changes often come as many small files, and those that wait then share one commit",
    );
    if let Some(feed) = sample.feed {
        let time = sample.commit_time().filter(|_| feed.time == FeedTime::Chosen);
        let time = time.map(|column| {
            Guess::new(
                "time.column",
                column.name.as_str(),
                "looks like the column of commit times that the tool adds",
            )
        });
        let key =
            Guess::new("key", names(key), format!("never NULL in {rows}, and the likeliest by its name"));
        return Ok([
            key,
            Guess::new(
                "feed",
                feed.name,
                "the sample has this tool's columns; `annals check` shows what the setting stands for",
            ),
        ]
        .into_iter()
        .chain(time)
        .chain([batch])
        .collect());
    }
    let is_ordered = sample.is_unique(&[key, &changes.order()].concat());
    let is_changes = match mode {
        Some(mode) => mode == Mode::Changes,
        None if changes.operation.is_some() || is_ordered => changes.operation.is_some() || !is_unique,
        None => {
            return Err(Error::usage(printable(&format!(
                "some of the sample's rows have the same {}, and differ otherwise. If the key has more columns, name each with \
                 --key COL. If the rows are changes and a key's last one counts, add --mode changes",
                names(key).join(", ")
            ))));
        }
    };
    // A snapshot that is timed by its rows could take no late drop, and could not be retracted.
    let time = changes.time.filter(|_| is_changes);
    let mut settings = vec![
        Guess::new(
            "key",
            names(key),
            match is_unique {
                true => format!("never NULL, and different in each of {rows}"),
                false => format!("never NULL in {rows}, but not unique"),
            },
        ),
        Guess::new(
            "mode",
            if is_changes { "changes" } else { "snapshot" },
            match changes.operation {
                _ if mode.is_some() => "as --mode says".to_owned(),
                Some(column) => format!("`{}` says what happened to each row", column.name),
                None if is_changes => "a key occurs more than once, so the rows are changes".to_owned(),
                None => {
                    "each key occurs once; write \"changes\" if a drop holds only what changed".to_owned()
                }
            },
        ),
    ];
    settings.extend(is_changes.then_some(batch));
    let position = changes.position.filter(|_| is_changes);
    let roles: Vec<&SampleColumn> = key.iter().copied().chain(time).chain(position).collect();
    let has_role =
        |column: &SampleColumn| roles.iter().chain(&changes.operation).any(|other| other.name == column.name);
    let delivery: Vec<&SampleColumn> = sample
        .columns
        .iter()
        .filter(|column| {
            // A batch number that differs from row to row is the source's own.
            let is_added = column.words.is_a_tools() || (column.is_constant() && sample.rows > 1);
            is_added && column.words.is_about_delivery() && !column.words.is_operation() && !has_role(column)
        })
        .collect();
    if !delivery.is_empty() {
        settings.push(Guess::new(
            "ignore",
            names(&delivery),
            "named like what a tool adds to each delivery: stored, but a new value alone makes no version",
        ));
    }
    settings.extend(time.map(|column| {
        Guess::new(
            "time.column",
            column.name.as_str(),
            "a time that is never NULL, named like the time of a change",
        )
    }));
    settings.extend(position.map(|column| {
        Guess::new(
            "time.tiebreak",
            names(&[column]),
            "named like a position in a log; of a key's rows with one time, the highest wins",
        )
    }));
    if is_changes && !sample.is_unique(&roles) {
        settings.push(Guess::new(
            "time.ties",
            "last",
            "no column orders all of a key's rows, so the last in the file wins; check the key",
        ));
    }
    let is_in_name = |format: &&str| {
        NameFormat::new(format)
            .is_ok_and(|parsed| parsed.find(file, TimeAxis::utc(TimeType::Timestamp)).is_some())
    };
    let name_format = NAME_FORMATS.into_iter().find(is_in_name).filter(|_| time.is_none());
    settings.extend(
        name_format.map(|format| {
            Guess::new("time.name_format", format, "the sample's name has its time in this form")
        }),
    );
    settings.extend(changes.operation.map(|column| {
        Guess::new("deletes.column", column.name.as_str(), "named like a column that marks deletions")
    }));
    for (setting, name) in [
        ("columns.valid_from", "valid_from"),
        ("columns.valid_to", "valid_to"),
        ("columns.current", "is_current"),
    ] {
        if sample.names.contains(&ColumnName::new(name)) {
            settings.push(Guess::new(
                setting,
                format!("scd_{name}"),
                format!("the sample has a `{name}` of its own; if it is a history, `import` it"),
            ));
        }
    }
    Ok(settings)
}

/// The words of the file's name, without its date and extension.
fn table_name(file: &str) -> String {
    let stem = file.split('.').next().unwrap_or_default().to_lowercase();
    let words = stem
        .split(|c: char| !c.is_ascii_alphanumeric())
        .filter(|word| word.starts_with(|c: char| c.is_ascii_alphabetic()));
    Some(words.collect::<Vec<_>>().join("_"))
        .filter(|name| !name.is_empty())
        .unwrap_or_else(|| "history".to_owned())
}
