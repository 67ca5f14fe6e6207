//! Headless Chromium, driven over WebDriver. Only inside `sealed`, since Chromium calls home.

use std::process::Command;

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};

use crate::{Client, Process, eventually, sealed::assert_sealed};

const DRIVER_PORT: u16 = 9515;

pub struct Browser {
    session: Client,
    _driver: Process,
}

impl Browser {
    pub const ENTER: &str = "\u{e007}";
    pub const DOWN: &str = "\u{e015}";
    pub const RIGHT: &str = "\u{e014}";

    pub fn start() -> Self {
        assert_sealed();
        let mut driver = Command::new("chromedriver");
        let driver = Process::start(
            driver
                .arg(format!("--port={DRIVER_PORT}"))
                .envs([("HOME", "/run"), ("TMPDIR", "/run")]),
        );
        driver.wait_for("started successfully");
        let url = format!("http://127.0.0.1:{DRIVER_PORT}/session");
        let args = [
            "--headless",
            "--no-sandbox",
            "--no-proxy-server",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--window-size=1240,1000",
        ];
        let wanted =
            json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": args}}}});
        let made = Client::new(&url, None).send("POST", "", wanted).is(200).json();
        let session =
            Client::new(&format!("{url}/{}", made["value"]["sessionId"].as_str().unwrap()), None);
        Self { session, _driver: driver }
    }

    pub fn open(&self, url: &str) {
        self.session.send("POST", "/url", json!({"url": url})).is(200);
    }

    #[track_caller]
    pub fn eval(&self, expression: &str) -> Value {
        let script = json!({"script": format!("return {expression}"), "args": []});
        self.session.send("POST", "/execute/sync", script).is(200).json()["value"].take()
    }

    pub fn text(&self) -> String {
        self.eval("document.body.innerText").as_str().unwrap().to_owned()
    }

    /// Waits until the page shows `text`.
    #[track_caller]
    pub fn wait_for(&self, text: &str) {
        eventually(text, || self.text().contains(text).then_some(()));
    }

    /// Presses each key in turn, wherever the focus is.
    pub fn press(&self, keys: &str) {
        let strokes = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})));
        let keyboard =
            json!({"type": "key", "id": "keyboard", "actions": strokes.collect::<Value>()});
        self.session.send("POST", "/actions", json!({"actions": [keyboard]})).is(200);
    }

    /// Clicks the last button or link with that text, once there is one.
    #[track_caller]
    pub fn click(&self, label: &str) {
        let path = format!("(//button|//a)[starts-with(normalize-space(), '{label}')]");
        eventually(label, || {
            let found = self
                .session
                .send("POST", "/elements", json!({"using": "xpath", "value": path}))
                .json();
            let element =
                found["value"].as_array()?.last()?.as_object()?.values().next()?.as_str()?;
            (self.session.send("POST", &format!("/element/{element}/click"), "{}").status == 200)
                .then_some(())
        });
    }

    /// A PNG of the window.
    pub fn screenshot(&self) -> Vec<u8> {
        BASE64_STANDARD
            .decode(self.session.get("/screenshot").is(200).json()["value"].as_str().unwrap())
            .unwrap()
    }
}
