//! Which files of a crate may use which.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use sectional_tests::repository;

sectional_tests::tests![no_crate_has_a_circle_of_imports, the_protocol_uses_only_itself_and_the_core];

/// A module or an item, from its crate's root.
type Name = Vec<String>;

/// Each module of a crate, and its code without comments and unit tests.
fn modules(dir: &Path, parent: &[String]) -> BTreeMap<Name, String> {
    let mut found = BTreeMap::new();
    for path in std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()) {
        let stem = path.file_stem().unwrap().to_string_lossy().to_string();
        let name = if stem == "lib" { Vec::new() } else { [parent, &[stem]].concat() };
        if path.is_dir() {
            found.extend(modules(&path, &name));
        } else if path.extension().is_some_and(|kind| kind == "rs") && !path.ends_with("main.rs") {
            let text = std::fs::read_to_string(&path).unwrap();
            let lines = text.lines().take_while(|line| *line != "#[cfg(test)]");
            found
                .insert(name, Vec::from_iter(lines.filter(|line| !line.trim().starts_with("//"))).join("\n"));
        }
    }
    found
}

/// Every path with a `::` in some code, with the braces of imports multiplied out.
fn paths(code: &str) -> Vec<Name> {
    let (mut all, mut path, mut open) = (Vec::new(), String::new(), Vec::<Option<String>>::new());
    for letter in code.chars() {
        if letter.is_alphanumeric() || matches!(letter, '_' | ':') {
            path.push(letter);
            continue;
        }
        let is_empty = path.is_empty();
        let whole = open.last().cloned().flatten().unwrap_or_default() + &std::mem::take(&mut path);
        match letter {
            '{' => open.push((!is_empty && whole.ends_with("::")).then(|| whole.clone())),
            '}' => drop(open.pop()),
            _ => {}
        }
        if !is_empty && whole.contains("::") && !whole.ends_with("::") {
            all.push(whole.split("::").map(String::from).collect());
        }
    }
    all
}

/// The module that defines what `from` names by `path`, if it is in this crate. Re-exports are followed.
fn owner(all: &BTreeMap<Name, String>, from: &Name, path: &[String]) -> Option<Name> {
    let (mut at, mut rest) = (from.clone(), path);
    while let [first, others @ ..] = rest {
        let child = [&at[..], std::slice::from_ref(first)].concat();
        match first.as_str() {
            "crate" => at.clear(),
            "super" => drop(at.pop()),
            "self" => {}
            _ if all.contains_key(&child) => at = child,
            _ if rest.len() == path.len() => return None,
            _ => {
                let is_export = |statement: &&str| {
                    statement.lines().any(|line| line.starts_with("pub") && line.contains(" use "))
                };
                let mut exports = all[&at]
                    .split(';')
                    .filter(is_export)
                    .flat_map(|statement| paths(&format!("{statement};")));
                return match exports.find(|export| export.last() == Some(first)) {
                    Some(export) => owner(all, &at, &export),
                    None => Some(at),
                };
            }
        }
        rest = others;
    }
    // A module that is named as a whole counts through the items that are then taken from it.
    None
}

/// For each module of a crate, those whose items it uses.
fn imports(krate: &str) -> BTreeMap<Name, BTreeSet<Name>> {
    let all = modules(&repository().join(krate).join("src"), &[]);
    let used_by = |(name, code): (&Name, &String)| {
        let is_export = |statement: &&str| {
            statement.lines().any(|line| line.starts_with("pub") && line.contains(" use "))
        };
        let own = paths(&Vec::from_iter(code.split(';').filter(|statement| !is_export(statement))).join(";"));
        let in_full = |path: &Name| {
            let import =
                own.iter().find(|import| import.iter().rfind(|part| *part != "self") == path.first());
            import.map_or(path.clone(), |import| [import, &path[1..]].concat())
        };
        let owners = own
            .iter()
            .filter_map(|path| owner(&all, name, path).or_else(|| owner(&all, name, &in_full(path))));
        (name.clone(), owners.filter(|owner| owner != name).collect())
    };
    all.iter().map(used_by).collect()
}

/// The imports between modules that have one parent. Each stands for all the files below it, and
/// those may use what it defines.
fn between_siblings(imports: &BTreeMap<Name, BTreeSet<Name>>) -> BTreeMap<Name, BTreeSet<Name>> {
    let mut uses: BTreeMap<Name, BTreeSet<Name>> =
        imports.keys().map(|name| (name.clone(), BTreeSet::new())).collect();
    for (from, to) in imports.iter().flat_map(|(from, used)| used.iter().map(move |to| (from, to))) {
        if let Some(at) = from.iter().zip(to).position(|(ours, theirs)| ours != theirs) {
            uses.entry(from[..=at].into()).or_default().insert(to[..=at].into());
        }
    }
    uses
}

fn no_crate_has_a_circle_of_imports() {
    let mut circles = Vec::new();
    for krate in ["core", "cluster", "sidecar", "cli", "ngx-module"] {
        let mut uses = between_siblings(&imports(krate));
        assert!(uses.values().flatten().count() > 5, "the imports of {krate} were not understood");
        // What uses nothing that is left, or is used by nothing, is in no circle.
        while let Some(end) = uses
            .keys()
            .find(|name| uses[*name].is_empty() || !uses.values().any(|used| used.contains(*name)))
            .cloned()
        {
            uses.remove(&end);
            uses.values_mut().for_each(|used| _ = used.remove(&end));
        }
        let show = |(name, used): (&Name, &BTreeSet<Name>)| {
            format!(
                "{krate}::{} uses {:?}",
                name.join("::"),
                Vec::from_iter(used.iter().map(|name| name.join("::")))
            )
        };
        circles.extend(uses.iter().map(show));
    }
    assert!(circles.is_empty(), "{}", circles.join("\n"));
}

fn the_protocol_uses_only_itself_and_the_core() {
    let is_protocol = |name: &Name| name.first().is_some_and(|first| first == "protocol");
    let (uses, all) = (imports("cluster"), modules(&repository().join("cluster/src"), &[]));
    assert!(all.keys().filter(|name| is_protocol(name)).count() > 5);
    for (name, code) in all.iter().filter(|(name, _)| is_protocol(name)) {
        assert!(uses[name].iter().all(is_protocol), "{name:?} uses {:?}", uses[name]);
        for word in [
            "async ", ".await", "tokio", "futures", "hyper", "tracing", "fastrand", "std::fs", "std::net",
            "std::io",
        ] {
            assert!(!code.contains(word), "{name:?} has {word:?}");
        }
    }
}
