-- The columns and tables of ../sqlite/0003.sql, which says what they hold.

ALTER TABLE instances ADD COLUMN etag BIGINT, ADD COLUMN status TEXT, ADD COLUMN additions TEXT;
ALTER TABLE profiles ADD COLUMN additions TEXT;
ALTER TABLE changes ADD COLUMN object_body TEXT;

CREATE TABLE objects (
    kind     TEXT COLLATE "C",
    name     TEXT COLLATE "C",
    revision BIGINT NOT NULL,
    body     TEXT NOT NULL,
    PRIMARY KEY (kind, name)
);

CREATE TABLE retired_macs (
    mac        TEXT COLLATE "C" PRIMARY KEY,
    instance   TEXT NOT NULL,
    retired_at BIGINT NOT NULL
);

CREATE INDEX retired_mac_ages ON retired_macs (retired_at);

CREATE TABLE logs (
    number      BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    instance_id UUID NOT NULL,
    attempt     BIGINT NOT NULL,
    at          BIGINT NOT NULL,
    lines       TEXT NOT NULL
);

CREATE INDEX log_instances ON logs (instance_id, number);
