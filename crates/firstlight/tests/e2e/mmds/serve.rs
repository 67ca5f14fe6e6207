//! Instances that `firstlight serve` answers on their taps.

use firstlight_testkit::{Guest, Netns, Process, Server, eventually, run, sealed, sh};
use serde_json::{Value, json};

use super::{ADDRESS, container_in, filters};

const HOSTNAME: &str = "/latest/meta-data/hostname";
const GET_TOKEN: &str = "-X PUT -H 'X-aws-ec2-metadata-token-ttl-seconds: 600'";
const GOOGLE: &str = "-H 'Metadata-Flavor: Google'";

fn instance(name: &str, tap: &str) -> Value {
    json!({"name": name, "tap": {"node": "hv1", "name": tap}, "metadata": {"hostname": name}})
}

fn with(mut instance: Value, key: &str, value: Value) -> Value {
    instance[key] = value;
    instance
}

fn serve(flags: &[&str], instances: &[Value]) -> Server {
    let server = Server::start(&[&["--node", "HV1"], flags].concat());
    server.apply(json!({"instances": instances}));
    server
}

fn wait_for_filters(device: &str, count: usize) {
    eventually("the filter", || (filters(device) == count).then_some(()));
}

fn start_watch(server: &Server, guest: &Netns) -> Process {
    let curl = Netns::curl_line("/computeMetadata/v1/instance/hostname?wait_for_change=true");
    let watcher = Process::start(&mut guest.command(&format!("exec {curl} {GOOGLE}")));
    let metrics = || server.admin().get("/metrics").text();
    eventually("the watch", || metrics().contains("\nfirstlight_watchers 1\n").then_some(()));
    watcher
}

#[test]
fn each_clone_gets_its_own_record_in_every_dialect() {
    sealed(|| {
        let names = ["a", "b"];
        let guests = names.map(|name| Netns::new(&format!("tap-{name}")));
        let instances = names.map(|name| instance(name, &format!("tap-{name}")));
        let server = serve(&[], &instances);
        for (guest, name) in guests.iter().zip(names) {
            assert_eq!(guest.curl(HOSTNAME, "").is(200).text(), name);
            assert_eq!(guest.curl("/metadata", "").json()["hostname"], name);
            assert_eq!(guest.curl("/openstack/latest/meta_data.json", "").json()["hostname"], name);
            assert_eq!(guest.curl("/computeMetadata/v1/instance/hostname", GOOGLE).text(), name);
            guest.curl("/nocloud/meta-data", "").says(&format!("local-hostname: '{name}'"));
            guest.curl("/phone-home", "-d instance_id=x").is(200);
        }
        let token = guests[0].curl("/latest/api/token", GET_TOKEN).is(200).text();
        let token = format!("-H 'X-aws-ec2-metadata-token: {token}'");
        guests[0].curl(HOSTNAME, &token).is(200);
        guests[1].curl(HOSTNAME, &token).is(401);
        server.admin().get("/metrics").says("\nfirstlight_tap_connections_created_total 15\n");
    });
}

#[test]
fn an_address_that_a_guest_claims_gains_it_nothing() {
    sealed(|| {
        let guest = Netns::new("tap0");
        let victim = json!({"name": "victim", "addresses": ["192.0.2.0/24"], "metadata": {}});
        let server = serve(&["--trusted-proxies", "192.0.2.2"], &[instance("web", "tap0"), victim]);
        let forwarded = "-H 'X-Forwarded-For: 192.0.2.7'";
        assert_eq!(guest.curl(HOSTNAME, forwarded).text(), "web");
        guest.curl("/latest/api/token", &format!("{GET_TOKEN} {forwarded}")).is(403);
        let admin = format!("-H 'Authorization: Bearer {}'", server.token());
        for path in ["/admin/v1/instances", "/metrics", "/healthz", "/_/ipxe"] {
            guest.curl(path, &admin).is(404);
        }
    });
}

#[test]
fn only_listed_macs_are_answered_and_a_refusal_says_why() {
    sealed(|| {
        let guest = Netns::new("tap0");
        let listing = |macs| with(instance("web", "tap0"), "macs", macs);
        let server = serve(&[], &[listing(json!(["52:54:00:00:00:77"]))]);
        wait_for_filters("tap0", 1);
        guest.hears_nothing_from(ADDRESS);
        let reason = format!("{} asked on tap0@hv1, and is not among", Netns::MAC);
        server.process.wait_for(&reason);

        server.apply(json!({"instances": [listing(json!(["52:54:00:00:00:77", Netns::MAC]))]}));
        assert_eq!(guest.curl(HOSTNAME, "").text(), "web");
    });
}

#[test]
fn a_tap_follows_its_record() {
    sealed(|| {
        let guest = Netns::new("tap0");
        let mut server = serve(&[], &[instance("first", "tap0")]);
        let mut watcher = start_watch(&server, &guest);
        let renamed = with(instance("first", "tap0"), "metadata", json!({"hostname": "renamed"}));
        server.apply(json!({"instances": [renamed]}));
        watcher.wait();
        assert_eq!(watcher.output().lines().last(), Some("renamed"));

        let mut watcher = start_watch(&server, &guest);
        server.apply(json!({"instances": [instance("second", "tap0")]}));
        watcher.wait();
        assert!(!watcher.output().contains("200 OK"), "{}", watcher.output());
        let curl = format!("{} || true", Netns::curl_line(HOSTNAME));
        eventually("the new owner", || {
            let reply = guest.sh(&curl);
            assert!(!reply.ends_with("renamed"));
            reply.ends_with("second").then_some(())
        });

        let watcher = start_watch(&server, &guest);
        assert!(server.process.terminate().success());
        watcher.wait_for("the server is stopping");
        assert_eq!(filters("tap0"), 1);
        server.restart();
        assert_eq!(guest.curl(HOSTNAME, "").text(), "second");

        let moved = with(instance("second", "tap0"), "tap", json!({"node": "hv2", "name": "tap0"}));
        server.apply(json!({"instances": [moved]}));
        wait_for_filters("tap0", 0);
        guest.hears_nothing_from(ADDRESS);
    });
}

#[test]
fn the_hop_limits_can_keep_tokens_alone_from_containers() {
    sealed(|| {
        let guest = Netns::new("tap0");
        let container = container_in(&guest);
        let strict = serve(&[], &[instance("web", "tap0")]);
        guest.curl(HOSTNAME, "").is(200);
        container.hears_nothing_from(ADDRESS);
        drop(strict);

        let flags = ["--tap-hop-limit", "2", "--token-hop-limit", "1"];
        let _server = serve(&flags, &[instance("web", "tap0")]);
        assert_eq!(container.curl(HOSTNAME, "").text(), "web");
        guest.curl("/latest/api/token", GET_TOKEN).is(200);
        let curl = Netns::curl_line("/latest/api/token");
        assert_eq!(container.sh(&format!("{curl} {GET_TOKEN} -m 1 || echo $?")), "28\n");
    });
}

#[test]
fn cloud_init_configures_itself_through_the_tap() {
    let image = Guest::image();
    sealed(|| {
        sh("hostname HV1");
        let (server, link, guest) = (Server::start(&[]), Netns::new("tap0"), Guest::new(&image));
        let key = guest.sh("ssh-keygen -q -t ed25519 -N '' -f /key; cat /key.pub");
        let web = with(instance("web", "tap0"), "metadata", json!({"ssh_keys": [key.trim()]}));
        let userdata = "#cloud-config\nwrite_files: [{path: /greeting, content: hello}]\n";
        server.apply(json!({"instances": [with(web, "userdata", json!(userdata))]}));
        link.curl("/metadata", "").is(200);

        // As `ds=Ec2` on the kernel's command line would. The URL is cloud-init's default.
        let settings = "datasource_list: [Ec2]\ndatasource: {Ec2: {strict_id: false}}\n\
                        network: {config: disabled}\nssh_genkeytypes: [ed25519]\n\
                        cloud_init_modules: [write-files, set_hostname, users-groups, ssh]\n";
        guest.write("/etc/cloud/cloud.cfg.d/99-test.cfg", settings);
        run(&mut link.enter(&guest.command("cloud-init init")));
        assert_eq!(guest.read("/greeting"), "hello");
        assert_eq!(guest.read("/etc/hostname"), "web\n");
        assert!(guest.read("/home/debian/.ssh/authorized_keys").contains(key.trim()));
    });
}
