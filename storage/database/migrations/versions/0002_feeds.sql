-- `state` is what the feed remembers across a restart, as jobs.feeds.context lays it out. It holds no secret.
-- A feed that is no longer configured is kept as inactive, so that it resumes if it comes back.
CREATE TABLE internal.feeds (
    name text PRIMARY KEY,
    active boolean NOT NULL,
    last_success_at timestamptz,
    data_until timestamptz,
    error text,
    history_days_left integer NOT NULL,
    stale_min double precision,
    state text NOT NULL
);

CREATE TABLE internal.credits (credit text PRIMARY KEY);

CREATE VIEW feeds AS
SELECT name, last_success_at, data_until, error, history_days_left FROM internal.feeds WHERE active;

COMMENT ON VIEW feeds IS 'One row for each live feed.';
COMMENT ON COLUMN feeds.name IS 'The name in roadcast.toml, or the agency that `roadcast follow` was given.';
COMMENT ON COLUMN feeds.last_success_at IS 'When the feed last answered with a usable file, or with no change.';
COMMENT ON COLUMN feeds.data_until IS 'The end of the newest interval of readings that the feed has brought.';
COMMENT ON COLUMN feeds.error IS 'What is wrong with the feed now. Null while it works.';
COMMENT ON COLUMN feeds.history_days_left IS 'How many days the back-fill has yet to fetch.';
