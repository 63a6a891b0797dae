//! Mango's names for fields: reading them from a query, and finding them in a document's text.

use sectional_cluster::json;

/// A field's name as a path: parts between dots, where `\.` is a dot within a part.
pub fn path_of(name: &str) -> Vec<String> {
    name.replace("\\.", "\0").split('.').map(|part| part.replace('\0', ".")).collect()
}

/// The raw value at a path in a document.
pub fn lookup<'a>(doc: &'a [u8], path: &[String]) -> Option<&'a [u8]> {
    path.iter().try_fold(doc, |value, part| match value.first() {
        Some(b'[') => json::items(value).nth(part.parse().ok()?),
        _ => json::field(value, part),
    })
}

/// What is left of a value when only some paths are kept.
pub fn project(value: &[u8], paths: &[&[String]]) -> Option<Vec<u8>> {
    if paths.iter().any(|path| path.is_empty()) {
        return Some(value.into());
    }
    let mut names: Vec<&String> = Vec::new();
    paths.iter().for_each(|path| names.extend(Some(&path[0]).filter(|name| !names.contains(name))));
    let field = |name: &String| {
        let below: Vec<&[String]> =
            paths.iter().filter(|path| path[0] == *name).map(|path| &path[1..]).collect();
        Some(
            [
                json::quote(name).as_bytes(),
                b":",
                &project(lookup(value, std::slice::from_ref(name))?, &below)?,
            ]
            .concat(),
        )
    };
    let fields: Vec<_> = names.into_iter().filter_map(field).collect();
    (!fields.is_empty()).then(|| json::join("{", fields, "}"))
}

/// The names in a list of `"name"` or `{"name": direction}`.
pub fn field_names(list: &[u8]) -> Vec<String> {
    let name =
        |field| json::text(json::fields(field).next().map_or(field, |(name, _)| name)).map(String::from);
    json::items(list).filter_map(name).collect()
}
