//! The console, in headless Chromium.

use firstlight_testkit::{Browser, Client, Server, eventually, sealed};
use serde_json::json;

const MARKUP: &str = "<img src=x onerror=document.title='taken'><b>bold</b>";

pub fn signed_in(server: &Server) -> Browser {
    let browser = Browser::start();
    browser.open(&format!("{}/console", server.url));
    browser.wait_for("Admin token");
    browser.press(&format!("wrong{}", Browser::ENTER));
    browser.wait_for("refuses that token");
    browser.press(&(server.token() + Browser::ENTER));
    browser
}

#[test]
fn an_operator_finds_inspects_and_arms_a_machine_by_keyboard() {
    sealed(|| {
        let mut server = Server::start(&[]);
        let browser = signed_in(&server);
        browser.wait_for("No machines yet");
        let mut instances: Vec<_> =
            (0..60).map(|n| json!({"name": format!("node-{n:02}")})).collect();
        instances.push(json!({
            "name": "web", "addresses": ["127.0.1.1"], "userdata": "hush",
            "metadata": {"hostname": MARKUP, "tags": [MARKUP], "serial": 9_007_199_254_740_993_u64},
        }));
        server.apply(json!({"profiles": [{"name": "rescue", "kernel": "http://127.0.0.1:1/k"}], "instances": instances}));
        browser.wait_for("61 machines");
        assert!(browser.text().contains("node-49") && !browser.text().contains("node-50"));
        browser.click("Next");
        browser.wait_for("node-50");

        browser.press("/127.0.1.1");
        eventually("the search", || {
            (!browser.text().contains("node-") && browser.text().contains(MARKUP)).then_some(())
        });
        server.guest("127.0.1.1").get("/nocloud/meta-data").is(200);
        server.guest("127.0.1.1").send("POST", "/phone-home", "").is(200);
        browser.wait_for("Up");
        browser.press(&[Browser::DOWN, Browser::ENTER].concat());
        browser.wait_for("9007199254740993");
        assert_eq!(
            browser.eval("[...document.querySelectorAll('.step')].map(step => step.textContent)"),
            json!(["metadata", "phone-home"])
        );

        browser.click("Record");
        browser.press(Browser::RIGHT);
        browser.wait_for("/nocloud/user-data");
        assert!(!browser.text().contains("hush"));
        browser.click("Show userdata");
        browser.wait_for("hush");
        browser.click("EC2");
        browser.wait_for(MARKUP);
        assert_eq!(
            browser.eval("[document.querySelectorAll('main img, main b').length, document.title]"),
            json!([0, "web · Firstlight"])
        );

        browser.click("Netboot once");
        browser.wait_for("until it phones home");
        browser.click("Netboot once");
        eventually("the boot setting", || {
            (server.admin().get("/admin/v1/instances/web").json()["status"]["netboot"] == "rescue")
                .then_some(())
        });

        let background = || browser.eval("getComputedStyle(document.body).backgroundColor");
        browser.click("Theme: auto");
        let light = background();
        browser.click("Theme: light");
        assert_ne!(background(), light);
        server.process.kill();
        browser.wait_for("The server does not answer");
    });
}

#[test]
fn an_unknown_machine_is_adopted() {
    sealed(|| {
        let server = Server::start(&[]);
        server.apply("instances: [{name: taken}]");
        let browser = signed_in(&server);
        browser.click("Unknown");
        browser.wait_for("No unknown machines");
        Client::new(&server.url, None).get("/_/ipxe?mac=52:54:00:00:00:07&arch=0");
        browser.click("Adopt");
        browser.wait_for("Adopt 52:54:00:00:00:07");
        browser.press(&format!("taken{}", Browser::ENTER));
        browser.wait_for("there is already an instance taken");
        browser.press(&format!("-not{}", Browser::ENTER));
        browser.wait_for("taken-not, known by 52:54:00:00:00:07");
        browser.click("Catalog");
        browser.wait_for("The catalog is empty");
    });
}
