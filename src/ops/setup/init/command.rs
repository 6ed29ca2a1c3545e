//! Chooses a proposal, tries it, and writes it as a configuration file.

use std::path::{Path, PathBuf};

use encoding_rs::Encoding;
use serde::{Serialize, Serializer};

use super::file::{ConfigFile, as_toml, assignment};
use super::history::ExistingHistory;
use super::proposal::Proposal;
use super::sample::Sample;
use super::staging;
use crate::base::{Error, ErrorKind, Result, SpillFile, shell_word};
use crate::config::{Config, from_word, is_postgres_url, parse_encoding};
use crate::ops::catalog::Catalog;
use crate::ops::ingest::admission::with_drop_name;
use crate::ops::ingest::batch::Batch;
use crate::ops::ingest::options::{ApplyOptions, ArrivalClock};
use crate::ops::report::Report;
use crate::ops::setup::check;
use crate::ops::setup::import::{ImportOptions, import};
use crate::ops::takeover;
use crate::rules::Mode;
use crate::schema::ColumnName;
use crate::source::{DeltaRows, Guess, OwnFiles};
use crate::storage::FileSet;
use crate::table::Table;

/// What to base a new configuration on.
#[derive(Debug, Clone, Default)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[non_exhaustive]
pub struct InitOptions {
    /// A sample of the drops that the table will get, the history that another tool has kept, or a postgres:// URL.
    #[cfg_attr(feature = "cli", arg(value_name = "SAMPLE"))]
    pub sample: Option<PathBuf>,
    /// Each column of the key, if you know them.
    #[cfg_attr(feature = "cli", arg(long, value_name = "COL"))]
    pub key: Vec<String>,
    /// Whether each drop is a `snapshot` or has only `changes`. By default, as the sample suggests.
    #[cfg_attr(feature = "cli", arg(long, value_parser = ["snapshot", "changes"]))]
    pub mode: Option<String>,
    /// The encoding of a sample of text that is not UTF-8 and has no byte-order mark, such as windows-1252.
    #[cfg_attr(feature = "cli", arg(long, value_name = "LABEL"))]
    pub encoding: Option<String>,
    /// Append the table to the configuration, if that exists.
    #[cfg_attr(feature = "cli", arg(long))]
    pub add: bool,
    /// The table's name, which is otherwise made from the sample's. With a URL, its name in the database.
    #[cfg_attr(feature = "cli", arg(long, value_name = "NAME"))]
    pub table: Option<String>,
}

/// What a new configuration says.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct InitReport {
    /// The file that was written.
    pub config: PathBuf,
    /// The table's name in it.
    pub table: String,
    /// The settings that say what the table is.
    pub proposed: Vec<ProposedSetting>,
    /// Those that say how the sample's text was read.
    pub guessed: Vec<ProposedSetting>,
    /// The columns whose types were guessed, each with its type.
    #[serde(serialize_with = "as_object")]
    pub types: Vec<(String, String)>,
    /// What else to know before the first drop.
    pub remarks: Vec<String>,
    /// The command to try next.
    pub next: String,
}

/// A setting in a new configuration.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct ProposedSetting {
    /// As `name = value`.
    pub setting: String,
    /// Why it has that value.
    pub reason: String,
}

fn as_object<S: Serializer>(pairs: &[(String, String)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().map(|(name, value)| (name, value)))
}

/// A proposal that has been tried, with what to tell the user.
struct TriedProposal {
    proposal: Proposal,
    remark: Option<String>,
    next: NextStep,
}

/// What takes the sample into the table.
#[derive(Clone, Copy, PartialEq)]
enum NextStep {
    /// Nothing: there is no sample, or it is the table.
    Check,
    Run,
    /// It cannot be put in staging.
    Apply,
    Import {
        needs_repair: bool,
    },
}

impl NextStep {
    fn command(self, config: &Path, table: &str, sample: Option<&Path>) -> String {
        let sample = sample.map(Path::to_string_lossy).unwrap_or_default();
        let operands =
            format!("{table} {}{}", if sample.starts_with('-') { "./" } else { "" }, shell_word(&sample));
        let command = match self {
            Self::Check => "annals check".to_owned(),
            Self::Run => "annals run".to_owned(),
            Self::Apply => format!("annals apply {operands}"),
            Self::Import { needs_repair: false } => format!("annals import {operands} --dry-run"),
            Self::Import { needs_repair: true } => format!("annals import {operands} --repair --dry-run"),
        };
        match config == Path::new("annals.toml") {
            true => command,
            false => format!("{command} --config {}", shell_word(&config.to_string_lossy())),
        }
    }
}

pub fn init(path: &Path, options: &InitOptions) -> Result<InitReport> {
    let file = ConfigFile::open(path, options.add)?;
    let key: Vec<ColumnName> = options.key.iter().map(|name| ColumnName::new(name)).collect();
    let url = options.sample.as_deref().and_then(Path::to_str).filter(|sample| is_postgres_url(sample));
    let sample = options.sample.as_ref().filter(|_| url.is_none());
    let sample = sample.map(|sample| file.stores().find(sample)).transpose()?;
    let mode = options
        .mode
        .as_deref()
        .map(|name| from_word(name).ok_or_else(|| Error::usage("the mode must be `snapshot` or `changes`")));
    let mode = mode.transpose()?;
    let encoding = options.encoding.as_deref().map(parse_encoding).transpose().map_err(Error::usage)?;
    let TriedProposal { mut proposal, mut remark, mut next } = match (&sample, url) {
        (Some(sample), _) => for_sample(sample, key, mode, encoding)?,
        #[cfg(feature = "databases")]
        (_, Some(url)) => {
            let (proposal, remark) =
                super::database::propose(url, path, options.table.as_deref(), &key, mode, &file.databases())?;
            TriedProposal { proposal, remark, next: NextStep::Check }
        }
        #[cfg(not(feature = "databases"))]
        (_, Some(_)) => return Err(crate::config::databases_not_built()),
        _ => TriedProposal {
            proposal: Proposal::without_sample(key, mode),
            remark: None,
            next: NextStep::Check,
        },
    };
    proposal.table = options.table.clone().filter(|_| url.is_none()).unwrap_or(proposal.table);
    let is_drop = matches!(next, NextStep::Run | NextStep::Apply);
    let config = file.append(&proposal)?;
    // The trial so far has known nothing of the file's defaults.
    let misfit = sample.as_ref().filter(|_| file.has_defaults() && is_drop).and_then(|sample| {
        let refusal = Catalog::of(config)
            .and_then(|catalog| try_drop(&mut catalog.table(&proposal.table)?, sample))
            .err()?;
        Some(format!("with the settings in [defaults], the sample would fail: {refusal}"))
    });
    if next == NextStep::Run {
        match sample.zip(file.staging_of(&proposal.table)).filter(|_| misfit.is_none()) {
            Some((sample, folder)) => {
                staging::deliver(&sample, &folder)?;
                remark =
                    Some(format!("a copy of the sample waits in {}, as the first drop", folder.display()));
            }
            None => next = NextStep::Apply,
        }
    }
    let next = next.command(path, &proposal.table, options.sample.as_deref());
    let Proposal { table, settings, guesses, types, .. } = proposal;
    let reasoned =
        |guess: &Guess| ProposedSetting { setting: assignment(guess), reason: guess.reason.clone() };
    let remarks = types.iter().filter(|(.., remark)| !remark.is_empty());
    Ok(InitReport {
        config: path.to_owned(),
        table,
        proposed: settings.iter().map(reasoned).collect(),
        guessed: guesses.iter().map(reasoned).collect(),
        remarks: remarks
            .map(|(name, to, remark)| format!("`{name}` is {to}, but {remark}"))
            .chain(remark)
            .chain(misfit)
            .collect(),
        types: types.into_iter().map(|(name, to, _)| (name.to_string(), to)).collect(),
        next,
    })
}

fn for_sample(
    source: &FileSet,
    key: Vec<ColumnName>,
    mode: Option<Mode>,
    encoding: Option<&'static Encoding>,
) -> Result<TriedProposal> {
    let sample = Sample::recognise(source, &key, encoding).map_err(with_drop_name(source))?;
    let delta_table =
        source.store.as_ref().zip(DeltaRows::in_folder(source)?).map(|(store, _)| store.location());
    if let Some(history) = ExistingHistory::recognise(&sample, &key, delta_table.is_some())? {
        let proposal = Proposal::of_history(&source.name, history.settings()?, &sample);
        return continuing(
            proposal,
            source,
            delta_table.filter(|_| history.can_stay_in_place()).map(ToString::to_string),
        );
    }
    let proposal = taking_drops(Proposal::from_sample(source, sample, key, mode)?, source)?;
    let next = if delta_table.is_some() { NextStep::Apply } else { NextStep::Run };
    Ok(TriedProposal { next, remark: None, proposal })
}

/// Runs `work` on the proposed table, in a project of its own.
fn try_out<T>(proposal: &Proposal, work: impl FnOnce(&mut Table) -> Result<T>) -> Result<()> {
    let scratch = tempfile::tempdir().map_err(SpillFile::fault)?;
    let config =
        Config::parse(&as_toml(proposal, &toml::Table::new()), &scratch.path().join("annals.toml"), &|_| {
            None
        })?;
    work(&mut Catalog::of(config)?.table(&proposal.table)?).map(drop)
}

fn try_drop(table: &mut Table, source: &FileSet) -> Result<Report> {
    let options = ApplyOptions { dry_run: true, allow_deletes: true, ..ApplyOptions::default() };
    Batch::new(&[source], &OwnFiles, &options, ArrivalClock::Now).apply_one(table)
}

/// The proposal, or the nearest to it under which a first `apply` takes the sample. A column may only be named like a time or an
/// operation.
fn taking_drops(proposal: Proposal, source: &FileSet) -> Result<Proposal> {
    const DOUBTFUL: [&str; 3] = ["time.name_format", "time.column", "deletes.column"];
    let apply = |proposal: &Proposal| try_out(proposal, |table| try_drop(table, source));
    let Err(refusal) = apply(&proposal) else { return Ok(proposal) };
    let without = |left_out: &[&str]| {
        let mut lesser = proposal.clone();
        lesser.settings.retain(|guess| !left_out.contains(&guess.setting));
        Some(lesser).filter(|lesser| lesser.settings.len() < proposal.settings.len() && apply(lesser).is_ok())
    };
    DOUBTFUL.chunks(1).chain([&DOUBTFUL[..]]).find_map(without).ok_or(refusal)
}

/// Finds the simplest way to continue a history: at its own `location`, by an import, or by one that mends it.
fn continuing(proposal: Proposal, source: &FileSet, location: Option<String>) -> Result<TriedProposal> {
    let in_place = Proposal { location, ..proposal.clone() };
    let take_over = |table: &mut Table| {
        let state = takeover::base(table)?.ok_or_else(|| table.store.missing("_delta_log"))?;
        check::check_not_null_columns(&table.config, &state, &table.layout(&state)?)
    };
    let remark = match in_place.location.as_ref().map(|_| try_out(&in_place, take_over)) {
        Some(Ok(())) => {
            let remark = Some("annals will write to this very table. Stop its old writer first".to_owned());
            return Ok(TriedProposal { proposal: in_place, remark, next: NextStep::Check });
        }
        Some(Err(error)) if error.kind() == ErrorKind::Unavailable => return Err(error),
        Some(Err(error)) => format!("it has to be imported, since it cannot be continued in place: {error}"),
        None => "this is a history, to be imported".to_owned(),
    };
    let imports =
        |repair| try_out(&proposal, |table| import(table, source, &ImportOptions { repair, dry_run: true }));
    let needs_repair =
        imports(false).map(|()| false).or_else(|error| imports(true).map(|()| true).map_err(|_| error))?;
    let next = NextStep::Import { needs_repair };
    Ok(TriedProposal { proposal, remark: Some(remark), next })
}
