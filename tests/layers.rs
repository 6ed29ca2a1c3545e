//! The shape of `src/`: imports run one way, and each type has a name of its own.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::visit::{self, Visit};
use syn::{Attribute, Item, UseTree};

/// From the bottom up. A layer may import only from those before it.
const LAYERS: [&str; 18] = [
    "base", "storage", "schema", "parquet", "rules", "config", "delta", "state", "table", "source",
    "database", "inbox", "merge", "ops", "cluster", "service", "api", "cli",
];

/// The names of a module and of those above it, such as `["merge", "plan"]`.
type ModulePath = Vec<String>;

/// What one file says, outside its tests.
#[derive(Default)]
struct Module {
    has_header: bool,
    /// Every path that it writes, and of those the ones that it imports.
    paths: Vec<Vec<String>>,
    imports: Vec<Vec<String>>,
    types: Vec<String>,
    /// The types that it gives methods.
    extended_types: Vec<String>,
}

impl Module {
    fn parse(text: &str) -> Self {
        let mut module = Self { has_header: text.starts_with("//! "), ..Self::default() };
        module.visit_file(&syn::parse_file(text).unwrap());
        module
    }

    fn import(&mut self, tree: &UseTree, mut path: Vec<String>) {
        match tree {
            UseTree::Path(inner) => {
                path.push(inner.ident.to_string());
                return self.import(&inner.tree, path);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.import(tree, path.clone()));
            }
            UseTree::Name(name) => path.extend(Some(name.ident.to_string()).filter(|name| name != "self")),
            UseTree::Rename(rename) => path.push(rename.ident.to_string()),
            UseTree::Glob(_) => {}
        }
        self.paths.push(path.clone());
        self.imports.push(path);
    }
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    attributes
        .iter()
        .any(|attribute| attribute.meta.require_list().is_ok_and(|list| list.tokens.to_string() == "test"))
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        match item {
            Item::Mod(inner) if is_for_tests(&inner.attrs) => return,
            Item::Use(import) => self.import(&import.tree, Vec::new()),
            Item::Struct(item) => self.types.push(item.ident.to_string()),
            Item::Enum(item) => self.types.push(item.ident.to_string()),
            Item::Trait(item) => self.types.push(item.ident.to_string()),
            Item::Type(item) => self.types.push(item.ident.to_string()),
            Item::Impl(block) if block.trait_.is_none() => {
                if let syn::Type::Path(extended) = &*block.self_ty {
                    self.extended_types
                        .extend(extended.path.segments.last().map(|name| name.ident.to_string()));
                }
            }
            _ => {}
        }
        visit::visit_item(self, item);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.paths.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    /// `pub(super)` is no import.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    /// A macro's arguments are not parsed, so the paths in them are found in their text.
    fn visit_macro(&mut self, call: &syn::Macro) {
        let text = call.tokens.to_string().replace(" :: ", "::");
        let words = text.split(|character: char| !character.is_alphanumeric() && !"_:".contains(character));
        self.paths.extend(
            words
                .filter(|word| word.contains("::"))
                .map(|path| path.split("::").map(str::to_owned).collect()),
        );
    }
}

struct Source(BTreeMap<ModulePath, Module>);

impl Source {
    /// Takes the files' paths under `src/`, each with its text.
    fn of(files: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>) -> Self {
        let module_path = |file: &str| {
            file.trim_end_matches(".rs").split('/').filter(|name| *name != "mod").map(str::to_owned).collect()
        };
        Self(
            files
                .into_iter()
                .map(|(file, text)| (module_path(file.as_ref()), Module::parse(text.as_ref())))
                .collect(),
        )
    }

    fn of_project() -> Self {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
        let (mut folders, mut files) = (vec![root.clone()], Vec::new());
        while let Some(folder) = folders.pop() {
            for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
                let name = path.strip_prefix(&root).unwrap().to_str().unwrap().to_owned();
                let is_in_a_layer = !["lib.rs", "main.rs"].contains(&name.as_str());
                let is_test = name.ends_with("/tests.rs") || name.ends_with("/testing.rs");
                if path.is_dir() {
                    folders.push(path);
                } else if name.ends_with(".rs") && is_in_a_layer && !is_test {
                    files.push((name, std::fs::read_to_string(path).unwrap()));
                }
            }
        }
        Self::of(files)
    }

    /// The module that defines what a path in `from` names, following re-exports. `None` for another crate's.
    fn resolve(&self, from: &ModulePath, path: &[String]) -> Option<ModulePath> {
        let (mut module, mut is_ours) = (from.clone(), false);
        for name in path {
            let child = [&module[..], std::slice::from_ref(name)].concat();
            match name.as_str() {
                "crate" => module.clear(),
                "super" => drop(module.pop()),
                "self" => {}
                _ if self.0.contains_key(&child) => module = child,
                _ if !is_ours => return None,
                _ => {
                    // What `lib.rs` re-exports is above every layer.
                    let Some(found) = self.0.get(&module) else { return Some(vec!["lib".to_owned()]) };
                    let import = found.imports.iter().find(|import| import.last() == Some(name));
                    return import.and_then(|import| self.resolve(&module, import)).or(Some(module));
                }
            }
            is_ours = true;
        }
        Some(module)
    }

    /// Each pair of modules of which the first uses the second.
    fn uses(&self) -> BTreeSet<(ModulePath, ModulePath)> {
        let all = self.0.iter().flat_map(|(from, module)| {
            module.paths.iter().filter_map(|path| Some((from.clone(), self.resolve(from, path)?)))
        });
        all.filter(|(from, to)| from != to).collect()
    }

    fn upward_imports(&self) -> Vec<String> {
        let height = |module: &ModulePath| {
            LAYERS.iter().position(|layer| module.first().is_some_and(|name| name == layer))
        };
        let is_downward = |from, to| height(from).zip(height(to)).is_some_and(|(from, to)| from >= to);
        let uses = self.uses();
        let upward = uses.iter().filter(|(from, to)| !is_downward(from, to));
        upward.map(|(from, to)| format!("{} -> {}", from.join("/"), to.join("/"))).collect()
    }

    /// The imports that are part of a circle among the files and folders of one folder.
    fn circular_imports(&self) -> Vec<String> {
        let between_siblings = |(from, to): (ModulePath, ModulePath)| {
            let shared = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
            let cut = |module: &ModulePath| module[..module.len().min(shared + 1)].join("/");
            (cut(&from), cut(&to))
        };
        let mut edges: BTreeSet<(String, String)> = self.uses().into_iter().map(between_siblings).collect();
        // An import that nothing leads to, or that leads nowhere, is in no circle.
        loop {
            let before = edges.clone();
            edges.retain(|(from, to)| {
                before.iter().any(|edge| edge.1 == *from) && before.iter().any(|edge| edge.0 == *to)
            });
            if edges == before {
                return edges.iter().map(|(from, to)| format!("{from} -> {to}")).collect();
            }
        }
    }

    /// The modules in which `find` finds something, each with that.
    fn offences(&self, find: impl Fn(&ModulePath, &Module) -> Vec<String>) -> Vec<String> {
        let mut offences = Vec::new();
        for (path, module) in &self.0 {
            offences.extend(find(path, module).iter().map(|found| format!("{}: {found}", path.join("/"))));
        }
        offences
    }
}

const NONE: [&str; 0] = [];

#[test]
fn no_import_points_upward() {
    assert_eq!(Source::of_project().upward_imports(), NONE);
}

#[test]
fn no_import_closes_a_circle() {
    assert_eq!(Source::of_project().circular_imports(), NONE);
}

/// A method that another file adds can be called without importing that file, which would hide a circle.
#[test]
fn a_types_methods_are_in_its_own_file() {
    let foreign = |_: &_, module: &Module| {
        module.extended_types.iter().filter(|name| !module.types.contains(name)).cloned().collect()
    };
    assert_eq!(Source::of_project().offences(foreign), NONE);
}

#[test]
fn no_type_name_is_defined_twice() {
    let source = Source::of_project();
    let count = |name: &String| {
        source.0.values().flat_map(|module| &module.types).filter(|other| *other == name).count()
    };
    assert_eq!(
        source.offences(|_, module| module.types.iter().filter(|name| count(name) > 1).cloned().collect()),
        NONE
    );
}

#[test]
fn every_module_begins_by_saying_what_it_owns() {
    let lacks_header =
        |_: &_, module: &Module| Vec::from_iter((!module.has_header).then(|| "no `//!`".to_owned()));
    assert_eq!(Source::of_project().offences(lacks_header), NONE);
}

#[test]
fn only_storage_knows_the_kind_of_a_location() {
    let kinds = |path: &ModulePath, module: &Module| {
        let names_a_kind =
            |pair: &&[String]| pair[0] == "Location" && pair[1].starts_with(char::is_uppercase);
        let named = module.paths.iter().flat_map(|path| path.windows(2)).filter(names_a_kind);
        named.filter(|_| path[0] != "storage").map(|pair| pair.join("::")).collect()
    };
    assert_eq!(Source::of_project().offences(kinds), NONE);
}

#[test]
fn an_upward_import_is_found_however_it_is_written() {
    let ways = [
        "use crate::merge::{Job};",
        "fn f(job: super::super::merge::Job) {}",
        "fn f() { print!(\"{}\", crate::merge::job::N) }",
    ];
    for way in ways {
        let source = Source::of([
            ("table/mod.rs", "mod scan;"),
            ("table/scan.rs", way),
            ("merge/mod.rs", "mod job; pub use job::Job;"),
            ("merge/job.rs", "use crate::table::scan; pub struct Job;"),
        ]);
        assert_eq!(source.upward_imports(), ["table/scan -> merge/job"], "{way}");
    }
}

#[test]
fn a_circle_is_found_through_a_re_export_and_between_folders() {
    let source = Source::of([
        ("merge/mod.rs", "mod job; mod plan; mod write; pub use plan::Plan;"),
        ("merge/job.rs", "use super::Plan;"),
        ("merge/plan.rs", "use super::write::splice::Splicer; pub struct Plan;"),
        ("merge/write/mod.rs", "mod append; mod splice;"),
        ("merge/write/splice.rs", "pub struct Splicer;"),
        ("merge/write/append.rs", "use crate::merge::Plan;"),
    ]);
    assert_eq!(source.circular_imports(), ["merge/plan -> merge/write", "merge/write -> merge/plan"]);
}
