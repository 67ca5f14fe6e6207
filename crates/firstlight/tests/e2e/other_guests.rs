//! Ignition and botocore, and the hop limit as a routed container meets it.

use firstlight_testkit::{Server, sealed, sh};
use serde_json::{Value, json};

use crate::cloud::Cloud;

#[test]
fn ignition_fetches_its_config_on_each_platform() {
    Cloud::run(&[], |cloud| {
        for (platform, require_token) in [("aws", true), ("gcp", false), ("openstack", false)] {
            let config = json!({"ignition": {"version": "3.0.0"}, "passwd": {"users": [{"name": platform}]}});
            cloud.patch(json!({"userdata": config.to_string(), "require_token": require_token}));
            cloud.guest.sh(&format!(
                "timeout 80 /usr/lib/dracut/modules.d/30ignition/ignition --platform {platform} --stage fetch \
                 --root / --config-cache /run/{platform}.json --log-to-stdout"
            ));
            let fetched: Value =
                serde_json::from_str(&cloud.guest.read(&format!("/run/{platform}.json"))).unwrap();
            assert_eq!(fetched["passwd"]["users"][0]["name"], platform);
        }
    });
}

#[test]
fn botocore_finds_credentials_and_region() {
    Cloud::run(&["--require-token"], |cloud| {
        let iam = json!({"role": "backup", "access_key_id": "id", "secret_access_key": "secret", "token": "session"});
        cloud.patch(json!({"metadata": {"iam": iam}}));
        let found = cloud.python(
            "import json, os\nos.environ['AWS_METADATA_SERVICE_TIMEOUT'] = '30'\n\
             import botocore.session, botocore.utils\n\
             session = botocore.session.get_session()\n\
             found = session.get_credentials()\n\
             region = botocore.utils.IMDSRegionProvider(session).provide()\n\
             print(json.dumps([found.method, found.access_key, found.secret_key, found.token, region]))",
        );
        assert_eq!(found, json!(["iam-role", "id", "secret", "session", "osl2"]));
    });
}

#[test]
fn a_hop_limit_keeps_tokens_from_behind_a_router() {
    sealed(|| {
        sh("ip netns add vm; ip netns add container
            ip link add host type veth peer name outer netns vm
            ip -n vm link add inner type veth peer name eth0 netns container
            up() { ip $1 link set $2 up; ip $1 address add 10.0.$3.$4/24 dev $2; ip $1 address add fd0$3::$4/64 dev $2 nodad; }
            up '' host 1 1; up '-n vm' outer 1 2; up '-n vm' inner 2 1; up '-n container' eth0 2 2
            ip route add 10.0.2.0/24 via 10.0.1.2; ip route add fd02::/64 via fd01::2
            ip -n container route add default via 10.0.2.1; ip -n container route add default via fd02::1
            ip netns exec vm tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding <<<1");
        let server = Server::start(&["--listen", "0.0.0.0:80", "--token-hop-limit", "1"]);
        server.apply("instances: [{name: vm, addresses: [10.0.0.0/16, 'fd00::/8']}]");
        for host in ["10.0.1.1", "[fd01::1]"] {
            let status = |namespace: &str, request: &str| {
                sh(&format!(
                    "ip netns exec {namespace} curl --noproxy '*' -gso /dev/null -w '%{{http_code}}' {request} || true"
                ))
            };
            let token = format!(
                "-X PUT -H 'X-aws-ec2-metadata-token-ttl-seconds: 60' http://{host}/latest/api/token"
            );
            assert_eq!(status("vm", &token), "200");
            assert_eq!(status("container", &format!("http://{host}/latest/meta-data/")), "200");
            assert_eq!(status("container", &format!("--max-time 2 {token}")), "000");
        }
    });
}
