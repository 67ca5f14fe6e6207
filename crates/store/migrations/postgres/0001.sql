-- The tables of ../sqlite/0001.sql, which says what they hold. The collation "C" makes text sort
-- and change case as it does there.

-- How many migrations this database has had.
CREATE TABLE format (version BIGINT NOT NULL);
INSERT INTO format VALUES (0);

CREATE TABLE instances (
    id                  UUID PRIMARY KEY,
    name                TEXT COLLATE "C" UNIQUE,
    revision            BIGINT NOT NULL,
    created_at          BIGINT NOT NULL,
    updated_at          BIGINT NOT NULL,
    phoned_home_at      BIGINT,
    metadata_fetched_at BIGINT,
    userdata_fetched_at BIGINT,
    require_token       BOOLEAN NOT NULL,
    hostname            TEXT COLLATE "C",
    addresses           TEXT NOT NULL,
    macs                TEXT NOT NULL,
    tap_node            TEXT,
    tap_name            TEXT,
    boot_profile        TEXT COLLATE "C",
    boot_once           BOOLEAN NOT NULL,
    boot_spent          BOOLEAN NOT NULL,
    declared_profile    TEXT,
    declared_spent      BOOLEAN NOT NULL,
    metadata            BYTEA,
    userdata            BYTEA,
    vendordata          BYTEA,
    network_config      BYTEA,
    network_data        BYTEA
);

CREATE INDEX instance_labels ON instances (id, revision, name, hostname);
CREATE INDEX instance_profiles ON instances (boot_profile) WHERE boot_profile IS NOT NULL;

CREATE TABLE claims (
    claim       TEXT COLLATE "C" PRIMARY KEY,
    instance_id UUID NOT NULL
);

CREATE TABLE tags (
    tag         TEXT COLLATE "C",
    instance_id UUID,
    PRIMARY KEY (tag, instance_id)
);

CREATE TABLE profiles (
    name     TEXT COLLATE "C" PRIMARY KEY,
    revision BIGINT NOT NULL,
    body     TEXT NOT NULL
);

CREATE TABLE changes (
    revision     BIGINT PRIMARY KEY,
    made_at      BIGINT NOT NULL,
    instance_id  UUID,
    deleted      BOOLEAN NOT NULL,
    parts        BIGINT NOT NULL,
    claims       TEXT NOT NULL,
    gained       TEXT NOT NULL,
    released     TEXT NOT NULL,
    asked_at     BIGINT,
    profile_name TEXT,
    profile_body TEXT
);

CREATE TABLE events (
    -- Drawn under the writers' lock, so events become visible in the order of their numbers.
    number      BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    subject     TEXT COLLATE "C" NOT NULL,
    at          BIGINT NOT NULL,
    step        TEXT NOT NULL,
    refused     BOOLEAN NOT NULL,
    detail      TEXT NOT NULL,
    instance_id UUID,
    mac         TEXT,
    address     TEXT
);

CREATE INDEX event_subjects ON events (subject, number);
CREATE INDEX stranger_events ON events (number) WHERE instance_id IS NULL;

CREATE TABLE secrets (
    name  TEXT PRIMARY KEY,
    value BYTEA NOT NULL
);
