//! The JSON Schema of a configuration file. It also decides which names and choices are allowed.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use super::databases::DatabaseConfig;
use super::service::ServiceSettings;
use super::table::TableConfig;
use super::written::Scalars;
use crate::storage::StoreSettings;

#[derive(JsonSchema)]
#[schemars(rename = "annals.toml")]
#[expect(dead_code, reason = "only its schema is used")]
struct WholeFile {
    /// Files with more tables, such as "tables/*.toml".
    include: Scalars,
    /// The worker, and the memory of every command.
    service: ServiceSettings,
    /// How a cloud is reached.
    storage: StoreSettings,
    /// Overrides of `storage`, each under a prefix such as "s3://landing".
    stores: BTreeMap<String, StoreSettings>,
    /// The databases that tables take their drops from, by name.
    databases: BTreeMap<String, DatabaseConfig>,
    /// Settings for every table that lacks its own. {table} stands for the table's name.
    defaults: TableConfig,
    /// The tables, by name.
    tables: BTreeMap<String, TableConfig>,
}

/// With a flat list of choices wherever there are any, and nothing required.
pub static SCHEMA: LazyLock<Value> = LazyLock::new(|| {
    let generator =
        SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true).into_generator();
    let mut schema = generator.into_root_schema_for::<WholeFile>().to_value();
    each_setting(&mut schema, &|shape| {
        let mut choices = Vec::new();
        find_choices(shape, &mut choices);
        let Some(shape) = shape.as_object_mut() else { return };
        shape.retain(|keyword, _| !["default", "required", "anyOf", "oneOf"].contains(&keyword.as_str()));
        if shape.contains_key("properties") {
            shape.insert("additionalProperties".into(), false.into());
        }
        if !choices.is_empty() {
            shape.extend([("type".into(), "string".into()), ("enum".into(), choices.into())]);
        }
        // TOML has no null.
        if let Some(kinds) = shape.get_mut("type").filter(|kinds| kinds[1] == "null") {
            *kinds = kinds[0].take();
        }
    });
    schema
});

/// The schema of a section of the file.
pub fn of(section: &str) -> &'static Value {
    &SCHEMA["properties"][section]
}

/// The schema for editors, of a configuration file or of one that it includes.
pub fn json_schema() -> Value {
    let mut schema = SCHEMA.clone();
    each_setting(&mut schema, &|shape| {
        let Some(parts) = shape.as_object_mut() else { return };
        let description = parts.remove("description");
        // A choice may be a variable, and `false` cancels a default.
        let variable = parts.contains_key("enum").then(|| json!({ "type": "string", "pattern": "\\$\\{" }));
        let forms = [Some(shape.take()), variable, Some(json!({ "const": false }))];
        *shape = json!({ "anyOf": forms.into_iter().flatten().collect::<Vec<_>>(), "description": description.unwrap_or("".into()) });
    });
    let mut schema = schema["anyOf"][0].take();
    let by_name = json!({ "$ref": "#/definitions/table" });
    schema["definitions"]["table"] =
        std::mem::replace(&mut schema["properties"]["defaults"]["anyOf"][0], by_name.clone());
    schema["properties"]["tables"]["anyOf"][0]["additionalProperties"] = by_name;
    schema
}

/// Changes each setting, and then the section that holds it.
fn each_setting(schema: &mut Value, change: &impl Fn(&mut Value)) {
    if let Some(Value::Object(settings)) = schema.get_mut("properties") {
        settings.values_mut().for_each(|setting| each_setting(setting, change));
    }
    if let Some(each) = schema.get_mut("additionalProperties").filter(|each| each.get("properties").is_some())
    {
        each_setting(each, change);
    }
    change(schema);
}

fn find_choices(shape: &Value, choices: &mut Vec<Value>) {
    let listed = |keyword: &str| shape[keyword].as_array().into_iter().flatten();
    choices.extend(listed("enum").chain([&shape["const"]]).filter(|choice| choice.is_string()).cloned());
    listed("anyOf").chain(listed("oneOf")).for_each(|inner| find_choices(inner, choices));
}
