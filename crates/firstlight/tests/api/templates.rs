//! Templates in manifests, and a profile's files.

use std::fs;

use firstlight_testkit::{Server, run};
use serde_json::{Value, json};

use crate::fixtures::{netboot, put, with_files, with_manifest};

const WEB: &str = "127.0.1.1";
const MAC: &str = "52:54:00:00:00:01";

#[test]
fn a_bad_template_is_refused_at_apply_with_its_line() {
    let server = Server::start(&[]);
    put(&server, "web-1", json!({"metadata": {"motd": "hi\nruncmd: [reboot]"}}));
    for (expression, problem) in [
        ("{{ hostnme }}", "did you mean `hostname`"),
        ("{{ metadata.rack }}", "no such value"),
        ("{{ metadata.motd }}", "could change the document's structure"),
        ("{{ hostname | upperr }}", "upperr"),
        ("{% if %}", "unexpected"),
    ] {
        let inline = format!(
            "groups:\n- name: all\n  match: {{}}\n  userdata_template: |\n\n    #cloud-config\n    a: {expression}\n"
        );
        let ended = with_manifest(&server, "apply", inline);
        assert_eq!(ended.status, 1);
        assert!(
            ended.stderr.contains("m.yaml:7: groups[0].userdata_template: "),
            "{}",
            ended.stderr
        );
        assert!(
            ended.stderr.contains(problem) && !ended.stderr.contains("reboot"),
            "{}",
            ended.stderr
        );

        let manifest = "groups: [{name: all, match: {}, userdata_template_file: t.j2}]";
        let template = format!("\u{feff}#cloud-config\r\na: {expression}\r\n");
        let files = [("m.yaml", manifest), ("t.j2", &template)];
        let refusal = with_files(&server, "apply -f m.yaml", &files, "").stderr;
        assert!(refusal.contains("t.j2:2: groups[0].userdata_template: "), "{refusal}");
    }
    assert_eq!(server.admin().get("/admin/v1/groups").json(), json!({"groups": []}));
}

#[test]
fn rendering_is_bounded_in_time_and_size() {
    let server = Server::start(&["--max-document-size", "64KiB"]);
    for (template, problem) in [
        (
            "{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}",
            "too many steps",
        ),
        ("{% for a in range(9999) %}0123456789{% endfor %}", "over the limit"),
    ] {
        let reply = server.admin().send(
            "PUT",
            "/admin/v1/instances/a",
            json!({"userdata_template": template}),
        );
        reply.is(400).says(problem);
    }
    server.admin().get("/admin/v1/instances/a").is(404);
}

#[test]
fn a_change_to_an_instance_that_would_break_its_groups_template_is_refused() {
    let server = Server::start(&[]);
    server.apply(json!({
        "groups": [{"name": "g", "userdata_template": "rack {{ metadata.rack }}"}],
        "instances": [{"name": "a", "addresses": [WEB], "groups": ["g"], "metadata": {"rack": 7}}],
    }));
    let patch = json!({"metadata": {"rack": null}});
    let reply = server.admin().send("PATCH", "/admin/v1/instances/a", patch);
    assert_eq!(reply.is(400).says("group g").json()["code"], "render_failed");
    assert_eq!(server.guest(WEB).get("/userdata").text(), "rack 7");
}

#[test]
fn a_profiles_files_are_rendered_for_each_machine_and_fetched_by_ticket() {
    let root = tempfile::tempdir().unwrap();
    fs::write(root.path().join("config.ign"), r#"{"motd": {{ metadata.motd | tojson }}}"#).unwrap();
    fs::write(root.path().join("driver.img"), b"\0\xff{{ name }}").unwrap();
    let server = Server::start(&["--file-root", root.path().to_str().unwrap()]);
    let manifest = r#"
profiles:
  - name: preseeded
    kernel: http://127.0.0.1:9/linux
    cmdline: "url={{ files.preseed }}"
    files:
      preseed: {template_file: preseed.cfg}
      ignition: {url: config.ign}
      driver: {url: driver.img}
instances:
  - name: web-1
    addresses: [127.0.1.1]
    macs: ["52:54:00:00:00:01"]
    metadata: {motd: "a\", \"passwd\": \"b"}
    boot: {profile: preseeded, once: true}
"#;
    let preseed =
        "d-i netcfg/hostname string {{ hostname }}\r\nreport {{ metadata_url }}/report\r\n";
    let ended =
        with_files(&server, "apply -f .", &[("m.yaml", manifest), ("preseed.cfg", preseed)], "");
    assert_eq!((ended.status, ended.stderr.as_str()), (0, ""));

    let ticket = netboot(&server, MAC, WEB);
    let anywhere = server.guest("127.0.9.9");
    assert_eq!(
        anywhere.get(&format!("{ticket}/files/preseed")).is(200).text(),
        format!("d-i netcfg/hostname string web-1\nreport {}{ticket}/report\n", server.url)
    );
    let ignition: Value = anywhere.get(&format!("{ticket}/files/ignition")).json();
    assert_eq!(ignition, json!({"motd": "a\", \"passwd\": \"b"}));
    let redirect = anywhere.get(&format!("{ticket}/files/driver")).is(302);
    let driver = anywhere.get(redirect.header("location").strip_prefix(&server.url).unwrap());
    assert_eq!(driver.is(200).body, b"\0\xff{{ name }}");

    server.guest(WEB).get("/files/preseed").is(401);
    anywhere.get(&format!("{ticket}/files/presed")).is(404);
    let from_odd_host = anywhere.with("host", "a$(reboot)").get(&format!("{ticket}/files/preseed"));
    assert!(!from_odd_host.is(200).text().contains("reboot"));
    assert!(
        run(&mut server.cli(&["export"])).contains("d-i netcfg/hostname string {{ hostname }}")
    );
}
