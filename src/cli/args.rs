//! The commands and their flags. The doc comments are the text of `--help`, here and on the library's options.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use super::formats::OutputFormat;
use super::logging::LogFormat;
use crate::base::column_and_value;
use crate::ops::{
    ApplyOptions, ChangesOptions, CorrectOptions, ForgetOptions, HistoryOptions, ImportOptions, InitOptions,
    JoinOptions, MigrateOptions, ReadOptions, RebuildOptions, RetractOptions, RollbackOptions, TableVersion,
    VacuumOptions, Validity,
};

const OVERVIEW: &str = "\
Examples:
  annals demo
  annals apply customers 2026-03-01.parquet
  annals read customers --as-of 2026-02-01

Exit codes: 0 done, 1 a check found faults, or another failure, 2 usage, 65 a drop or a repair was rejected,
75 storage or a database is unavailable, 78 configuration.";

/// Keeps slowly changing dimensions (SCD type 2) in Delta Lake, from files dropped in a folder
#[derive(Parser)]
#[command(name = "annals", version, after_help = OVERVIEW, max_term_width = 110)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// The configuration file
    #[arg(
        long,
        global = true,
        help_heading = "Global options",
        value_name = "FILE",
        env = "ANNALS_CONFIG",
        default_value = "annals.toml"
    )]
    pub config: PathBuf,
    /// Print results as one JSON object per line
    #[arg(long, global = true, help_heading = "Global options")]
    pub json: bool,
    /// How to write logs. $ANNALS_LOG sets their level, such as debug
    #[arg(
        long,
        global = true,
        help_heading = "Global options",
        value_name = "FORMAT",
        env = "ANNALS_LOG_FORMAT",
        default_value = "text"
    )]
    pub log_format: LogFormat,
}

#[derive(Subcommand)]
pub enum Command {
    /// Build a small project, run drops through it, and show the history
    #[command(after_help = "Example:\n  annals demo playground")]
    Demo {
        /// Where to build it [default: annals-demo]
        dir: Option<PathBuf>,
    },
    /// Write a commented configuration, proposing the key and the time settings from a sample drop, or the settings that continue another tool's history
    #[command(
        after_help = "Examples:\n  annals init customers_2026-03-01.csv --key customer_id\n  annals init lake/dbt_snapshot\n  annals init --add stores.parquet\n  annals init postgres://annals@db/shop --table public.customers"
    )]
    Init(InitOptions),
    /// Check the configuration, the storage and the migrations, changing no table
    #[command(
        after_help = "Examples:\n  annals check --config /etc/annals/annals.toml\n  annals check --offline"
    )]
    Check {
        /// The tables' names in the configuration [default: every table]
        #[arg(value_name = "TABLE")]
        tables: Vec<String>,
        /// Check only the files, without storage or secrets
        #[arg(long)]
        offline: bool,
        /// Exit with 1 if there is a warning
        #[arg(long)]
        strict: bool,
    },
    /// Apply drops in the order given, each as one commit, and leave the files where they are
    #[command(after_help = "Example:\n  annals apply customers export.parquet --as-of 2026-03-01 --dry-run")]
    Apply {
        #[command(flatten)]
        apply: ApplyArgs,
        /// The name of the drop `-`, which is read from standard input
        #[arg(long)]
        name: Option<String>,
    },
    /// Watch the staging folders and apply each drop that lands
    #[command(after_help = "Examples:\n  annals run\n  annals run --once --json")]
    Run {
        /// The tables' names in the configuration [default: every table]
        #[arg(value_name = "TABLE")]
        tables: Vec<String>,
        /// Apply what is ready now, whatever the schedule, and exit
        #[arg(long)]
        once: bool,
    },
    /// Drop a database's replication slot, so that the server keeps no more log for annals
    #[command(after_help = "Example:\n  annals release shop")]
    Release {
        /// The database's name in the configuration
        database: String,
    },
    /// Create a table from an existing history, history columns included
    #[command(after_help = "Example:\n  annals import customers old_dimension.parquet")]
    Import {
        /// The table's name in the configuration
        table: String,
        /// A file in any format that a drop may have, or a folder of them
        file: PathBuf,
        #[command(flatten)]
        options: ImportOptions,
    },
    /// Print or export rows
    #[command(
        after_help = "Examples:\n  annals read customers --key customer_id=7\n  annals read customers --as-of 2026-02-01 --version 12 --output february.parquet"
    )]
    Read(ReadArgs),
    /// List the table's versions: time, operation, drop and counts
    #[command(after_help = "Example:\n  annals history customers --json")]
    History(OfTable<HistoryOptions>),
    /// Print or export the rows that each commit has changed, as Delta's change data feed has them
    #[command(
        after_help = "Examples:\n  annals changes customers --since 11\n  annals changes customers --since-time 2026-03-01 --output changes.parquet"
    )]
    Changes(ChangesArgs),
    /// List the keys whose current version differs between two versions of the table, or between two times
    #[command(
        after_help = "It shows no values, and no change to a key's earlier versions. For those, use `annals changes`.\n\nExamples:\n  annals diff customers 11 12\n  annals diff customers --from-time 2026-01-01 --to-time 2026-04-01 --summary"
    )]
    Diff(DiffArgs),
    /// Print or export facts, each with columns of the version that held for its key at its time
    #[command(
        after_help = "Example:\n  annals join customers sales.parquet --on customer_id --at sold_at --take sk=customer_sk --unknown -1 --output keyed.parquet"
    )]
    Join(JoinArgs),
    /// Show each table's health, last drop, live keys, waiting and rejected drops, quarantined rows, and size
    #[command(after_help = "Examples:\n  annals status --json\n  annals status --check")]
    Status {
        /// The tables' names in the configuration [default: every table]
        #[arg(value_name = "TABLE")]
        tables: Vec<String>,
        /// Exit with 1 if any table is faulty, held, overdue or behind, or has a rejected or undone drop
        #[arg(long)]
        check: bool,
    },
    /// Put rejected and undone drops back in staging, with the names and times that they had. A held table goes on once none is left
    #[command(after_help = "Example:\n  annals retry customers 2026-03-12.csv")]
    Retry(RejectedArgs),
    /// Give rejected and undone drops up, and move them to _dismissed/, or delete the quarantined rows of a drop that you name
    #[command(after_help = "Example:\n  annals dismiss customers 2026-03-12.csv")]
    Dismiss(RejectedArgs),
    /// Print or export the bad rows that were set aside, each with its drop, its place and the reason
    #[command(
        after_help = "Example:\n  annals quarantine customers --drop 2026-03-01.csv --output bad_rows.csv"
    )]
    Quarantine {
        /// The table's name in the configuration
        table: String,
        /// Only the rows of this drop, by its name in `annals history`
        #[arg(long, value_name = "NAME")]
        drop: Option<String>,
        #[command(flatten)]
        output: OutputArgs,
    },
    /// Check the history, the surrogates and _annals/ against the data
    #[command(after_help = "Example:\n  annals verify customers")]
    Verify {
        /// The table's name in the configuration
        table: String,
    },
    /// Apply pending migrations, each as one commit
    #[command(after_help = "Example:\n  annals migrate customers --dry-run")]
    Migrate {
        /// The table's name in the configuration [default: every table]
        table: Option<String>,
        #[command(flatten)]
        options: MigrateOptions,
    },
    /// Merge small files, separate closed versions from current ones, and sort by key. No row changes
    #[command(after_help = "Example:\n  annals compact customers")]
    Compact {
        /// The table's name in the configuration
        table: String,
    },
    /// Delete the files that no retained version needs; no row of the history is removed
    #[command(after_help = "Example:\n  annals vacuum customers --retain 7d --dry-run")]
    Vacuum(OfTable<VacuumOptions>),
    /// Make the table what it would be if a drop or a correction had never come
    #[command(
        after_help = "Examples:\n  annals retract customers 2026-03-12.csv --dry-run\n  annals retract customers 'correction 2'"
    )]
    Retract {
        /// The table's name in the configuration
        table: String,
        /// Its name in `annals history`
        drop: String,
        #[command(flatten)]
        options: RetractOptions,
    },
    /// Set some of a key's values for a period, whatever drops say before or afterwards
    #[command(
        after_help = "Example:\n  annals correct customers --key customer_id=7 --set city=Bern --from 2026-03-01 --to 2026-03-12 --reason 'ticket 4711'"
    )]
    Correct(CorrectArgs),
    /// Convert the table to the mode, the time column, the history columns and the deletion style that the configuration now has
    #[command(after_help = "Example:\n  annals rebuild customers --dry-run")]
    Rebuild(OfTable<RebuildOptions>),
    /// Erase keys from every file of the table, and from its earlier versions
    #[command(
        after_help = "Examples:\n  annals forget customers --key customer_id=7 --archive delete --yes\n  annals forget customers --keys-from requests.csv --block --yes"
    )]
    Forget {
        /// The table's name in the configuration
        table: String,
        #[command(flatten)]
        options: ForgetOptions,
        /// Go ahead. Without it, only say what would be lost
        #[arg(long)]
        yes: bool,
    },
    /// Restore an earlier version as a new commit; the undone drops can be applied again
    #[command(after_help = "Example:\n  annals rollback customers --to-version 11")]
    Rollback {
        /// The table's name in the configuration
        table: String,
        /// The version to restore, from `annals history`
        #[arg(long, value_name = "N")]
        to_version: u64,
        #[command(flatten)]
        options: RollbackOptions,
    },
    /// Accept another writer's DELETE, UPDATE or RESTORE, so that the table takes drops again
    #[command(after_help = "Example:\n  annals reconcile customers")]
    Reconcile {
        /// The table's name in the configuration
        table: String,
    },
    /// Print a script that lets a shell complete commands and flags
    #[command(
        after_help = "Example:\n  annals completions bash > ~/.local/share/bash-completion/completions/annals"
    )]
    Completions {
        /// The shell to write it for
        shell: clap_complete::Shell,
    },
    /// Print the configuration's JSON Schema, with which an editor completes and checks settings
    #[command(after_help = "Example:\n  annals schema > annals.schema.json")]
    Schema,
    /// As `apply`, with a scheduler on standard input and output. See docs/tasks/scale.md
    #[command(hide = true)]
    Drive {
        #[command(flatten)]
        apply: ApplyArgs,
        /// How many tasks the scheduler runs at once
        #[arg(long, default_value_t = 1)]
        slots: u16,
        /// Rounded up to a power of two [default: by the size of the table]
        #[arg(long)]
        shards: Option<u32>,
    },
    /// One task of `drive`
    #[command(hide = true)]
    Task {
        /// How many cores it has to itself
        #[arg(long, default_value_t = 1)]
        cores: usize,
    },
}

#[derive(Args)]
pub struct ApplyArgs {
    /// The table's name in the configuration
    pub table: String,
    /// Parquet, CSV, JSON, Avro, Arrow or xlsx files, or folders, ZIP archives and Delta tables that each count as one drop; paths, URLs in a cloud, or `-` for standard input. Without any, a table's database is asked
    #[arg(value_name = "DROP")]
    pub drops: Vec<PathBuf>,
    #[command(flatten)]
    pub options: ApplyOptions,
    /// The Python package has just written the drop from a table in memory
    #[arg(long, hide = true)]
    pub from_memory: bool,
}

#[derive(Args)]
pub struct OfTable<Options: Args> {
    /// The table's name in the configuration
    pub table: String,
    #[command(flatten)]
    pub options: Options,
}

#[derive(Args)]
pub struct RejectedArgs {
    /// The table's name in the configuration
    pub table: String,
    /// Its name in _rejected/ or _applied/ [default: all of the table's rejected and undone drops]
    pub drop: Option<String>,
}

#[derive(Args)]
pub struct CorrectArgs {
    /// The table's name in the configuration
    pub table: String,
    /// The key's value. Repeat it for each column of a composite key
    #[arg(long, required = true, value_name = "COL=VALUE", value_parser = column_and_value)]
    key: Vec<(String, String)>,
    /// A column and the value to show. Repeat it for more columns
    #[arg(long, required_unless_present = "set_null", value_name = "COL=VALUE", value_parser = column_and_value)]
    set: Vec<(String, String)>,
    /// A column that is to show NULL. Repeat it for more columns
    #[arg(long, value_name = "COL")]
    set_null: Vec<String>,
    /// The start of the period
    #[arg(long, value_name = "T", allow_negative_numbers = true)]
    from: String,
    /// The first time after the period, or `never` [default: when the source next changes the column]
    #[arg(long, value_name = "T", allow_negative_numbers = true)]
    to: Option<String>,
    /// Why, for `annals history`
    #[arg(long, value_name = "TEXT")]
    reason: String,
    /// Count the rows that would change, and change nothing
    #[arg(long)]
    dry_run: bool,
}

impl CorrectArgs {
    pub fn options(&self) -> CorrectOptions {
        let values = self.set.iter().map(|(column, value)| (column.clone(), Some(value.clone())));
        CorrectOptions {
            key: self.key.clone(),
            set: values.chain(self.set_null.iter().map(|column| (column.clone(), None))).collect(),
            from: self.from.clone(),
            to: self.to.clone(),
            reason: self.reason.clone(),
            dry_run: self.dry_run,
        }
    }
}

#[derive(Args)]
pub struct ReadArgs {
    /// The table's name in the configuration
    pub table: String,
    /// Only each live key's current version
    #[arg(long, conflicts_with = "as_of")]
    current: bool,
    /// Only the versions that were live at this time
    #[arg(long, value_name = "T", allow_negative_numbers = true)]
    as_of: Option<String>,
    #[command(flatten)]
    travel: TimeTravel,
    /// Only rows with this value. Repeat it for a composite key, or for several keys
    #[arg(long, value_name = "COL=VALUE", value_parser = column_and_value)]
    key: Vec<(String, String)>,
    /// Only the keys in this file, which has the key's columns and any format that a drop may have
    #[arg(long, value_name = "FILE")]
    keys_from: Option<PathBuf>,
    /// Only these columns, in this order
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    columns: Vec<String>,
    /// At most this many rows
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    #[command(flatten)]
    pub output: OutputArgs,
}

#[derive(Args)]
struct TimeTravel {
    /// The table as it was at this Delta version
    #[arg(long, value_name = "N", conflicts_with = "timestamp")]
    version: Option<u64>,
    /// The table as of its last commit at or before this time
    #[arg(long, value_name = "T")]
    timestamp: Option<String>,
}

impl TimeTravel {
    fn version(&self) -> TableVersion {
        table_version(self.version, &self.timestamp).unwrap_or_default()
    }
}

#[derive(Args)]
pub struct DiffArgs {
    /// The table's name in the configuration
    pub table: String,
    /// The version to compare from
    #[arg(required_unless_present = "from_time")]
    pub from: Option<u64>,
    /// The version to compare to
    #[arg(required_unless_present = "from_time")]
    pub to: Option<u64>,
    /// In place of two versions, compare what was true at this time
    #[arg(long, value_name = "T", allow_negative_numbers = true, conflicts_with = "from")]
    pub from_time: Option<String>,
    /// With what was true at this one [default: with the current versions]
    #[arg(
        long,
        value_name = "T",
        allow_negative_numbers = true,
        requires = "from_time",
        conflicts_with = "from"
    )]
    pub to_time: Option<String>,
    /// Count the keys, and the changes of each column
    #[arg(long)]
    pub summary: bool,
}

#[derive(Args)]
pub struct JoinArgs {
    /// The table's name in the configuration
    pub table: String,
    /// A file in any format that a drop may have, a folder of them, or a Delta table
    pub facts: PathBuf,
    /// The facts' column that has the key. Repeat it for a composite key [default: the key's names]
    #[arg(long, value_name = "FACT_COLUMN[=KEY_COLUMN]")]
    on: Vec<String>,
    /// The facts' column that has their time
    #[arg(long, value_name = "COLUMN")]
    at: String,
    /// A column of the table to give each fact. Repeat it for more [default: the surrogate]
    #[arg(long, value_name = "COLUMN[=NAME]")]
    take: Vec<String>,
    /// The surrogate of a fact that has no version [default: NULL]
    #[arg(long, value_name = "VALUE", allow_negative_numbers = true)]
    unknown: Option<String>,
    /// The facts have the taken columns already. Give only those whose values now differ
    #[arg(long)]
    changed: bool,
    #[command(flatten)]
    travel: TimeTravel,
    #[command(flatten)]
    pub output: OutputArgs,
}

impl JoinArgs {
    pub fn options(&self) -> JoinOptions {
        let pair = |text: &String| {
            let (one, other) = text.split_once('=').unwrap_or((text, text));
            (one.to_owned(), other.to_owned())
        };
        JoinOptions {
            on: self.on.iter().map(pair).collect(),
            at: self.at.clone(),
            take: self.take.iter().map(pair).collect(),
            unknown: self.unknown.clone(),
            changed: self.changed,
            version: self.travel.version(),
        }
    }
}

#[derive(Args)]
pub struct ChangesArgs {
    /// The table's name in the configuration
    pub table: String,
    /// Begin with the commit after this Delta version [default: with the table's first]
    #[arg(long, value_name = "N", conflicts_with = "since_time")]
    since: Option<u64>,
    /// Begin with the first commit after this time
    #[arg(long, value_name = "T")]
    since_time: Option<String>,
    /// End with this Delta version [default: the newest]
    #[arg(long, value_name = "N", conflicts_with = "until_time")]
    until: Option<u64>,
    /// End with the last commit at or before this time
    #[arg(long, value_name = "T")]
    until_time: Option<String>,
    /// Go on across a `forget`. The erased keys are in no change, so erase them in your copy too
    #[arg(long)]
    across_erasure: bool,
    #[command(flatten)]
    pub output: OutputArgs,
}

impl ChangesArgs {
    pub fn options(&self) -> ChangesOptions {
        ChangesOptions {
            since: table_version(self.since, &self.since_time),
            until: table_version(self.until, &self.until_time).unwrap_or_default(),
            across_erasure: self.across_erasure,
        }
    }
}

fn table_version(number: Option<u64>, time: &Option<String>) -> Option<TableVersion> {
    number.map(TableVersion::Number).or(time.clone().map(TableVersion::At))
}

#[derive(Args)]
pub struct OutputArgs {
    /// The output format [default: jsonl with --json, else by the extension of --output, else table]
    #[arg(long)]
    pub format: Option<OutputFormat>,
    /// Write to this file instead of standard output
    #[arg(long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// In CSV, write text that a spreadsheet would run as a formula exactly as it is
    #[arg(long)]
    pub raw: bool,
}

impl ReadArgs {
    pub fn options(&self) -> ReadOptions {
        ReadOptions {
            validity: self
                .as_of
                .clone()
                .map(Validity::AsOf)
                .or(self.current.then_some(Validity::Current))
                .unwrap_or_default(),
            version: self.travel.version(),
            keys_from: self.keys_from.clone(),
            key_rows: None,
            keys: self.key.clone(),
            columns: self.columns.clone(),
            limit: self.limit,
        }
    }
}
