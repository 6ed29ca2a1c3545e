//! Makes the table what it would be if one drop, or one correction, had never come.

use super::shared::{self, Repaired, RowChanges};
use crate::base::Result;
use crate::merge::{Arrival, Repair};
use crate::ops::ingest::retraction::{NamedDrops, drops_since};
use crate::table::{Operation, Table, TableState, Transaction};

/// How to retract a drop or a correction.
#[derive(Debug, Clone, Default)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[non_exhaustive]
pub struct RetractOptions {
    /// The drop's Delta version, if several drops have its name.
    #[cfg_attr(feature = "cli", arg(long, value_name = "N"))]
    pub version: Option<u64>,
    /// Count the rows that would change, and change nothing.
    #[cfg_attr(feature = "cli", arg(long))]
    pub dry_run: bool,
}

pub fn retract(table: &mut Table, name: &str, options: &RetractOptions) -> Result<Repaired> {
    shared::run(table, Operation::Retract, options.dry_run, |transaction| {
        let base = transaction.existing()?;
        let number = name.strip_prefix("correction ").and_then(|number| number.parse().ok());
        match number.filter(|number| (1..=base.manifest.highest_correction).contains(number)) {
            Some(number) => retract_correction(transaction, &base, number),
            None => {
                let config =
                    NamedDrops::find(transaction.table, &base.manifest, name, options.version)?.settings();
                transaction.with_settings(config, |transaction| {
                    retract_drop(transaction, &base, name, options.version)
                })
            }
        }
    })
}

fn retract_drop(
    transaction: &mut Transaction,
    base: &TableState,
    name: &str,
    version: Option<u64>,
) -> Result<Repaired> {
    let table = &mut *transaction.table;
    let drops = NamedDrops::find(table, &base.manifest, name, version)?;
    let Some(retraction) = drops.withdraw(|_| true)? else {
        let version = drops.named.iter().filter_map(|entry| drops.retracted_in(entry)).max();
        return Ok(Repaired { version, ..Repaired::new(name.to_owned(), RowChanges::default()) });
    };
    let layout = table.layout(base)?;
    retraction.check_leaves_values(&table.config.name)?;
    let time = retraction.entry.time;
    let mut arrival =
        Arrival { time, is_journaled: retraction.is_journaled, ..shared::timeless(table, &layout) };
    if let Some(time) = time {
        arrival.place_among(drops_since(table, base, time)?);
    }
    let repair = (Repair::Retract(retraction.rules.clone()), arrival);
    let (mut step, rows) =
        shared::merge(transaction, &layout, &base.manifest, repair, &format!("retraction of {name}"))?;
    retraction.release_columns(&mut step.manifest);
    retraction.record(&mut step.manifest, &transaction.attempt);
    transaction.summary.drop = Some(name.to_owned());
    transaction.summary.retracted_version = Some(retraction.entry.version);
    transaction.summary.as_of = time.map(|time| layout.axis.kind.show(time));
    transaction.add(step)?;
    Ok(Repaired::new(name.to_owned(), rows))
}

fn retract_correction(transaction: &mut Transaction, base: &TableState, number: u64) -> Result<Repaired> {
    let name = format!("correction {number}");
    if base.manifest.corrections.iter().all(|correction| correction.number != number) {
        return Ok(Repaired::new(name, RowChanges::default()));
    }
    let layout = transaction.table.layout(base)?;
    let repair = (Repair::Correct { number, stands: false }, shared::timeless(transaction.table, &layout));
    let (mut step, rows) =
        shared::merge(transaction, &layout, &base.manifest, repair, &format!("retraction of {name}"))?;
    step.manifest.corrections.retain(|other| other.number != number);
    transaction.summary.drop = Some(name.clone());
    transaction.add(step)?;
    Ok(Repaired::new(name, rows))
}
