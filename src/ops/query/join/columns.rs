//! Which columns of the facts and of the table a join reads, and which it gives.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, new_null_array};
use arrow::datatypes::{FieldRef, Fields, Schema, SchemaRef};

use crate::base::{Error, Result, nearest};
use crate::ops::query::read;
use crate::ops::query::versions::TableVersion;
use crate::schema::{ColumnName, Transform, types};
use crate::source::WantedColumn;
use crate::table::Layout;

/// How facts find their versions, and what they get of them.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct JoinOptions {
    /// Columns of the facts, each with the column of the key that it holds. The key's other columns go by their own names.
    pub on: Vec<(String, String)>,
    /// The facts' column that has their time.
    pub at: String,
    /// Columns of the table, each with its name among the facts. Empty for the surrogate.
    pub take: Vec<(String, String)>,
    /// The surrogate of a fact that has no version, in place of NULL.
    pub unknown: Option<String>,
    /// Whether the facts have the taken columns already, so that only those are given whose values now differ.
    pub changed: bool,
    /// The version of the table to join with.
    pub version: TableVersion,
}

impl JoinOptions {
    /// The facts' name for each column of the key.
    pub(super) fn key_names(&self, layout: &Layout) -> Result<Vec<ColumnName>> {
        let key = layout.subset(&layout.key);
        let mut names: Vec<ColumnName> = key.fields().iter().map(|field| ColumnName::of(field)).collect();
        for (own, in_key) in &self.on {
            let only = (names.len() == 1 && self.on.len() == 1 && own == in_key).then_some(0);
            let at = ColumnName::new(in_key).position(key.fields()).or(only).ok_or_else(|| {
                let all = Vec::from_iter(key.fields().iter().map(|field| field.name().as_str())).join(", ");
                Error::usage(format!(
                    "--on names `{in_key}`, but the key is {all}. Write --on FACT_COLUMN=KEY_COLUMN"
                ))
            })?;
            names[at] = ColumnName::new(own);
        }
        Ok(names)
    }
}

pub struct JoinColumns {
    /// The facts' columns in their own types.
    pub facts: Vec<WantedColumn>,
    /// The position of their time among those.
    pub time: usize,
    /// Their key, in the table's types.
    pub key: Vec<WantedColumn>,
    /// Under `changed`, the values that they have taken before.
    pub former: Vec<WantedColumn>,
    /// The taken columns, under the table's names.
    pub taken: SchemaRef,
    /// One row of those, for a fact that has no version.
    pub unknown: RecordBatch,
    pub output: SchemaRef,
    /// The position of each taken column in the output.
    places: Vec<usize>,
}

impl JoinColumns {
    pub fn new(options: &JoinOptions, layout: &Layout, facts: &Schema) -> Result<Self> {
        let position = |name: &ColumnName, flag: &str| {
            name.position(facts.fields()).ok_or_else(|| {
                let hint = nearest(name.as_str(), facts.fields().iter().map(|field| field.name().as_str()));
                Error::usage(format!("{flag} needs the facts to have a column `{name}`{hint}"))
            })
        };
        let wanted = |name: ColumnName, like: &FieldRef, is_lenient| WantedColumn {
            name,
            to: like.data_type().clone(),
            transform: None,
            is_lenient,
        };
        let mut key = Vec::new();
        for (name, field) in options.key_names(layout)?.into_iter().zip(layout.subset(&layout.key).fields()) {
            position(&name, "--on")?;
            let transform = layout
                .transform_of(field)
                .map(|transform| Transform { passes_hashes: true, ..transform.clone() });
            key.push(WantedColumn { transform, ..wanted(name, field, true) });
        }
        let taken = taken_columns(options, layout)?;
        let (mut output, mut places, mut former) = (facts.fields().to_vec(), Vec::new(), Vec::new());
        for (field, name) in &taken {
            let known = output.iter().position(|other| ColumnName::of(other) == *name);
            if known.is_some_and(|at| !options.changed || places.contains(&at)) {
                return Err(Error::usage(format!(
                    "the facts have a column `{name}` already. Choose another name with --take {}=NAME, or mend that column with --changed",
                    field.name()
                )));
            }
            let at = if options.changed { position(name, "--changed")? } else { output.len() };
            former.extend(options.changed.then(|| wanted(name.clone(), field, true)));
            output.splice(
                at..output.len().min(at + 1),
                [types::field(name.as_str(), field.data_type().clone())],
            );
            places.push(at);
        }
        let taken = Arc::new(Schema::new(taken.into_iter().map(|(field, _)| field).collect::<Fields>()));
        Ok(Self {
            facts: facts.fields().iter().map(|field| wanted(ColumnName::of(field), field, false)).collect(),
            time: position(&ColumnName::new(&options.at), "--at")?,
            key,
            former,
            unknown: unknown_row(options, layout, &taken)?,
            taken,
            output: Arc::new(Schema::new(output)),
            places,
        })
    }

    pub fn assemble(&self, mut facts: Vec<ArrayRef>, taken: &RecordBatch) -> Result<RecordBatch> {
        for (at, cells) in self.places.iter().zip(taken.columns()) {
            facts.splice(*at..facts.len().min(at + 1), [cells.clone()]);
        }
        Ok(RecordBatch::try_new(self.output.clone(), facts)?)
    }
}

fn taken_columns(options: &JoinOptions, layout: &Layout) -> Result<Vec<(FieldRef, ColumnName)>> {
    let named = |(column, name): (&str, &str)| Ok((read::column(layout, column)?, ColumnName::new(name)));
    match layout.history.surrogate() {
        _ if !options.take.is_empty() => {
            options.take.iter().map(|(column, name)| named((column, name))).collect()
        }
        Some(surrogate) => Ok(vec![named((surrogate.name(), surrogate.name()))?]),
        None => Err(Error::usage("the table has no surrogate to give the facts. Name columns with --take")),
    }
}

fn unknown_row(options: &JoinOptions, layout: &Layout, taken: &SchemaRef) -> Result<RecordBatch> {
    let is_surrogate = |field: &FieldRef| {
        layout.history.surrogate().is_some_and(|own| ColumnName::of(own) == ColumnName::of(field))
    };
    if options.unknown.is_some() && !taken.fields().iter().any(is_surrogate) {
        return Err(Error::usage(
            "--unknown is a surrogate, but none is taken. Take it, or leave --unknown out",
        ));
    }
    let cell = |field: &FieldRef| match options.unknown.as_ref().filter(|_| is_surrogate(field)) {
        Some(text) => layout.parse_value(text, field),
        None => Ok(new_null_array(field.data_type(), 1)),
    };
    Ok(RecordBatch::try_new(taken.clone(), taken.fields().iter().map(cell).collect::<Result<_>>()?)?)
}
