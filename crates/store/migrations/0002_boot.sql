ALTER TABLE instances ADD COLUMN tap_node TEXT;
ALTER TABLE instances ADD COLUMN tap_name TEXT;
ALTER TABLE instances ADD COLUMN boot_profile TEXT;
ALTER TABLE instances ADD COLUMN boot_once INTEGER NOT NULL DEFAULT 0;
ALTER TABLE instances ADD COLUMN boot_spent INTEGER NOT NULL DEFAULT 0;
-- The profile that a manifest last named, and whether its `once` was spent.
ALTER TABLE instances ADD COLUMN declared_profile TEXT;
ALTER TABLE instances ADD COLUMN declared_spent INTEGER NOT NULL DEFAULT 0;

CREATE INDEX instance_profiles ON instances (boot_profile) WHERE boot_profile IS NOT NULL;

CREATE TABLE profiles (
    name     TEXT PRIMARY KEY,
    revision INTEGER NOT NULL,
    -- JSON, as in a manifest.
    body     TEXT NOT NULL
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
