CREATE TABLE internal.store (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    store_id uuid NOT NULL DEFAULT gen_random_uuid(),
    timezone text NOT NULL,
    country text,
    network_version bigint NOT NULL DEFAULT 0,
    demand_interval_min smallint
);

-- Versions are random and not counted, so that one never comes back after a restore from backup.
CREATE FUNCTION internal.new_version() RETURNS bigint LANGUAGE sql VOLATILE
    AS $$ SELECT 1 + floor(random() * 2 ^ 48)::bigint $$;

-- A cursor takes exactly one statement, so a query cannot end its own read-only transaction.
CREATE FUNCTION internal.open_query(query text) RETURNS refcursor LANGUAGE plpgsql AS $$
DECLARE result refcursor := 'result';
BEGIN
    OPEN result NO SCROLL FOR EXECUTE query;
    RETURN result;
END $$;

-- The network

CREATE TABLE internal.detectors (
    detector_key integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    detector_id text NOT NULL UNIQUE,
    kind text NOT NULL CHECK (kind IN ('loop', 'probe', 'gate')),
    road text NOT NULL,
    direction text NOT NULL,
    position_km double precision NOT NULL,
    ascending boolean NOT NULL,
    length_km double precision,
    lanes integer,
    latitude double precision,
    longitude double precision,
    name text,
    local_section text,
    global_section text NOT NULL,
    region text NOT NULL,
    -- The local section as planned from positions alone, before speeds moved any cut.
    planned_section text,
    section_is_named boolean NOT NULL,
    stretch_km double precision,
    step_min smallint,
    retired boolean NOT NULL DEFAULT false
);

CREATE TABLE internal.junctions (
    junction text NOT NULL,
    road text NOT NULL,
    position_km double precision NOT NULL
);

CREATE TABLE internal.routes (
    route_key integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    route_id text NOT NULL UNIQUE,
    from_detector text NOT NULL,
    to_detector text NOT NULL,
    name text,
    length_km double precision NOT NULL,
    given boolean NOT NULL,
    retired boolean NOT NULL DEFAULT false
);

CREATE TABLE internal.cuts (
    section_id text PRIMARY KEY,
    known_from date NOT NULL,
    version bigint NOT NULL
);

-- What the Zarr store holds

CREATE TABLE internal.groups (
    section_id text PRIMARY KEY,
    path text NOT NULL UNIQUE,
    first_chunk integer NOT NULL,
    stop_chunk integer NOT NULL,
    detector_ids text[] NOT NULL,
    variables text[] NOT NULL
);

-- Groups that are replaced or half built. Nothing that is not listed here is ever deleted.
CREATE TABLE internal.unused_groups (path text PRIMARY KEY);

-- The version changes whenever anything known about the section on that local date does.
CREATE TABLE internal.stored_days (
    section_id text NOT NULL,
    date date NOT NULL,
    version bigint,
    data_until timestamptz,
    being_written boolean NOT NULL DEFAULT false,
    PRIMARY KEY (section_id, date)
);
CREATE INDEX ON internal.stored_days (section_id) WHERE being_written;
CREATE INDEX ON internal.stored_days (data_until);

-- The readings of under five minutes in slots that a later file may add to.
CREATE TABLE internal.parts (slot integer PRIMARY KEY, touched_at timestamptz NOT NULL, parquet bytea NOT NULL);

-- Conditions

CREATE TABLE internal.holidays (
    date date NOT NULL,
    given boolean NOT NULL,
    name text,
    PRIMARY KEY (date, given)
);

CREATE TABLE internal.weather (
    date date NOT NULL,
    road text NOT NULL,
    starts_at timestamptz NOT NULL,
    daily boolean NOT NULL,
    ends_at timestamptz NOT NULL,
    weather text,
    precipitation_mm real,
    snow_mm real,
    PRIMARY KEY (date, road, starts_at, daily)
);

CREATE TABLE internal.incidents (
    incident_id text PRIMARY KEY,
    starts_at timestamptz NOT NULL,
    duration_min real,
    road text NOT NULL,
    direction text NOT NULL,
    position_km double precision NOT NULL,
    description text
);
CREATE INDEX ON internal.incidents (starts_at);

-- What `daily` derives. Each row keeps the version of what it was derived from.

CREATE TABLE date_list (
    section_id text NOT NULL,
    date date NOT NULL,
    day_type text NOT NULL CHECK (day_type IN ('mon_thu', 'friday', 'saturday', 'sunday', 'holiday')),
    weather text CHECK (weather IN ('dry', 'rain', 'snow')),
    health double precision NOT NULL,
    usable boolean NOT NULL,
    PRIMARY KEY (section_id, date)
);

-- `version` also stands for the row of the date list. `spans` are the readings that are masked, as
-- sections.health.faults lays them out.
CREATE TABLE internal.detector_health (
    date date NOT NULL,
    section_id text NOT NULL,
    version bigint NOT NULL,
    detector_keys integer[] NOT NULL,
    health real[] NOT NULL,
    faults smallint[] NOT NULL,
    spans bytea,
    PRIMARY KEY (date, section_id),
    FOREIGN KEY (section_id, date) REFERENCES date_list ON DELETE CASCADE
);

-- Little-endian doubles: (hour, local section).
CREATE TABLE internal.best_distances (
    section_id text NOT NULL,
    date date NOT NULL,
    version bigint NOT NULL,
    distances bytea NOT NULL,
    PRIMARY KEY (section_id, date)
);

-- What a method learned from the dates up to `last_date`: the stretch of its ranges, for each step
-- below and then above; and, if it is trained, the key of its model in the store.
CREATE TABLE internal.models (
    model_id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    method text NOT NULL,
    last_date date NOT NULL,
    trained_at timestamptz NOT NULL DEFAULT now(),
    version bigint NOT NULL,
    accepted boolean NOT NULL,
    mae_kmh double precision,
    rival_mae_kmh double precision,
    model_key text,
    speed_stretch real[],
    travel_stretch real[]
);

-- Forecasts

CREATE TABLE internal.cycles (
    issued_at timestamptz PRIMARY KEY,
    method text NOT NULL,
    status text NOT NULL CHECK (status IN ('complete', 'partial', 'failed')),
    started_at timestamptz NOT NULL,
    finished_at timestamptz NOT NULL,
    sections_done integer NOT NULL,
    sections_failed integer NOT NULL,
    notes text[] NOT NULL,
    model_id integer,
    data_until timestamptz,
    stale boolean NOT NULL
);

CREATE TABLE internal.cycle_sections (
    issued_at timestamptz NOT NULL,
    section_id text NOT NULL,
    region text NOT NULL,
    method text,
    error text,
    notes text[] NOT NULL,
    data_until timestamptz,
    stale boolean NOT NULL,
    worker text,
    seconds real,
    region_workers integer NOT NULL,
    PRIMARY KEY (issued_at, section_id)
) PARTITION BY RANGE (issued_at);

CREATE TABLE internal.matches (
    issued_at timestamptz NOT NULL,
    section_id text NOT NULL,
    dates date[] NOT NULL,
    distances double precision[] NOT NULL,
    weights double precision[] NOT NULL,
    PRIMARY KEY (issued_at, section_id)
) PARTITION BY RANGE (issued_at);

-- Speeds are hundredths of a km/h, one for each five-minute step.
CREATE TABLE internal.speeds (
    issued_at timestamptz NOT NULL,
    detector_key integer NOT NULL,
    speed smallint[] NOT NULL,
    p10 smallint[] NOT NULL,
    p90 smallint[] NOT NULL,
    PRIMARY KEY (issued_at, detector_key)
) PARTITION BY RANGE (issued_at);

CREATE TABLE internal.travel_times (
    issued_at timestamptz NOT NULL,
    route_key integer NOT NULL,
    free_flow_minutes real NOT NULL,
    minutes real[] NOT NULL,
    p10 real[] NOT NULL,
    p90 real[] NOT NULL,
    PRIMARY KEY (issued_at, route_key)
) PARTITION BY RANGE (issued_at);

CREATE TABLE internal.bottlenecks (
    issued_at timestamptz NOT NULL,
    detector_key integer NOT NULL,
    first_step smallint NOT NULL,
    stop_step smallint NOT NULL,
    queue_km real NOT NULL,
    delay_min real NOT NULL,
    probability real NOT NULL,
    PRIMARY KEY (issued_at, detector_key, first_step)
) PARTITION BY RANGE (issued_at);

-- The newest cycle's scenarios, so that any route can be driven with its range. Little-endian
-- hundredths of a km/h: (detector) and (scenario, detector, step), scenario 0 being the forecast.
CREATE TABLE internal.scenarios (
    issued_at timestamptz NOT NULL,
    section_id text NOT NULL,
    detector_keys bytea NOT NULL,
    free_flow bytea NOT NULL,
    speeds bytea NOT NULL,
    PRIMARY KEY (issued_at, section_id)
);
ALTER TABLE internal.scenarios ALTER speeds SET STORAGE EXTERNAL;

-- Scores, which outlive the forecasts

-- `cycles` is how many the date had when it was scored.
CREATE TABLE internal.scored_days (
    date date NOT NULL,
    section_id text NOT NULL,
    version bigint NOT NULL,
    cycles integer NOT NULL,
    PRIMARY KEY (date, section_id)
);

CREATE TABLE internal.scores (
    date date NOT NULL,
    section_id text NOT NULL,
    method text NOT NULL,
    horizon_min integer NOT NULL,
    points integer NOT NULL,
    mae_kmh double precision NOT NULL,
    rmse_kmh double precision NOT NULL,
    mape_pct double precision NOT NULL,
    coverage_pct double precision NOT NULL,
    PRIMARY KEY (date, section_id, method, horizon_min),
    FOREIGN KEY (date, section_id) REFERENCES internal.scored_days ON DELETE CASCADE
);

-- Demand

-- A zone's key is its place in the store's matrices.
CREATE TABLE internal.zones (zone_key smallint PRIMARY KEY, zone text NOT NULL UNIQUE);

-- `totals` has each interval's trips, and NaN for one that is missing. `zones` is how many the date's chunks hold.
-- `first_trip` and `last_trip` are the periods of its first and last trip record.
CREATE TABLE internal.demand_days (
    source text NOT NULL CHECK (source IN ('demand', 'estimates')),
    date date NOT NULL,
    zones smallint NOT NULL,
    totals real[] NOT NULL,
    first_trip integer,
    last_trip integer,
    has_parts boolean NOT NULL,
    version bigint NOT NULL DEFAULT internal.new_version(),
    PRIMARY KEY (source, date)
);

-- `counted` and `modelled` are (link, hour). `fits` are R² and the percent with a good GEH, of the fitted
-- detectors and then of those left out.
CREATE TABLE internal.estimates (
    date date PRIMARY KEY,
    starts_at timestamptz NOT NULL,
    basis text NOT NULL,
    solver text NOT NULL,
    iterations integer NOT NULL,
    has_converged boolean NOT NULL,
    clusters integer[] NOT NULL,
    link_ids text[] NOT NULL,
    counted real[] NOT NULL,
    modelled real[] NOT NULL,
    fits double precision[] NOT NULL
);

-- The trips of every five minutes from the date's start. Not partitioned: estimates are history, kept for
-- years, and a query on thousands of partitions would take more locks than a server has.
CREATE TABLE internal.od_estimates (
    date date NOT NULL,
    origin_key smallint NOT NULL,
    destination_key smallint NOT NULL,
    trips real[] NOT NULL,
    PRIMARY KEY (date, origin_key, destination_key)
);

-- The arrays from `target_times` on have an entry for each step, and NaN where there is no range.
CREATE TABLE internal.od_cycles (
    issued_at timestamptz PRIMARY KEY,
    method text NOT NULL,
    interval_min integer NOT NULL,
    started_at timestamptz NOT NULL,
    finished_at timestamptz NOT NULL,
    data_until timestamptz NOT NULL,
    stale boolean NOT NULL,
    notes text[] NOT NULL,
    dates date[] NOT NULL,
    weights double precision[] NOT NULL,
    target_times timestamptz[] NOT NULL,
    trips real[] NOT NULL,
    p10 real[] NOT NULL,
    p90 real[] NOT NULL,
    usual real[] NOT NULL
);

CREATE TABLE internal.od_pairs (
    issued_at timestamptz NOT NULL,
    target_time timestamptz NOT NULL,
    origin_key smallint NOT NULL,
    destination_keys smallint[] NOT NULL,
    trips real[] NOT NULL,
    usual real[] NOT NULL,
    PRIMARY KEY (issued_at, origin_key, target_time)
) PARTITION BY RANGE (issued_at);
ALTER TABLE internal.od_pairs ALTER destination_keys SET STORAGE EXTERNAL, ALTER trips SET STORAGE EXTERNAL,
    ALTER usual SET STORAGE EXTERNAL;

CREATE TABLE internal.od_zones (
    issued_at timestamptz NOT NULL,
    zone_key smallint NOT NULL,
    entries real[] NOT NULL,
    entries_p10 real[] NOT NULL,
    entries_p90 real[] NOT NULL,
    entries_usual real[] NOT NULL,
    exits real[] NOT NULL,
    exits_p10 real[] NOT NULL,
    exits_p90 real[] NOT NULL,
    exits_usual real[] NOT NULL,
    PRIMARY KEY (issued_at, zone_key)
) PARTITION BY RANGE (issued_at);

CREATE FUNCTION internal.rounded(trips real) RETURNS double precision LANGUAGE sql IMMUTABLE
    AS $$ SELECT round(nullif(trips, 'NaN')::double precision * 1000) / 1000 $$;

-- Running

CREATE TABLE internal.ingests (
    ingested_at timestamptz NOT NULL DEFAULT now(),
    file text NOT NULL,
    holds text,
    rows_kept bigint NOT NULL,
    rows_rejected bigint NOT NULL,
    causes text[] NOT NULL,
    error text
);
CREATE INDEX ON internal.ingests (ingested_at);

CREATE TABLE internal.counters (name text PRIMARY KEY, total bigint NOT NULL);

-- `error` is that of the job's last run.
CREATE TABLE internal.jobs (job text PRIMARY KEY, succeeded_at timestamptz, error text);
