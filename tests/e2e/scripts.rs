//! What `make` does before the tests: finding a CouchDB, and picking tests by name.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use sectional_tests::{Rig, repository, run};

sectional_tests::tests![
    couchdb_is_the_given_one_else_the_installed_one_else_conda_forges,
    a_wrong_couchdb_directory_is_an_error_and_no_reason_to_fall_back,
    a_word_that_names_no_test_is_an_error,
];

/// A checkout on a machine that has neither CouchDB nor conda.
pub struct Machine(PathBuf);

/// Commands that make the directory `$home` pass for an install.
const INSTALL: &str = r#"mkdir -p "$home/bin" "$home/etc" "$home/lib/couch-3.3.1"
    touch "$home/bin/couchdb" "$home/etc/default.ini"
    chmod +x "$home/bin/couchdb""#;

impl Machine {
    pub fn new(dir: &Path) -> Machine {
        let root = dir.canonicalize().unwrap().join("machine");
        std::fs::create_dir_all(root.join("bin")).unwrap();
        assert!(run(Command::new("cp").arg("-r").arg(repository().join("scripts")).arg(&root)).0);
        for tool in ["bash", "chmod", "dirname", "mkdir", "node", "readlink", "rm", "sed", "touch"] {
            let found = run(Command::new("sh").args(["-c", &format!("command -v {tool}")])).1;
            symlink(found.trim(), root.join("bin").join(tool)).unwrap();
        }
        Machine(root)
    }

    pub fn script(&self, name: &str) -> Command {
        let mut command = Command::new(self.0.join("scripts").join(name));
        command.env("PATH", self.0.join("bin")).env("COUCHDB_SEARCH", self.0.join("opt"));
        command.env_remove("COUCHDB").env_remove("SECTIONAL_COUCHDB");
        command
    }

    fn add_tool(&self, name: &str, script: &str) {
        let path = self.0.join("bin").join(name);
        // A shell writes it: a file that this process had open could be busy when it is run.
        let write = r#"printf '#!/bin/sh\n%s\n' "$1" >"$0""#;
        assert!(run(Command::new("sh").args(["-c", write]).arg(&path).arg(script)).0);
        std::fs::set_permissions(path, PermissionsExt::from_mode(0o755)).unwrap();
    }

    fn add_couchdb(&self, dir: &str) -> PathBuf {
        assert!(run(Command::new("sh").args(["-c", INSTALL]).env("home", self.0.join(dir))).0);
        self.0.join(dir)
    }
}

fn couchdb_is_the_given_one_else_the_installed_one_else_conda_forges() {
    let rig = Rig::new(0);
    let machine = Machine::new(rig.dir.path());
    let found = |command: &mut Command| {
        let (passed, output) = run(command);
        assert!(passed, "{output}");
        PathBuf::from(output.lines().next().unwrap())
    };
    let (passed, output) = run(&mut machine.script("find-couchdb"));
    assert!(!passed && output.contains("No CouchDB was found"), "{output}");

    machine.add_tool("micromamba", "exit 1");
    machine.add_tool("conda", &format!("echo \"$@\" >\"$0.log\"\nhome=$5/lib/couchdb\n{INSTALL}"));
    let from_conda = machine.0.join("build/couchdb/lib/couchdb");
    assert_eq!(found(&mut machine.script("find-couchdb")), from_conda);
    let asked = std::fs::read_to_string(machine.0.join("bin/conda.log")).unwrap();
    assert!(asked.contains("--override-channels --channel conda-forge couchdb"), "{asked}");
    machine.add_tool("conda", "exit 1");
    assert_eq!(found(&mut machine.script("find-couchdb")), from_conda, "it is installed once");

    let installed = machine.add_couchdb("opt");
    assert_eq!(found(&mut machine.script("find-couchdb")), installed);
    let on_the_path = machine.add_couchdb("linked");
    symlink(on_the_path.join("bin/couchdb"), machine.0.join("bin/couchdb")).unwrap();
    assert_eq!(found(&mut machine.script("find-couchdb")), on_the_path);
    let given = machine.add_couchdb("with space");
    let mut show = machine.script("with-nodes");
    assert_eq!(found(show.env("COUCHDB", &given).args(["bash", "-c", "echo \"$SECTIONAL_COUCHDB\""])), given);
}

fn a_wrong_couchdb_directory_is_an_error_and_no_reason_to_fall_back() {
    let rig = Rig::new(0);
    let machine = Machine::new(rig.dir.path());
    machine.add_couchdb("opt");
    let (passed, output) =
        run(machine.script("with-nodes").env("COUCHDB", "mistyped").args(["bash", "-c", ":"]));
    assert!(!passed && output.contains("mistyped is not an install"), "{output}");
}

fn a_word_that_names_no_test_is_an_error() {
    let rig = Rig::new(0);
    let machine = Machine::new(rig.dir.path());
    machine.add_tool(
        "cargo",
        r#"case "$*" in *--list) echo "views::etags_hold: test" ;; *) echo "ran $*" ;; esac"#,
    );
    let (passed, output) = run(machine.script("test").arg("etags"));
    assert!(passed && output.ends_with("-- etags\n"), "{output}");
    for words in [&["etagz"][..], &["etags", "test"]] {
        let (passed, output) = run(machine.script("test").args(words));
        assert!(!passed && output.starts_with("No test has") && !output.contains("ran "), "{output}");
    }
}
