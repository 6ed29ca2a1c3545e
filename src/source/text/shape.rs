//! Profiles values that may be objects and arrays, to infer their nested type.

use arrow::datatypes::DataType;
use jiter::JiterError;

use super::literals::{FieldIndex, Members, Scalar};
use super::profile::{ScalarProfile, TypeRules};
use crate::base::{Result, limits};
use crate::config::CsvSettings;
use crate::schema::{ColumnName, printable, types};

#[derive(Debug, Clone, Default)]
pub struct ValueProfile {
    pub scalars: ScalarProfile,
    /// If some value is an object.
    fields: Option<Box<FieldProfiles>>,
    /// If some value is an array.
    elements: Option<Box<ValueProfile>>,
    /// Whether objects or arrays were passed over, because they are read as a whole or not at all.
    is_opaque: bool,
}

/// The fields of some objects, in the order in which they first came.
#[derive(Debug, Clone, Default)]
pub struct FieldProfiles {
    pub index: FieldIndex,
    pub profiles: Vec<ValueProfile>,
    /// How many objects there were, and for each field how many there were when it last came.
    objects: (usize, Vec<usize>),
}

/// Why a value cannot be taken in.
pub enum ShapeFault {
    Syntax(JiterError),
    /// Says which field an object has twice.
    Repeated(String),
    /// With the cause and the remedy.
    Refused(String),
}

impl From<JiterError> for ShapeFault {
    fn from(error: JiterError) -> Self {
        Self::Syntax(error)
    }
}

/// Takes values into profiles, within the limits on their shape.
pub struct ShapeSurveyor<'a> {
    pub settings: &'a CsvSettings,
    /// Whether the insides of a record's field are of no interest.
    pub is_opaque: &'a (dyn Fn(&ColumnName) -> bool + Sync),
    /// How many fields there are at all levels.
    pub fields: usize,
    pub row: usize,
    /// The last opaque object with which a record began.
    pub opening: String,
}

impl ShapeSurveyor<'_> {
    /// Takes in the object with which the text begins, and returns its length. `depth` is 0 for a record.
    pub fn add_object(
        &mut self,
        fields: &mut FieldProfiles,
        text: &str,
        depth: usize,
    ) -> Result<usize, ShapeFault> {
        let known = if depth == 0 { std::mem::take(&mut self.opening) } else { String::new() };
        let (mut members, mut expected, mut opening) = (Members::of(text).knowing(&known), 0, None);
        fields.objects.0 += 1;
        while let Some((name, literal)) = members.next_field()? {
            let at = match fields.index.find(&name, expected) {
                Some(at) => at,
                None => {
                    let name = ColumnName::new(&name);
                    let is_opaque = depth == 0 && (self.is_opaque)(&name);
                    self.fields += 1;
                    Self::check_width(self.fields).map_err(ShapeFault::Refused)?;
                    fields.add(name, ValueProfile { is_opaque, ..ValueProfile::default() })
                }
            };
            if std::mem::replace(&mut fields.objects.1[at], fields.objects.0) == fields.objects.0 {
                let name = printable(&name);
                return Err(ShapeFault::Repeated(format!(
                    "two fields are named `{name}` (letter case and outer spaces don't count)"
                )));
            }
            self.add_value(&mut fields.profiles[at], literal, depth + 1)?;
            if expected == 0 && fields.profiles[at].is_opaque && literal.starts_with('{') && literal != known
            {
                opening = Some(literal.to_owned());
            }
            expected = at + 1;
        }
        let length = members.position;
        if depth == 0 {
            self.opening = opening.unwrap_or(known);
        }
        Ok(length)
    }

    #[inline]
    pub fn add_value(
        &mut self,
        profile: &mut ValueProfile,
        literal: &str,
        depth: usize,
    ) -> Result<(), ShapeFault> {
        if literal.starts_with(['{', '[']) && !profile.is_opaque {
            if self.settings.placeholders.has_literal(literal) {
                return Ok(());
            }
            return self.add_nested(profile, literal, depth);
        }
        if let Some(scalar) = Scalar::of_literal(literal)? {
            profile.scalars.add(&scalar, Some(self.row), self.settings);
        }
        Ok(())
    }

    fn add_nested(
        &mut self,
        profile: &mut ValueProfile,
        literal: &str,
        depth: usize,
    ) -> Result<(), ShapeFault> {
        if depth + usize::from(literal.starts_with('[')) >= limits::NESTING {
            return Err(ShapeFault::Refused(format!(
                "it nests more than {} levels deep, the limit. Store the column as text, with `types`",
                limits::NESTING
            )));
        }
        if literal.starts_with('{') {
            return self.add_object(profile.fields.get_or_insert_default(), literal, depth).map(drop);
        }
        let (elements, mut members) = (profile.elements.get_or_insert_default(), Members::of(literal));
        while let Some(element) = members.next_element()? {
            self.add_value(elements, element, depth + 2)?;
        }
        Ok(())
    }

    pub fn check_width(fields: usize) -> Result<(), String> {
        match fields > limits::COLUMNS {
            true => Err(format!(
                "there are more than {} columns and nested fields, the limit. If an object's names are data, give its column a type such as \"map<string,string>\" in `types`",
                limits::COLUMNS
            )),
            false => Ok(()),
        }
    }
}

impl FieldProfiles {
    fn add(&mut self, name: ColumnName, profile: ValueProfile) -> usize {
        self.profiles.push(profile);
        self.objects.1.push(0);
        self.index.add(name)
    }

    /// Takes in the profiles of later objects, which come after so many rows.
    pub fn merge(&mut self, later: Self, rows_before: usize) {
        for (expected, (name, profile)) in later.index.names().iter().zip(later.profiles).enumerate() {
            let known = self.index.find(name.as_str(), expected);
            let at = known.unwrap_or_else(|| self.add(name.clone(), ValueProfile::default()));
            self.profiles[at].merge(profile, rows_before);
        }
    }

    /// How many fields there are at all levels.
    pub fn count(&self) -> usize {
        self.profiles.iter().map(|profile| 1 + profile.nested_fields()).sum()
    }
}

impl ValueProfile {
    pub fn of_scalars(scalars: ScalarProfile) -> Self {
        Self { scalars, ..Self::default() }
    }

    pub fn merge(&mut self, later: Self, rows_before: usize) {
        self.scalars.merge(later.scalars, rows_before);
        self.is_opaque |= later.is_opaque;
        if let Some(fields) = later.fields {
            self.fields.get_or_insert_default().merge(*fields, rows_before);
        }
        if let Some(elements) = later.elements {
            self.elements.get_or_insert_default().merge(*elements, rows_before);
        }
    }

    pub fn nested_fields(&self) -> usize {
        self.fields.as_ref().map_or(0, |fields| fields.count())
            + self.elements.as_ref().map_or(0, |elements| elements.nested_fields())
    }

    /// The profile of a field, if the values are objects that have it.
    pub fn field(&self, name: &ColumnName) -> Option<&Self> {
        let fields = self.fields.as_ref()?;
        Some(&fields.profiles[fields.index.find(name.as_str(), 0)?])
    }

    /// Those of its own scalars, and of all that are nested in it.
    pub fn leaves(&self) -> Vec<&ScalarProfile> {
        let inner = self.fields.iter().flat_map(|fields| &fields.profiles).chain(self.elements.as_deref());
        std::iter::once(&self.scalars).chain(inner.flat_map(Self::leaves)).collect()
    }

    /// Whether a literal has no field that these values lack, and no value where they have only nulls.
    pub fn covers(&self, literal: &str) -> bool {
        let mut members = Members::of(literal);
        match (literal.as_bytes()[0], &self.fields, &self.elements) {
            _ if self.is_opaque || literal == "null" => true,
            (b'{', Some(_), _) => std::iter::from_fn(|| members.next_field().ok()?).all(|(name, literal)| {
                self.field(&ColumnName::new(&name)).is_some_and(|field| field.covers(literal))
            }),
            (b'[', _, Some(elements)) => {
                std::iter::from_fn(|| members.next_element().ok()?).all(|literal| elements.covers(literal))
            }
            (b'{' | b'[', ..) => false,
            _ => !self.scalars.is_empty(),
        }
    }

    /// Values of several shapes are kept as JSON text.
    pub fn data_type(&self, rules: TypeRules) -> DataType {
        match (&self.fields, &self.elements) {
            (None, None) => self.scalars.data_type(rules),
            (Some(fields), None) if self.scalars.is_empty() => {
                let typed = |(name, profile): (&ColumnName, &Self)| {
                    types::field(name.as_str(), profile.data_type(rules))
                };
                DataType::Struct(fields.index.names().iter().zip(&fields.profiles).map(typed).collect())
            }
            (None, Some(elements)) if self.scalars.is_empty() => types::list_of(elements.data_type(rules)),
            _ => DataType::Utf8,
        }
    }
}
