-- Groups, templates and install attempts. Only columns and tables are added, so that on PostgreSQL
-- the previous release can read on.

-- The revision of the last write that changed more than `status`. Null if that is `revision`.
ALTER TABLE instances ADD COLUMN etag INTEGER;
-- JSON: what has happened to the machine. `boot_spent` and `declared_*` are kept as views of it.
ALTER TABLE instances ADD COLUMN status TEXT;
-- JSON: the keys that have no column, such as `groups`.
ALTER TABLE instances ADD COLUMN additions TEXT;

-- JSON: the keys that the previous release would refuse in `body`, such as `files`.
ALTER TABLE profiles ADD COLUMN additions TEXT;

-- Every kind of resource but profiles.
CREATE TABLE objects (
    kind     TEXT NOT NULL,
    name     TEXT NOT NULL,
    revision INTEGER NOT NULL,
    -- JSON, as in a manifest.
    body     TEXT NOT NULL,
    PRIMARY KEY (kind, name)
) STRICT;

-- A profile's `additions`, or an object's `body`. An object is logged as the deletion of the
-- profile KIND/NAME, which cannot exist, since the previous release stops at any other row.
ALTER TABLE changes ADD COLUMN object_body TEXT;

-- MACs that an installed machine had, until it was deleted or they were taken from it.
CREATE TABLE retired_macs (
    mac        TEXT PRIMARY KEY,
    -- The instance's name, or else its id.
    instance   TEXT NOT NULL,
    retired_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE INDEX retired_mac_ages ON retired_macs (retired_at);

-- What installers have logged, a batch of lines to a row.
CREATE TABLE logs (
    number      INTEGER PRIMARY KEY AUTOINCREMENT,
    instance_id BLOB NOT NULL,
    attempt     INTEGER NOT NULL,
    at          INTEGER NOT NULL,
    lines       TEXT NOT NULL
) STRICT;

CREATE INDEX log_instances ON logs (instance_id, number);
