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
    metadata            BLOB,
    userdata            BLOB,
    vendordata          BLOB,
    network_config      BLOB,
    network_data        BLOB
) STRICT;

-- Lets start-up and searches pass over every instance without reading its documents.
CREATE INDEX instance_labels ON instances (id, revision, name, hostname);

-- Who owns each address and MAC. Their spellings differ, so they share a table.
CREATE TABLE claims (
    claim       TEXT PRIMARY KEY,
    instance_id BLOB NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE tags (
    tag         TEXT NOT NULL,
    instance_id BLOB NOT NULL,
    PRIMARY KEY (tag, instance_id)
) STRICT, WITHOUT ROWID;

-- One row for each record that a write touched, numbered without gaps. It holds enough for
-- another process to bring its index up to date: reread the subject, and the owner of each claim.
CREATE TABLE changes (
    revision     INTEGER PRIMARY KEY,
    subject_kind TEXT NOT NULL,
    subject_id   BLOB NOT NULL,
    -- Bits: 1 metadata, 2 userdata, 4 addresses and MACs.
    parts        INTEGER NOT NULL,
    -- Space-separated: what the subject claimed before or after, if that part was written.
    claims       TEXT NOT NULL,
    -- For an upstream's reply, when it was asked.
    asked_at     INTEGER
) STRICT;

CREATE TABLE secrets (
    name  TEXT PRIMARY KEY,
    value BLOB NOT NULL
) STRICT;
