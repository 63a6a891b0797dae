//! The Debian packages, installed with dpkg on a throw-away overlay of this machine.

use std::process::Command;

use sectional::dev::process::{Process, free_port};
use sectional_tests::{ADMIN, Etcd, Rig, nodes_icu, repository, wait};

use crate::install::{built, commands, main_job, must};

sectional_tests::tests![the_packages_install_and_run_as_the_docs_say];

fn the_packages_install_and_run_as_the_docs_say() {
    if !Command::new("unshare").args(["--mount", "true"]).output().is_ok_and(|done| done.status.success()) {
        sectional_tests::suite::ignore("needs root, for a mount namespace");
    }
    let rig = Rig::new(1);
    let (dir, mut etcd) = (rig.dir.path(), Etcd::new(rig.dir.path(), "http"));
    etcd.start();
    must(Command::new(repository().join("scripts/package")).arg(built(dir)).arg(dir));
    let documented = |heading: &str| {
        commands("docs/operations.md", heading)
            .replace(" --node http://10.0.0.2:5984 --node http://10.0.0.3:5984", "")
            .replace("http://10.0.0.1:5984", &rig.nodes[0].client.base)
            .replace("http://10.0.2.1:2379", &etcd.url)
            .replace("USER=sectional", &format!("USER={}", ADMIN.0))
            .replace("PASSWORD=secret", &format!("PASSWORD={}", ADMIN.1))
    };
    let [edge, sidecar, dev] = [(); 3].map(|()| format!("127.0.0.1:{}", free_port().unwrap()));
    let mut command = Command::new("unshare");
    command.args(["--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]);
    command.arg(repository().join("tests/clients/packaged-machine")).current_dir(dir).env_clear();
    command.envs([
        ("EDGE", &edge),
        ("SIDECAR", &sidecar),
        ("DEV", &dev),
        ("NODE", &rig.nodes[0].client.admin_url()),
    ]);
    command.envs(nodes_icu().map(|dir| ("ICU", dir)));
    command.env("FIRST", documented("## Setting up")).env("SECOND", documented("## A second proxy"));
    let mut machine = Process::start("the machine", command, &dir.join("machine.log")).unwrap();
    for (stage, address) in
        [("first", &edge), ("upgraded", &edge), ("second", &edge), ("dev", &dev), ("purged", &dev)]
    {
        wait(stage, || {
            assert!(dir.join(stage).exists() || !machine.has_ended(), "{}", machine.epitaph());
            dir.join(stage).exists()
        });
        if stage != "purged" {
            main_job(address, &format!("/{stage}"));
            std::fs::remove_file(dir.join(stage)).unwrap();
        }
    }
}
