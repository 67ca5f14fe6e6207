-- A commit writes whole pages, so an index with random keys costs a page for each write, while
-- one in order of age shares its last page among all of them. Only one index stays in order of id.

ALTER TABLE instances RENAME TO old_instances;
ALTER TABLE claims RENAME TO old_claims;
ALTER TABLE tags RENAME TO old_tags;
DROP INDEX instance_labels;
DROP INDEX instance_profiles;

-- The same columns, without the index that each UNIQUE brings. Ids stay unique because the one
-- writer reads before it inserts. A trigger to check that would slow a large apply by half.
CREATE TABLE instances (
    id                  BLOB NOT NULL,
    name                TEXT,
    revision            INTEGER NOT NULL,
    created_at          INTEGER NOT NULL,
    updated_at          INTEGER NOT NULL,
    phoned_home_at      INTEGER,
    metadata_fetched_at INTEGER,
    userdata_fetched_at INTEGER,
    require_token       INTEGER NOT NULL,
    hostname            TEXT,
    addresses           TEXT NOT NULL,
    macs                TEXT NOT NULL,
    tap_node            TEXT,
    tap_name            TEXT,
    boot_profile        TEXT,
    boot_once           INTEGER NOT NULL,
    boot_spent          INTEGER NOT NULL,
    declared_profile    TEXT,
    declared_spent      INTEGER NOT NULL,
    metadata            BLOB,
    userdata            BLOB,
    vendordata          BLOB,
    network_config      BLOB,
    network_data        BLOB
) STRICT;

-- Read only at start-up. From then on, the one process that writes has every owner in memory.
CREATE TABLE claims (
    -- The owner's, here and in `tags`.
    created_at  INTEGER NOT NULL,
    claim       TEXT NOT NULL,
    instance_id BLOB NOT NULL,
    PRIMARY KEY (created_at, claim)
) STRICT, WITHOUT ROWID;

CREATE TABLE tags (
    tag         TEXT NOT NULL,
    created_at  INTEGER NOT NULL,
    instance_id BLOB NOT NULL,
    PRIMARY KEY (tag, created_at, instance_id)
) STRICT, WITHOUT ROWID;

INSERT INTO instances SELECT * FROM old_instances;
INSERT INTO claims SELECT created_at, claim, id FROM old_claims JOIN old_instances ON id = instance_id;
INSERT INTO tags SELECT tag, created_at, id FROM old_tags JOIN old_instances ON id = instance_id;
DROP TABLE old_instances;
DROP TABLE old_claims;
DROP TABLE old_tags;

-- Finds a record by id, and lets start-up and searches pass over all without reading documents.
CREATE INDEX instance_labels ON instances (id, revision, created_at, name, hostname);
CREATE UNIQUE INDEX instance_names ON instances (name) WHERE name IS NOT NULL;
CREATE INDEX instance_profiles ON instances (boot_profile) WHERE boot_profile IS NOT NULL;
