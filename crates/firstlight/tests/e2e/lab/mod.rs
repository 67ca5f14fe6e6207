//! Whole journeys: to an installed machine, and from an empty catalog to one that runs from memory.
//! `scripts/lab` runs these tests with their narration shown.

mod guests;
mod install;
mod story;

use std::{fs, process::Stdio, thread, time::Duration};

use firstlight_testkit::{
    Server, eventually, firstlight,
    qemu::{self, Linux},
    run, sh,
};
use guests::{SSH_KEY, System};
use serde_json::Value;
use story::{say, show};

use crate::netboot::{
    guests::{nic, power_on, uefi},
    lab::{dnsmasq, lab},
};

const SERVE: &str = "--listen 0.0.0.0:8000 --netboot br0 --dhcp-no-bind --metadata-source site --keyring lab.pub --no-default-source";
const AFTER_LOADER: [&str; 6] =
    ["script", "kernel", "initrd", "metadata", "userdata", "phone-home"];

fn bios() -> qemu::Guest {
    power_on(&nic(""))
}

/// Publishes and signs the system, starts the server and applies the manifest.
fn prepare(linux: &Linux, system: &System) -> Server {
    fs::create_dir("/run/lab").unwrap();
    // This process runs no other test.
    std::env::set_current_dir("/run/lab").unwrap();
    let files = system.write_files(linux);

    say("Publish the system in a catalog, signed with a new key.");
    sh("export GNUPGHOME=/run/gnupg; mkdir -m 700 $GNUPGHOME
        gpg --batch --passphrase '' --quick-generate-key Lab ed25519
        gpg --armor --export >lab.pub; gpg --armor --export-secret-keys >lab.key");
    show(firstlight(), &format!("streams add -d site --release lab {files} --sign-key lab.key"));
    show(firstlight(), "streams verify site --keyring lab.pub");

    say("Start Firstlight on that catalog. It leaves addresses to the network's own DHCP server.");
    story::prompt(&format!("firstlight serve {SERVE} &"));
    let server = Server::start(&SERVE.split(' ').collect::<Vec<_>>());

    say("Describe the machine, and a group that says what it boots and how it is configured.");
    fs::write("lab.yaml", system.manifest()).unwrap();
    story::prompt("cat lab.yaml");
    eprint!("{}", system.manifest());
    show(server.cli(&[]), "apply -f lab.yaml");
    server
}

/// Shows the timeline as it grows, until the machine has powered off. Returns its console.
fn watch(server: &Server, power_on: impl Fn() -> qemu::Guest) -> String {
    story::prompt("firstlight events --follow");
    let mut events = server.cli(&["events", "--follow"]);
    let mut events = events.stdout(std::io::stderr()).stdin(Stdio::null()).spawn().unwrap();
    let console = power_on().wait_for_exit();
    // Only for the reader: the last events are still on their way to the screen.
    thread::sleep(Duration::from_secs(1));
    events.kill().and_then(|()| events.wait()).unwrap();
    console
}

/// The machine's last boot, once it has come to `state`.
fn explanation(server: &Server, state: &str) -> Value {
    let explanation = eventually(state, || {
        let explanation: Value =
            serde_json::from_str(&run(&mut server.cli(&["explain", "web-1", "-o", "json"])))
                .unwrap();
        (explanation["diagnosis"]["state"] == state).then_some(explanation)
    });
    show(server.cli(&[]), "explain web-1");
    explanation
}

/// Saves the console's page of the machine as a PNG, if `scripts/lab --picture` has asked for it.
fn save_picture(server: &Server) {
    let Some(path) = std::env::var_os("FIRSTLIGHT_LAB_PICTURE") else { return };
    let browser = crate::console::signed_in(server);
    browser.click("web-1");
    browser.wait_for("phone-home");
    browser.wait_for("ssh_keys");
    fs::write(path, browser.screenshot()).unwrap();
}

fn journey(
    system: &System,
    power_on: impl Fn() -> qemu::Guest,
    first_steps: &[&str],
    gives_up: &str,
) {
    let linux = Linux::fetch();
    lab(|| {
        let _dnsmasq = dnsmasq(&[]);
        let server = prepare(&linux, system);

        say("Power on a machine that has no disk. Emulation makes this the slow part.");
        let console = watch(&server, &power_on);
        say("The machine says, on its console:");
        let said: Vec<_> = console.lines().filter_map(|line| line.strip_prefix("lab: ")).collect();
        eprintln!("{}", said.join("\n"));
        let expected = [
            "userdata: hello, web-1.lab.example",
            "hostname: web-1",
            &format!("ssh key: {SSH_KEY}"),
        ];
        assert_eq!(said, expected, "{console}");

        say("Ask how the boot went.");
        let explanation = explanation(&server, "up");
        let boot = explanation["boots"].as_array().unwrap().last().unwrap().as_array().unwrap();
        assert!(boot.iter().all(|event| event["refused"] == false), "{explanation:#}");
        let mut taken = boot.iter().map(|event| event["step"].as_str().unwrap());
        for step in first_steps.iter().chain(&AFTER_LOADER) {
            assert!(taken.any(|taken| taken == *step), "no {step} in its place: {explanation:#}");
        }

        say("Apply the manifest again, and power on again. Its one netboot is spent.");
        show(server.cli(&[]), "apply -f lab.yaml");
        let console = power_on().wait_for(gives_up);
        eprintln!("{}", console.lines().find(|line| line.contains(gives_up)).unwrap());
        assert!(!console.contains("/_/"), "{console}");
        self::explanation(&server, "disk");
    });
}

#[test]
fn with_an_install() {
    crate::install::with_site(|site| install::journey(&site));
}

#[test]
#[ignore = "slow: scripts/test --full runs it"]
fn with_cloud_init() {
    let gives_up = "No valid offer received";
    journey(&System::cloud_init(), || uefi(""), &["dhcp", "offer", "loader"], gives_up);
}

/// QEMU's network cards have iPXE in their ROM, so a BIOS needs no loader.
#[test]
fn with_our_agent() {
    journey(&System::agent(), bios, &["dhcp", "offer"], "Nothing to boot");
}

#[test]
fn a_kernel_that_was_altered_in_the_catalog_is_not_booted() {
    let (linux, system) = (Linux::fetch(), System::agent());
    lab(|| {
        let _dnsmasq = dnsmasq(&[]);
        let server = prepare(&linux, &system);
        // The last byte is padding of the signature, so this kernel would still run.
        let catalog = server.data_dir().join("catalog/images");
        let kernel = sh(&format!("find '{}' -name boot-kernel", catalog.display()));
        let mut bytes = fs::read(kernel.trim()).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(kernel.trim(), bytes).unwrap();

        let machine = bios();
        let explanation = explanation(&server, "refused");
        assert_eq!(explanation["diagnosis"]["step"], "kernel");
        assert!(explanation.to_string().contains("has SHA-256"), "{explanation:#}");
        assert!(!machine.wait_for("Could not boot").contains("lab: "));
    });
}
