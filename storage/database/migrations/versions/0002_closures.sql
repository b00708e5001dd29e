-- `road` and `direction` are spelt as the detectors' are. A closure runs downstream from `position_km` to
-- `end_position_km`. `lanes_closed` is null if the number is not known. A forecast may know the closure from
-- `known_from`, and its end from `end_known_from`.
CREATE TABLE internal.closures (
    closure_id text PRIMARY KEY,
    starts_at timestamptz NOT NULL,
    ends_at timestamptz,
    road text NOT NULL,
    direction text NOT NULL,
    position_km double precision NOT NULL,
    end_position_km double precision,
    lanes_closed smallint,
    all_lanes boolean NOT NULL DEFAULT false,
    announced_at timestamptz,
    known_from timestamptz NOT NULL,
    end_known_from timestamptz,
    description text,
    event_ids text[],
    feed text,
    published_at timestamptz
);
CREATE INDEX ON internal.closures (ends_at);

-- One event of a source has a row for each direction and period, and `event_ids` has the ids of all its versions.
-- `feed` last listed the event, in a file that its source published at `published_at`.
ALTER TABLE internal.incidents ADD event_ids text[], ADD feed text, ADD published_at timestamptz;
CREATE INDEX ON internal.closures USING gin (event_ids);
CREATE INDEX ON internal.incidents USING gin (event_ids);
CREATE INDEX ON internal.closures (feed) WHERE feed IS NOT NULL;
CREATE INDEX ON internal.incidents (feed) WHERE feed IS NOT NULL;

CREATE VIEW closures AS
SELECT closure_id, starts_at, ends_at, road, direction, position_km,
       CASE WHEN all_lanes THEN 'all' ELSE lanes_closed::text END AS lanes_closed, announced_at, description,
       end_position_km
FROM internal.closures;

COMMENT ON VIEW closures IS 'The lane closures that were loaded, and that lie on the network.';
COMMENT ON COLUMN closures.closure_id IS 'The source''s identifier, or one made from the time and place.';
COMMENT ON COLUMN closures.starts_at IS 'When the lanes close.';
COMMENT ON COLUMN closures.ends_at IS 'When they open again. Null if that is not known.';
COMMENT ON COLUMN closures.road IS 'The road, as in the view detectors.';
COMMENT ON COLUMN closures.direction IS 'The direction of travel, as in the view detectors.';
COMMENT ON COLUMN closures.position_km IS 'Where traffic meets the closure.';
COMMENT ON COLUMN closures.lanes_closed IS 'A number, or all. Null if the source does not say.';
COMMENT ON COLUMN closures.announced_at IS 'When the closure was made known, if the source says.';
COMMENT ON COLUMN closures.description IS 'The source''s own words.';
COMMENT ON COLUMN closures.end_position_km IS 'Where the closure ends, if the source says.';
