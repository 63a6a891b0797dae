//! Running a JavaScript reduce function over the shards' results, in a QuickJS of its own.

use std::time::{Duration, Instant};

use rquickjs::{Context, Ctx, Function, Runtime};
use sectional_core::Refusal;
use tokio::sync::Semaphore;

/// CouchDB's own limits on its JavaScript processes.
const TIME: Duration = Duration::from_secs(5);
const MEMORY: usize = 64 << 20;
/// Engines that run at once. With `MEMORY` this bounds what all reduce functions can take.
static ENGINES: Semaphore = Semaphore::const_new(16);

/// The helpers that CouchDB gives a reduce function. The engine itself has no I/O.
const HELPERS: &str = "
    function sum(values) { var total = 0; for (var at in values) { total += values[at]; } return total; }
    function log(message) {}
    var isArray = Array.isArray, toJSON = JSON.stringify;
";

/// As in CouchDB, a function that throws gives null. Running out of memory or stack is not that.
const CALLER: &str = "(function (parse, stringify, Internal) {
    return function (reduce, values) {
        try { return stringify(reduce(null, parse(values), true)) || 'null'; }
        catch (error) { if (error === null || error instanceof Internal) { throw error; } return 'null'; }
    };
})(JSON.parse, JSON.stringify, InternalError)";

/// Each input is a JSON array of values, and each output one value.
pub async fn rereduce(source: String, inputs: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>, Refusal> {
    if inputs.is_empty() {
        return Ok(Vec::new());
    }
    let busy = || {
        Refusal::unavailable(
            "The sidecar is at its limit of 16 on JavaScript reduce functions running at once.",
        )
    };
    let permit = tokio::time::timeout(2 * TIME, ENGINES.acquire()).await.map_err(|_| busy())?;
    let work = move || {
        let _permit = permit;
        run(&source, &inputs)
    };
    tokio::task::spawn_blocking(work).await.map_err(|_| busy())?
}

fn run(source: &str, inputs: &[Vec<u8>]) -> Result<Vec<Vec<u8>>, Refusal> {
    let deadline = Instant::now() + TIME;
    let failed = |error: rquickjs::Error| {
        let reason = match error {
            _ if Instant::now() >= deadline => "The reduce function ran over the limit of 5 s.".into(),
            rquickjs::Error::Exception | rquickjs::Error::Allocation => {
                "The reduce function ran over the limit of 64 MiB of memory.".into()
            }
            other => format!("The reduce function could not be run: {other}"),
        };
        Refusal::new(500, "os_process_error", reason)
    };
    let runtime = Runtime::new().map_err(failed)?;
    runtime.set_memory_limit(MEMORY);
    runtime.set_max_stack_size(512 << 10);
    runtime.set_interrupt_handler(Some(Box::new(move || Instant::now() >= deadline)));
    Context::full(&runtime).map_err(failed)?.with(|context| {
        evaluate::<()>(&context, HELPERS).map_err(failed)?;
        let caller: Function = evaluate(&context, CALLER).map_err(failed)?;
        let reduce = compile(&context, source)
            .ok_or_else(|| Refusal::new(500, "compilation_error", "The reduce function does not compile."))?;
        let call =
            |input: &Vec<u8>| caller.call::<_, String>((reduce.clone(), &*String::from_utf8_lossy(input)));
        inputs.iter().map(|input| call(input).map(String::into_bytes).map_err(failed)).collect()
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

    fn once(source: &str) -> Result<String, Refusal> {
        Ok(String::from_utf8(run(source, &[b"[1,2]".to_vec()])?.remove(0)).unwrap())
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
    fn a_function_that_never_ends_meets_a_limit() {
        let hungry = "function () { var all = []; for (;;) { all.push(new Array(1e5).fill(1)); } }";
        assert!(once(hungry).unwrap_err().reason.contains("64 MiB"));
        assert!(
            once("function () { for (;;) { try { for (;;) {} } catch (e) {} } }")
                .unwrap_err()
                .reason
                .contains("5 s")
        );
    }
}
