//! What an engine's process does: running a reduce function over the shards' results, in QuickJS.

use std::cell::OnceCell;
use std::io::Write;
use std::rc::Rc;
use std::sync::mpsc;

use rquickjs::{Context, Ctx, Function, Runtime};
use serde::{Deserialize, Serialize};

/// The argument with which a sidecar starts its own program as an engine. The program must then
/// call `run_engine`.
pub const ENGINE_COMMAND: &str = "reduce-engine";
/// CouchDB's own limit on its JavaScript processes. It holds for one task's results too.
const MEMORY: usize = 64 << 20;

#[derive(Serialize, Deserialize)]
pub struct Task {
    pub source: String,
    /// Each is a JSON array of values.
    pub inputs: Vec<String>,
    /// Whether the nodes have another engine, which QuickJS must stand in for.
    pub imitates: bool,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Failure {
    Memory,
    Compilation,
    /// The function uses something that only the nodes' engine has.
    Dialect(String),
    Other(String),
}

/// One value for each input.
pub type Outcome = Result<Vec<String>, Failure>;

/// The helpers that CouchDB gives a reduce function. The engine itself has no I/O.
const HELPERS: &str = "
    function sum(values) { var total = 0; for (var at in values) { total += values[at]; } return total; }
    function log(message) {}
    var isArray = Array.isArray, toJSON = JSON.stringify;
";

/// As in CouchDB, a function that throws gives null. Running out of memory or stack is not that.
/// Nor is a name that is missing only here: each node has already run the function on its own value.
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

/// Answers each line of the standard input. It returns when that is closed, also in the middle of a
/// task, so that no engine outlives its sidecar.
pub fn run_engine() {
    let (sender, lines) = mpsc::channel::<String>();
    std::thread::spawn(move || {
        for line in lines {
            let task = serde_json::from_str(&line).map_err(|error| Failure::Other(error.to_string()));
            let outcome = serde_json::to_string(&task.and_then(|task| run(&task))).unwrap_or_default();
            let _ = writeln!(std::io::stdout(), "{outcome}");
        }
    });
    let _ = std::io::stdin().lines().map_while(Result::ok).try_for_each(|line| sender.send(line));
}

/// Each task has a QuickJS of its own, so none can leave anything behind for the next.
fn run(task: &Task) -> Outcome {
    let failed = |error: rquickjs::Error| match error {
        rquickjs::Error::Exception | rquickjs::Error::Allocation => Failure::Memory,
        other => Failure::Other(other.to_string()),
    };
    let runtime = Runtime::new().map_err(failed)?;
    runtime.set_memory_limit(MEMORY);
    runtime.set_max_stack_size(512 << 10);
    Context::full(&runtime).map_err(failed)?.with(|context| {
        evaluate::<()>(&context, HELPERS).map_err(failed)?;
        let caller: Function = evaluate(&context, CALLER).map_err(failed)?;
        let lacking = Rc::new(OnceCell::<String>::new());
        let mut lacks = None;
        if task.imitates {
            let noted = lacking.clone();
            let note =
                Function::new(context.clone(), move |what: String| drop(noted.set(what))).map_err(failed)?;
            let prepare: Function =
                evaluate(&context, concat!("(", include_str!("dialect.js"), ")")).map_err(failed)?;
            prepare.call::<_, ()>((note.clone(),)).map_err(failed)?;
            lacks = Some(note);
        }
        let (reduce, mut room) = (compile(&context, &task.source).ok_or(Failure::Compilation)?, MEMORY);
        let call = |input: &String| {
            let value: String =
                caller.call((reduce.clone(), input.as_str(), lacks.clone())).map_err(failed)?;
            if let Some(what) = lacking.get() {
                return Err(Failure::Dialect(what.chars().take(200).collect()));
            }
            room = room.checked_sub(value.len()).ok_or(Failure::Memory)?;
            Ok(value)
        };
        task.inputs.iter().map(call).collect()
    })
}

/// Design documents are written for sloppy mode, where assigning to an undeclared name is allowed.
fn evaluate<'js, T: rquickjs::FromJs<'js>>(context: &Ctx<'js>, source: &str) -> rquickjs::Result<T> {
    let mut options = rquickjs::context::EvalOptions::default();
    options.strict = false;
    context.eval_with_options(source, options)
}

/// The source is an expression, or statements and then a function, with or without a semicolon.
fn compile<'js>(context: &Ctx<'js>, source: &str) -> Option<Function<'js>> {
    let starts = [0].into_iter().chain(source.match_indices("function").map(|(at, _)| at)).take(64);
    let ends = || [source.len()].into_iter().chain(source.rmatch_indices('}').map(|(at, _)| at + 1).take(4));
    let mut forms =
        starts.flat_map(|start| ends().filter(move |end| *end > start).map(move |end| (start, end)));
    forms.find_map(|(start, end)| {
        let form = format!("{}\n;({}\n){}", &source[..start], &source[start..end], &source[end..]);
        evaluate(context, &form).inspect_err(|_| drop(context.catch())).ok()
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
