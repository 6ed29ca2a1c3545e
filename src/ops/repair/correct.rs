//! Sets some of a key's values for a period, whatever the drops say.

use arrow::array::ArrayRef;

use super::shared::{self, Repaired, RowChanges};
use crate::base::{Error, Result, nearest};
use crate::delta::features;
use crate::merge::Repair;
use crate::ops::given_keys::whole_key;
use crate::ops::query::read;
use crate::ops::query::read::{FurtherFilters, ReadOptions};
use crate::ops::query::whole_keys::WholeKeys;
use crate::schema::{CellPrinter, ColumnName, Time, TimeAxis, hash, printable, value_of_type};
use crate::source::TimeLimit;
use crate::state::Correction;
use crate::table::{Layout, Operation, Table, TableState};

/// A correction. Values and times are text, as on the command line.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct CorrectOptions {
    /// Each of the key's columns, with its value.
    pub key: Vec<(String, String)>,
    /// Columns, each with the value to show or NULL.
    pub set: Vec<(String, Option<String>)>,
    /// The start of the period.
    pub from: String,
    /// The first time after the period, or `never`. With `None`, each value holds until the source next changes its column.
    pub to: Option<String>,
    /// Why, for the table's history.
    pub reason: String,
    /// Count the rows that would change, and change nothing.
    pub dry_run: bool,
}

pub fn correct(table: &mut Table, request: &CorrectOptions) -> Result<Repaired> {
    shared::run(table, Operation::Correct, request.dry_run, |transaction| {
        let base = transaction.existing()?;
        let layout = transaction.table.layout(&base)?;
        let correction = request.read(transaction.table, &base, &layout)?;
        let last = base.manifest.corrections.iter().rfind(|other| other.key == correction.key);
        if let Some(last) = last
            && *last == (Correction { number: last.number, ..correction.clone() })
        {
            return Ok(Repaired::new(last.name(), RowChanges::default()));
        }
        request.check_key_is_known(transaction.table, &base, &layout)?;
        let name = correction.name();
        let repair = (
            Repair::Correct { number: correction.number, stands: true },
            shared::timeless(transaction.table, &layout),
        );
        let mut manifest = base.manifest.clone();
        manifest.empty_columns.retain(|column| correction.cells.iter().all(|(set, _)| set != column));
        manifest.highest_correction = correction.number;
        manifest.corrections.push(correction);
        let (step, rows) = shared::merge(transaction, &layout, &manifest, repair, &name)?;
        transaction.summary.drop = Some(name.clone());
        transaction.summary.reason = Some(request.reason.clone());
        transaction.add(step)?;
        Ok(Repaired::new(name, rows))
    })
}

impl CorrectOptions {
    fn read(&self, table: &Table, base: &TableState, layout: &Layout) -> Result<Correction> {
        if self.reason.trim().is_empty() {
            return Err(Error::usage("--reason is empty. Say why the value is corrected"));
        }
        let time_limit = TimeLimit::new(&table.config, layout, table.clock.now());
        let time = |flag: &str, text: &str| {
            let invalid = || {
                Error::usage(format!(
                    "{flag} is `{}`, but this table needs {}",
                    printable(text),
                    layout.axis.kind.example()
                ))
            };
            let time: Time =
                TimeAxis::new(layout.axis.kind, layout.axis.zone).parse(text).ok_or_else(invalid)?;
            match time_limit.excludes(time).then(|| time_limit.why_excluded(time)) {
                Some((problem, remedy)) => Err(Error::usage(format!(
                    "{flag} {problem}. {remedy}. With `--to never`, a correction has no end"
                ))),
                None => Ok(time),
            }
        };
        let from = time("--from", &self.from)?;
        let to = self.to.as_deref().filter(|to| *to != "never").map(|to| time("--to", to)).transpose()?;
        if to.is_some_and(|to| to <= from) {
            return Err(Error::usage(
                "--to is not after --from. The period ends just before --to, so give a later time",
            ));
        }
        if self.set.is_empty() {
            return Err(Error::usage("the correction sets no column. Give it one, with its value"));
        }
        let mut cells = self
            .set
            .iter()
            .map(|(name, text)| read_cell(name, text.as_deref(), base, layout))
            .collect::<Result<Vec<_>>>()?;
        cells.sort();
        if let Some(twice) = cells.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(Error::usage(format!("`{}` is set twice. Give it one value", twice[0].0)));
        }
        let key = whole_key(layout, &self.key, Layout::parse_value)?
            .iter()
            .map(|(text, value)| spelling(text, value, layout))
            .collect();
        Ok(Correction {
            number: base.manifest.highest_correction + 1,
            key,
            cells,
            from,
            to,
            until_change: self.to.is_none(),
            reason: self.reason.clone(),
        })
    }

    /// A mistyped key would otherwise be corrected in silence, and a forgotten one be stored again.
    fn check_key_is_known(&self, table: &Table, base: &TableState, layout: &Layout) -> Result<()> {
        let mut keys = WholeKeys::default();
        keys.add(
            layout,
            &Vec::from_iter(
                whole_key(layout, &self.key, Layout::parse_value)?.into_iter().map(|(_, value)| value),
            ),
        );
        let options = ReadOptions { limit: Some(1), ..ReadOptions::default() };
        let mut rows =
            read::of_state(table, base, &options, FurtherFilters { keys: Some(keys), unless: None })?;
        if rows.try_fold(0, |count, batch| batch.map(|batch| count + batch.num_rows()))? > 0 {
            return Ok(());
        }
        Err(Error::usage(format!(
            "table `{}` has no row of this key. Check it with `annals read`, or bring it in with a drop",
            table.config.name
        )))
    }
}

fn read_cell(
    name: &str,
    text: Option<&str>,
    base: &TableState,
    layout: &Layout,
) -> Result<(String, Option<String>)> {
    let (name, fields) = (ColumnName::new(name), layout.values.fields());
    let is_settable = |at: &usize| {
        layout.in_table(*at).is_some()
            && ![&layout.key[..], &layout.scope, &layout.tiebreak, layout.time.as_slice()]
                .concat()
                .contains(at)
    };
    let Some(at) = name.position(fields).filter(is_settable) else {
        let settable = (0..fields.len()).filter(is_settable).map(|at| fields[at].name().as_str());
        return Err(Error::usage(match name.position(layout.schema.fields()) {
            Some(_) => format!(
                "`{name}` is a key, scope, time or history column, which says where a version belongs. To change it, replace the drop with `apply --replaces`, or `rollback` to before it"
            ),
            None => format!(
                "the table has no column `{}`{}",
                printable(name.as_str()),
                nearest(name.as_str(), settable)
            ),
        }));
    };
    let read = |text| {
        let value = layout.parse_value(text, &fields[at])?;
        for (_, lengths) in features::text_lengths(&base.snapshot, &layout.values)?
            .iter()
            .filter(|(limited, _)| *limited == at)
        {
            lengths
                .check(&value)
                .map_err(|too_long| Error::usage(format!("`{name}`: {too_long}. Shorten it")))?;
        }
        Ok::<_, Error>(spelling(text, &value, layout))
    };
    Ok((name.folded().to_owned(), text.map(read).transpose()?))
}

/// The usual spelling of a value, which means the same in any zone and once its column is text. Bytes stay as they were typed.
fn spelling(typed: &str, value: &ArrayRef, layout: &Layout) -> String {
    let reads_back = |text: &String| {
        value_of_type(text, value.data_type(), layout.axis)
            .is_some_and(|read| hash::cells(&read) == hash::cells(value))
    };
    CellPrinter::new(value).text(0).filter(reads_back).unwrap_or_else(|| typed.to_owned())
}
