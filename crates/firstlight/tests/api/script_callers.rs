//! Anyone can name a MAC. That gets them none of the machine's secrets, and leaves its state alone.

use firstlight_testkit::{Client, Server, eventually};
use serde_json::{Value, json};

const WEB: &str = "127.0.1.1";
const DB: &str = "127.0.1.2";
const NEIGHBOUR: &str = "127.0.1.77";
const STRANGER: &str = "127.0.9.9";
const PROXY: &str = "127.0.5.5";
const SCRIPT: &str = "/_/ipxe?arch=1&mac=52:54:00:00:00:01";

fn start(flags: &[&str]) -> Server {
    let networks = ["--boot-networks", "127.0.1.0/24", "--trusted-proxies", PROXY];
    let server = Server::start(&[&networks, flags].concat());
    set_cmdline(&server, "s={{ metadata_url }}");
    server.apply(json!({"instances": [
        {
            "name": "web",
            "addresses": [WEB],
            "macs": ["52:54:00:00:00:01"],
            "metadata": {"hostname": "web", "join_token": "hush"},
            "boot": {"profile": "p"},
        },
        {"name": "db", "addresses": [DB]},
    ]}));
    server
}

fn set_cmdline(server: &Server, cmdline: &str) {
    let profile = json!({"name": "p", "kernel": "http://127.0.0.1:9/k", "cmdline": cmdline});
    server.apply(json!({"profiles": [profile]}));
}

fn loader(server: &Server, from: &str) -> Client {
    server.guest(from).with("user-agent", "iPXE/1.21.1")
}

fn explain(server: &Server, who: &str) -> Value {
    server.admin().get(&format!("/admin/v1/explain/{who}")).is(200).json()
}

#[track_caller]
fn wait_for_event(server: &Server, who: &str, text: &str) {
    eventually(text, || explain(server, who)["boots"].to_string().contains(text).then_some(()));
}

#[test]
fn metadata_in_a_script_follows_the_rule_for_tickets() {
    let server = start(&[]);
    for cmdline in [
        "t={{ metadata.join_token }}",
        "t={{ instance.metadata.join_token }}",
        "t={{ instance['meta' ~ 'data'].join_token }}",
        "t={{ (instance | attr('metadata')).join_token }}",
        "{% set all = instance %}h={{ instance.name }} t={{ all.metadata.join_token }}",
        "{% for key, value in metadata | items %}{{ key }}={{ value }} {% endfor %}",
    ] {
        set_cmdline(&server, cmdline);
        for (from, status) in [(WEB, 200), (NEIGHBOUR, 200), (DB, 403), (STRANGER, 403)] {
            let text = loader(&server, from).get(SCRIPT).is(status).text();
            assert_eq!(text.contains("=hush"), status == 200, "{cmdline} from {from}");
        }
    }
    server.process.wait_for("its script holds its metadata, and 127.0.9.9 is neither");
    set_cmdline(&server, "h={{ hostname }} n={{ instance.name }}");
    loader(&server, STRANGER).get(SCRIPT).is(200).says("h=web n=web");
}

#[test]
fn a_ticket_is_not_given_through_a_proxy_that_is_not_trusted() {
    let server = start(&[]);
    for header in ["x-forwarded-for", "x-real-ip", "forwarded"] {
        for from in [WEB, NEIGHBOUR] {
            loader(&server, from).with(header, WEB).get(SCRIPT).is(403);
        }
    }
    server.process.wait_for("a proxy that is not in --trusted-proxies");
    loader(&server, PROXY).with("x-forwarded-for", WEB).get(SCRIPT).is(200).says("/t/");
}

#[test]
fn where_tokens_are_required_only_a_boot_loader_gets_a_ticket() {
    let by_record = start(&[]);
    by_record.guest(WEB).get(SCRIPT).is(200);
    let patch = json!({"require_token": true});
    by_record.admin().send("PATCH", "/admin/v1/instances/web", patch).is(200);
    for server in [by_record, start(&["--require-token"])] {
        server.guest(WEB).get(SCRIPT).is(403);
        server.guest(WEB).with("user-agent", "curl/8 iPXE/1").get(SCRIPT).is(403);
        server.process.wait_for("only iPXE may ask for it");
        loader(&server, WEB).get(SCRIPT).is(200).says("/t/");
    }
}

#[test]
fn a_request_in_anothers_name_goes_on_the_callers_timeline() {
    let server = start(&[]);
    loader(&server, STRANGER).get(SCRIPT).is(403);
    wait_for_event(&server, "web", "nor in --boot-networks");
    server.guest(WEB).send("POST", "/phone-home", "").is(200);
    wait_for_event(&server, "web", "phone-home");

    loader(&server, DB).get(SCRIPT).is(403);
    wait_for_event(&server, "db", "asked as 52:54:00:00:00:01: it asks from 127.0.1.2");
    loader(&server, "127.0.9.8").get(SCRIPT).is(403);
    wait_for_event(&server, "127.0.9.8", "asked as 52:54:00:00:00:01");
    set_cmdline(&server, "quiet");
    loader(&server, WEB).send("HEAD", SCRIPT, "").is(200);
    loader(&server, DB).get(SCRIPT).is(200);
    wait_for_event(&server, "db", "asked as 52:54:00:00:00:01: sent the boot script");
    assert_eq!(explain(&server, "web")["diagnosis"]["state"], "up");
}
