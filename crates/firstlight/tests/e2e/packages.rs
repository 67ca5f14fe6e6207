//! The Debian packages, installed in a chroot.

use std::process::Command;

use firstlight_testkit::{Guest, Process, binary, repository, run, sealed};

#[test]
fn the_packages_install_run_and_purge() {
    let image = Guest::image();
    sealed(|| {
        let guest = Guest::new(&image);
        let mut package = Command::new(repository().join("scripts/package"));
        run(package.arg(guest.path("/debs")).env("BIN", binary("firstlight").parent().unwrap()));
        guest.sh("dpkg --install /debs/*.deb
            test \"$(dpkg-query -W -f '${Recommends}' firstlight)\" = ipxe
            test -z \"$(dpkg --verify firstlight firstlight-agent)\"
            zgrep -q 'trusted..proxies' /usr/share/man/man1/firstlight-serve.1.gz
            source /usr/share/bash-completion/completions/firstlight; complete -p firstlight
            firstlight-agent --version
            install -d -m 700 -o firstlight /var/lib/firstlight");

        let start = "$(sed -n s/^ExecStart=//p /lib/systemd/system/firstlight.service)";
        let as_its_user =
            format!("exec setpriv --reuid firstlight --regid firstlight --clear-groups {start}");
        let mut server = Process::start(&mut guest.command(&as_its_user));
        server.wait_for("ready");
        let applied = guest.sh("printf 'name,mac\\nweb-1,525400123456' | firstlight apply -f -");
        assert_eq!(applied, "instance web-1 created\n");
        assert!(server.terminate().success());

        // Commands for the service's data directory find its settings, and no others do.
        guest.sh(r#"echo 'apply = ["fleet.yaml"]' >>/etc/firstlight/firstlight.toml"#);
        let findings = guest.sh("! firstlight doctor");
        assert!(findings.contains("/etc/firstlight/fleet.yaml"), "{findings}");
        guest.sh(
            "firstlight doctor --data-dir /tmp/a; FIRSTLIGHT_DATA_DIR=/tmp/a firstlight doctor",
        );

        guest.sh(
            "dpkg --purge firstlight firstlight-agent; test -s /var/lib/firstlight/firstlight.db",
        );
        assert_eq!(guest.sh("find /etc /usr -name '*firstlight*'"), "");
    });
}
