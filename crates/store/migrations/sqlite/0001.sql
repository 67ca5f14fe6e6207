-- One row holds a whole record, so that a cache miss is one read.
CREATE TABLE instances (
    id                  BLOB NOT NULL UNIQUE,
    name                TEXT UNIQUE,
    revision            INTEGER NOT NULL,
    -- Times are microseconds since 1970.
    created_at          INTEGER NOT NULL,
    updated_at          INTEGER NOT NULL,
    phoned_home_at      INTEGER,
    metadata_fetched_at INTEGER,
    userdata_fetched_at INTEGER,
    require_token       INTEGER NOT NULL,
    -- Copied from the metadata, for searches.
    hostname            TEXT,
    -- Space-separated, in the operator's order.
    addresses           TEXT NOT NULL,
    macs                TEXT NOT NULL,
    tap_node            TEXT,
    tap_name            TEXT,
    boot_profile        TEXT,
    boot_once           INTEGER NOT NULL,
    boot_spent          INTEGER NOT NULL,
    -- The profile that a manifest last named, and whether its `once` was spent.
    declared_profile    TEXT,
    declared_spent      INTEGER NOT NULL,
    metadata            BLOB,
    userdata            BLOB,
    vendordata          BLOB,
    network_config      BLOB,
    network_data        BLOB
) STRICT;

-- Lets start-up and searches pass over every instance without reading its documents.
CREATE INDEX instance_labels ON instances (id, revision, name, hostname);
CREATE INDEX instance_profiles ON instances (boot_profile) WHERE boot_profile IS NOT NULL;

-- Who owns each address, MAC and tap. Their spellings differ, so they share a table.
CREATE TABLE claims (
    claim       TEXT PRIMARY KEY,
    instance_id BLOB NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE tags (
    tag         TEXT NOT NULL,
    instance_id BLOB NOT NULL,
    PRIMARY KEY (tag, instance_id)
) STRICT, WITHOUT ROWID;

CREATE TABLE profiles (
    name     TEXT PRIMARY KEY,
    revision INTEGER NOT NULL,
    -- JSON, as in a manifest.
    body     TEXT NOT NULL
) STRICT;

-- One row for each instance or profile that a write touched, numbered without gaps. It holds all
-- that another replica needs to bring its index up to date.
CREATE TABLE changes (
    revision     INTEGER PRIMARY KEY,
    made_at      INTEGER NOT NULL,
    instance_id  BLOB,
    deleted      INTEGER NOT NULL,
    -- What the write spoke for. Bits: 1 metadata, 2 userdata, 4 claims.
    parts        INTEGER NOT NULL,
    -- Space-separated claims: those that it spoke for, and those that came and went.
    claims       TEXT NOT NULL,
    gained       TEXT NOT NULL,
    released     TEXT NOT NULL,
    -- For an upstream's reply, when it was asked.
    asked_at     INTEGER,
    profile_name TEXT,
    profile_body TEXT
) STRICT;

CREATE TABLE events (
    number      INTEGER PRIMARY KEY AUTOINCREMENT,
    -- The instance's id, or else a MAC, or else an address.
    subject     TEXT NOT NULL,
    at          INTEGER NOT NULL,
    step        TEXT NOT NULL,
    refused     INTEGER NOT NULL,
    detail      TEXT NOT NULL,
    instance_id BLOB,
    mac         TEXT,
    address     TEXT
) STRICT;

CREATE INDEX event_subjects ON events (subject, number);
CREATE INDEX stranger_events ON events (number) WHERE instance_id IS NULL;

CREATE TABLE secrets (
    name  TEXT PRIMARY KEY,
    value BLOB NOT NULL
) STRICT;
