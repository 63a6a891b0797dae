//! The runner of the end-to-end tests. It keeps nodes running between tests, and reports a test
//! that the CouchDB at hand cannot run as ignored.

use std::panic::{catch_unwind, resume_unwind};
use std::process::ExitCode;

use libtest_mimic::{Arguments, Completion, Trial};

use crate::rig::{Pool, couchdb_version};

/// Defines `pub fn tests()`, which lists these functions of the module as tests. One that is left
/// out is dead code, which `make lint` refuses.
#[macro_export]
macro_rules! tests {
    ($($test:ident),+ $(,)?) => {
        pub fn tests() -> Vec<$crate::suite::Test> {
            vec![$($crate::suite::Test { path: concat!(module_path!(), "::", stringify!($test)), run: $test }),+]
        }
    };
}

pub struct Test {
    /// With the crate's name first.
    pub path: &'static str,
    pub run: fn(),
}

/// What a test unwinds with when it cannot run.
struct Ignored(String);

/// Ends the test as ignored unless the nodes are CouchDB of this version or later. Call it first.
pub fn needs_couchdb((major, minor): (u32, u32), why: &str) {
    let found = match couchdb_version() {
        Some(version) if version >= (major, minor) => return,
        Some((major, minor)) => format!("{major}.{minor}"),
        None => "pouchdb-server".into(),
    };
    ignore(&format!("needs CouchDB {major}.{minor} {why}, and has {found}"))
}

/// Ends the test, and has it reported as ignored for this reason.
pub fn ignore(why: &str) -> ! {
    resume_unwind(Box::new(Ignored(why.into())))
}

fn trial(Test { path, run }: Test) -> Trial {
    let name = path.split_once("::").map_or(path, |(_, name)| name);
    Trial::ignorable_test(name, move || {
        match catch_unwind(run).map_err(|cause| cause.downcast::<Ignored>()) {
            Ok(()) => Ok(Completion::Completed),
            Err(Ok(ignored)) => Ok(Completion::ignored_with(ignored.0)),
            Err(Err(panic)) => resume_unwind(panic),
        }
    })
}

/// Runs the tests in order, with the arguments of `cargo test`.
pub fn main(tests: impl IntoIterator<Item = Test>) -> ExitCode {
    let (mut args, mut trials): (Vec<String>, Vec<Trial>) =
        (std::env::args().collect(), tests.into_iter().map(trial).collect());
    // libtest takes several words to filter by, and libtest-mimic only one.
    let words = args[1..].iter().take_while(|arg| !arg.starts_with('-')).count();
    if words > 1 {
        let words: Vec<String> = args.drain(1..=words).collect();
        trials.retain(|trial| words.iter().any(|word| trial.name().contains(word)));
    }
    let _pool = Pool::open();
    let mut args = Arguments::from_iter(args);
    // Tests spend about a quarter of their time waiting. More threads than this only slow those under load.
    args.test_threads.get_or_insert(std::thread::available_parallelism().map_or(1, usize::from) + 1);
    libtest_mimic::run(&args, trials).exit_code()
}
