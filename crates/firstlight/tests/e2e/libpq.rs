//! Connection strings and certificates. Each case is put to `psql` too, which must agree.

use std::{fs, net::TcpListener, process::Command};

use firstlight_testkit::{Postgres, Process, firstlight, sh};

const OPENS: Option<&str> = None;

/// `refusal` is part of our message, if the database is not to open. The home directory is the
/// server's data directory, which `psql`'s user can read.
#[track_caller]
fn check(postgres: &Postgres, conninfo: &str, variables: &[(&str, &str)], refusal: Option<&str>) {
    let outcome = |command: &mut Command| {
        command.env_clear().env("HOME", postgres.data_dir()).envs(variables.iter().copied());
        let mut process = Process::start(command.current_dir(postgres.data_dir()));
        (process.wait().success(), process.output())
    };
    let (opens, said) = outcome(postgres.client("psql", "").args(["-Xwc", "SELECT", conninfo]));
    assert_eq!(opens, refusal.is_none(), "psql, on {conninfo}: {said}");
    let (opens, said) = outcome(firstlight().args(["migrate", "up", "--database", conninfo]));
    assert_eq!(opens, refusal.is_none(), "{conninfo}: {said}");
    assert!(said.contains(refusal.unwrap_or("is up to date")), "{conninfo}: {said}");
    assert!(!said.contains(&postgres.password), "{said}");
}

/// Runs a script in the data directory, and gives what it makes to the server's user.
fn prepare(postgres: &Postgres, script: &str) {
    let data = postgres.data_dir();
    sh(&format!("cd '{}'; umask 077\n{script}\nchown -R --reference . .", data.display()));
}

#[test]
fn parameters_variables_and_files_mean_what_they_do_to_psql() {
    let mut postgres = Postgres::start();
    let password = "hunter2/@: x";
    postgres.sql("postgres", &format!("CREATE ROLE \"fl@srv\" LOGIN PASSWORD '{password}'"));
    postgres.sql("postgres", "CREATE DATABASE fl OWNER \"fl@srv\"");
    postgres.password = "hunter2".into();
    let address = postgres.address;
    let ip = address.ip().to_string();
    let port = address.port().to_string();
    let sockets = postgres.data_dir().parent().unwrap().display().to_string();
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let silent = silent.local_addr().unwrap();
    prepare(
        &postgres,
        &format!(
            r"printf '%s\n' '*:1:*:*:wrong' '{ip}:{port}:fl:fl@srv:hunter2/@\: x' >passwords
              cp passwords shared; chmod 644 shared
              printf '%s\n' [db] host={ip} port={port} dbname=fl user=fl@srv >.pg_service.conf"
        ),
    );

    let encoded = "hunter2%2F%40%3A%20x";
    let bare = format!("postgres://fl%40srv@{address}/fl");
    let url = format!("postgres://fl%40srv:{encoded}@{address}/fl");
    for (conninfo, refusal) in [
        (format!("postgres://{address}/fl?user=fl@srv&password={encoded}"), OPENS),
        (format!("postgres://{address}/fl?user=fl@srv&password=hunter2"), Some("authentication")),
        (format!("host={ip} port = {port} dbname=fl user=fl@srv password='{password}'"), OPENS),
        (format!("host={ip} password=hunter2 hunter2=x"), Some("unknown to libpq")),
        (format!("hostaddr={ip} port={port} dbname=fl user=fl@srv passfile=passwords"), OPENS),
        (format!("host={sockets} port={port} dbname=fl user=fl@srv sslmode=require"), OPENS),
        ("service=db passfile=passwords".into(), OPENS),
        ("service=other".into(), Some("pg_service.conf")),
        (bare.clone(), Some("password missing")),
        (format!("{bare}?passfile=shared"), Some("mode 0600")),
        (format!("{url}?target_session_attrs=primary&gssencmode=disable"), OPENS),
        (format!("{url}?keepalives_count=3&keepalives_idle=600&tcp_user_timeout=9000"), OPENS),
        (format!("{url}?client_encoding=utf8&sslcompression=0&krbsrvname=p&sslsni=0"), OPENS),
        (format!("{url}?options=-c%20work_mem%3D8MB&fallback_application_name=a"), OPENS),
        (format!("{url}?gssencmode=require"), Some("gssencmode")),
        (format!("{url}?ssl=true"), Some("does not support TLS")),
        (format!("{}?port={port}", url.replace(&port, "1")), OPENS),
        (url.replace(&format!("@{ip}"), &format!("@{ip}:1,{ip}")), OPENS),
        (url.replace(&format!("@{ip}"), &format!("@{silent},{ip}")) + "?connect_timeout=5", OPENS),
        (url.replace(&address.to_string(), &silent.to_string()) + "?connect_timeout=2", Some("2s")),
    ] {
        check(&postgres, &conninfo, &[], refusal);
    }

    let all = [
        ("PGHOST", ip.as_str()),
        ("PGPORT", &port),
        ("PGDATABASE", "fl"),
        ("PGUSER", "fl@srv"),
        ("PGPASSWORD", password),
    ];
    check(&postgres, "postgres://", &all, OPENS);
    check(&postgres, &url, &[("PGPASSWORD", "wrong"), ("PGPORT", "1")], OPENS);
    check(&postgres, &url, &[("PGSSLMODE", "require")], Some("does not support TLS"));
    check(&postgres, "postgres://", &[("PGSERVICE", "db"), ("PGPASSFILE", "passwords")], OPENS);
    prepare(&postgres, "cp passwords .pgpass");
    check(&postgres, &bare, &[], OPENS);
}

/// Certificates made as section 19.9.5 of PostgreSQL's manual makes them, and some bad ones.
const CERTIFICATES: &str = r#"
    request() { openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
                -keyout $1.key -subj "/CN=$2" "${@:3}"; }
    issue() { request $1 $2 | openssl x509 -req -CA $3.crt -CAkey $3.key -CAcreateserial \
              -out $1.crt "${@:4}"; }
    with() { echo "$@" | tr ' ' '\n' >extensions; echo -extfile extensions; }
    chain() { cat $2.crt >>$1.crt; }
    openssl req -new -x509 -nodes -keyout root.key -out root.crt -subj /CN=root
    request impostor root -x509 -out impostor.crt
    request self db.example -x509 -out self.crt
    issue plain db.example root
    issue firstlight firstlight root
    issue forged db.example impostor
    issue expired db.example root -days -1
    issue marked db.example root $(with basicConstraints=critical,CA:TRUE)
    issue wild '*.example' root $(with basicConstraints=CA:FALSE)
    issue renamed db.example root $(with subjectAltName=DNS:other.example)
    issue client db.example root $(with extendedKeyUsage=clientAuth)
    issue middle middle root $(with basicConstraints=critical,CA:TRUE,pathlen:0)
    issue deep db.example middle; chain deep middle
    issue low low middle $(with basicConstraints=critical,CA:TRUE); chain low middle
    issue too-deep db.example low; chain too-deep low
    issue by-leaf db.example firstlight; chain by-leaf firstlight
    issue narrow narrow root $(with basicConstraints=CA:TRUE 'nameConstraints=permitted;DNS:org')
    issue outside db.example narrow; chain outside narrow
    printf '%s\n' '[ca]' default_ca=own '[own]' database=index default_md=sha256 >ca.cnf
    authority() { openssl ca -config ca.cnf -cert root.crt -keyfile root.key "$@"; }
    touch index
    authority -gencrl -crldays 1 -out empty.crl
    authority -revoke plain.crt
    authority -gencrl -crldays 1 -out revoked.crl
    mkdir lists; cp revoked.crl lists; openssl rehash lists
    echo 'ssl = on' >>postgresql.conf
    echo "ssl_ca_file = 'root.crt'" >>postgresql.conf
"#;

/// Starts the server again, with that certificate.
fn present(postgres: &mut Postgres, name: &str) {
    postgres.crash();
    prepare(postgres, &format!("cp {name}.crt server.crt; cp {name}.key server.key"));
    postgres.recover();
}

#[test]
fn certificates_are_judged_as_psql_judges_them() {
    let mut postgres = Postgres::start();
    let database = postgres.create_database();
    prepare(&postgres, CERTIFICATES);
    let address = postgres.address;
    let base = format!(
        "host=db.example hostaddr={} port={} user=firstlight dbname={database} password={}",
        address.ip(),
        address.port(),
        postgres.password
    );
    let full = format!("{base} sslmode=verify-full sslrootcert=root.crt");
    for (name, refusal) in [
        ("marked", OPENS),
        ("wild", OPENS),
        ("deep", OPENS),
        ("self", Some("UnknownIssuer")),
        ("forged", Some("UnknownIssuer")),
        ("by-leaf", Some("UnknownIssuer")),
        ("too-deep", Some("UnknownIssuer")),
        ("outside", Some("UnhandledCriticalExtension")),
        ("expired", Some("Expired")),
        ("client", Some("InvalidPurpose")),
        ("renamed", Some("not valid for name")),
    ] {
        present(&mut postgres, name);
        check(&postgres, &full, &[], refusal);
        check(&postgres, &format!("{base} sslmode=require"), &[], OPENS);
    }
    present(&mut postgres, "self");
    check(&postgres, &format!("{full} sslrootcert=self.crt"), &[], OPENS);

    present(&mut postgres, "plain");
    for (more, refusal) in [
        ("", OPENS),
        ("ssl_max_protocol_version=TLSv1.2", OPENS),
        ("ssl_min_protocol_version=TLSv1.3", OPENS),
        ("host=other.example", Some("not valid for name")),
        ("host=other.example sslmode=verify-ca", OPENS),
        ("sslrootcert=impostor.crt sslmode=require", Some("UnknownIssuer")),
        ("sslrootcert=impostor.crt sslmode=prefer", OPENS),
        ("sslcrl=empty.crl", OPENS),
        ("sslcrl=revoked.crl", Some("Revoked")),
        ("sslcrldir=lists", Some("Revoked")),
    ] {
        check(&postgres, &format!("{full} {more}"), &[], refusal);
    }

    let rules = postgres.data_dir().join("pg_hba.conf");
    fs::write(&rules, "hostnossl all all all scram-sha-256").unwrap();
    present(&mut postgres, "plain");
    check(&postgres, &base, &[], OPENS);
    check(&postgres, &full, &[], Some("pg_hba.conf"));

    fs::write(&rules, "hostssl all all all cert").unwrap();
    present(&mut postgres, "plain");
    check(&postgres, &format!("{full} sslcert=firstlight.crt sslkey=firstlight.key"), &[], OPENS);
    check(
        &postgres,
        &format!("{full} sslcert=firstlight.crt sslkey=self.key"),
        &[],
        Some("key of"),
    );
    prepare(
        &postgres,
        "mkdir .postgresql; cp root.crt .postgresql; cp firstlight.crt .postgresql/postgresql.crt
         openssl pkey -in firstlight.key -outform DER -out .postgresql/postgresql.key",
    );
    check(&postgres, &format!("{base} sslmode=verify-full"), &[], OPENS);
}
