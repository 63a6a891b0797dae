//! Running a reduce function over the shards' results, in an engine.

use rquickjs::Function;
use serde::{Deserialize, Serialize};

use super::quickjs::{Failure, Lacking, MEMORY, compile, evaluate, with_new};

#[derive(Serialize, Deserialize)]
pub struct Task {
    pub source: String,
    /// One JSON array of values for each group.
    pub inputs: Vec<String>,
    /// Whether the nodes have another engine, which QuickJS must stand in for.
    pub imitates: bool,
}

/// One value for each input.
pub type Outcome = Result<Vec<String>, Failure>;

/// Calls a reduce function. As in CouchDB, a function that throws gives null, except in two cases that fail
/// the task: memory or stack ran out, or a name is missing only in QuickJS. A name must exist on the nodes
/// if none of their values is null, since each node has already run the function.
const CALLER: &str = "(function (parse, stringify, Internal) {
    return function (reduce, values, lacks) {
        try { return stringify(reduce(null, parse(values), true)) || 'null'; }
        catch (error) {
            if (error === null || error instanceof Internal) { throw error; }
            var isMissing = error instanceof ReferenceError || (error instanceof TypeError && /not a function/.test(error.message));
            if (lacks && isMissing && parse(values).indexOf(null) < 0) { lacks(String(error)); }
            return 'null';
        }
    };
})(JSON.parse, JSON.stringify, InternalError)";

/// Reduces each input. The results together must also fit in `MEMORY`.
pub fn run(task: &Task) -> Outcome {
    with_new(|context| {
        let (caller, lacking): (Function, _) = (evaluate(&context, CALLER)?, Lacking::default());
        let lacks = if task.imitates { Some(lacking.imitate(&context)?) } else { None };
        let (reduce, mut room) = (compile(&context, &task.source)?, MEMORY);
        let call = |input: &String| {
            let value: String = caller.call((reduce.clone(), input.as_str(), lacks.clone()))?;
            lacking.check()?;
            room = room.checked_sub(value.len()).ok_or(Failure::Memory)?;
            Ok(value)
        };
        task.inputs.iter().map(call).collect()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn times(count: usize, source: &str) -> Outcome {
        run(&Task { source: source.into(), inputs: vec!["[1,2]".into(); count], imitates: true })
    }

    fn once(source: &str) -> Result<String, Failure> {
        Ok(times(1, source)?.remove(0))
    }

    #[test]
    fn functions_compile_in_the_forms_that_people_write() {
        for source in [
            "function (keys, values, again) { return again ? sum(values) : 0; }",
            "function named(k, v) { total = v[0] + v[1]; return total };  // adds",
            "(k, v) => sum(v)",
            "function one() { return 1; }\nfunction (k, v) { return one() + v[1]; };",
        ] {
            assert_eq!(once(source).unwrap(), "3", "{source}");
        }
        assert_eq!(once("function () { throw 'no'; }").unwrap(), "null");
        assert_eq!(
            once("function () { return [typeof require, typeof std, typeof os]; }").unwrap(),
            r#"["undefined","undefined","undefined"]"#
        );
    }

    #[test]
    fn the_last_match_is_kept_as_in_spidermonkey() {
        for matching in [
            "/(b)(x)?/.test('abc')",
            "'abc'.match(/(b)(x)?/)",
            "'abc'.replace(/(b)(x)?/, '')",
            "'abc'.search(/(b)(x)?/)",
        ] {
            let source = format!(
                "function () {{ {matching}; /z/.test('a'); return [RegExp.$1, RegExp.$2, RegExp.leftContext, RegExp.rightContext].join(); }}"
            );
            assert_eq!(once(&source).unwrap(), r#""b,,a,c""#, "{matching}");
        }
        assert_eq!(
            once("function () { return new Date('2020-01-02').getTime(); }").unwrap(),
            "1577923200000"
        );
    }

    #[test]
    fn what_quickjs_lacks_is_named_even_if_the_function_catches_it() {
        for (code, name) in [
            ("try { new Intl.Collator(); } catch (error) {}", "Intl"),
            ("'a'.localeCompare('B');", "localeCompare"),
            ("(1000).toLocaleString();", "toLocaleString"),
            ("new Date('Jan 2 2020');", "Date"),
            ("evalcx('1');", "evalcx"),
        ] {
            let outcome = once(&format!("function () {{ {code} return 1; }}"));
            assert!(
                matches!(&outcome, Err(Failure::Dialect(what)) if what.contains(name)),
                "{code}: {outcome:?}"
            );
        }
    }

    #[test]
    fn memory_and_results_have_a_limit() {
        let hungry = "function () { var all = []; for (;;) { all.push(new Array(1e5).fill(1)); } }";
        assert_eq!(once(hungry), Err(Failure::Memory));
        assert_eq!(times(70, "function () { return 'x'.repeat(1 << 20); }").err(), Some(Failure::Memory));
    }
}
