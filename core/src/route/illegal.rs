//! Paths with a name that nothing can have. CouchDB lets its client in first, and checks a name only when it is to
//! be stored.

use crate::{DbName, Refusal, uri};

/// Who learns what is wrong with an illegal name. Anyone else is refused as for a legal one.
#[derive(Debug, Clone, PartialEq)]
pub enum Entitled {
    /// Any client whose login is sound.
    Anyone,
    /// The members of this database.
    Member(DbName),
    /// Server admins.
    Admin,
}

/// A request whose path has an illegal name of a database or a document.
#[derive(Debug, Clone, PartialEq)]
pub struct Illegal {
    /// Who gets `refusal`.
    pub entitled: Entitled,
    /// What one server answers them.
    pub refusal: Refusal,
}

impl Illegal {
    /// Makes sense of the refusal that [`classify`](super::classify) gave for `path`, if that is about a name.
    pub fn of(refusal: &Refusal, method: &str, path: &[u8]) -> Option<Illegal> {
        let mut parts = uri::parts(path);
        let first = uri::decode(parts.next()?).ok()?;
        let is_database = parts.next().is_none();
        let (entitled, refusal) = match (&*refusal.error, method) {
            ("illegal_database_name", "PUT") if is_database => (Entitled::Admin, refusal.clone()),
            ("illegal_database_name", _) if first.starts_with('_') || (is_database && method == "DELETE") => {
                (Entitled::Admin, Refusal::no_database())
            }
            ("illegal_database_name", _) => (Entitled::Anyone, Refusal::no_database()),
            ("illegal_docid", "GET" | "HEAD" | "DELETE") => {
                (Entitled::Member(DbName::new(&first).ok()?), Refusal::not_found("missing"))
            }
            ("illegal_docid", _) => (Entitled::Member(DbName::new(&first).ok()?), refusal.clone()),
            _ => return None,
        };
        Some(Illegal { entitled, refusal })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::route::classify;

    #[test]
    fn a_name_is_refused_only_where_it_would_be_stored() {
        let member = || Entitled::Member("db".parse().unwrap());
        for (method, path, want) in [
            ("PUT", "/Db", Some((Entitled::Admin, 400))),
            ("DELETE", "/Db", Some((Entitled::Admin, 404))),
            ("PUT", "/Db/doc", Some((Entitled::Anyone, 404))),
            ("POST", "/_duck/_find", Some((Entitled::Admin, 404))),
            ("PUT", "/db/_doc", Some((member(), 400))),
            ("GET", "/db/_doc", Some((member(), 404))),
            ("GET", "/db/../x", None),
            ("POST", "/_nginx/written", None),
        ] {
            let illegal = Illegal::of(&classify(path.as_bytes()).unwrap_err(), method, path.as_bytes());
            assert_eq!(illegal.map(|it| (it.entitled, it.refusal.status)), want, "{method} {path}");
        }
    }
}
