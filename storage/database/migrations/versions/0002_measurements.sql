-- The copy of recent readings. Zarr is the record; jobs.measurements.copy_readings can rebuild all of this.

-- A row holds one interval of a block: up to 60 neighbouring detectors of one section. Live readings therefore only
-- append a few rows, and a filter on time or on a detector can use an index. Each measure has two big-endian bytes
-- for each detector, packed as in Zarr, with 65535 for none. The three bigints have a bit for each detector.
CREATE TABLE internal.readings (
    time timestamptz NOT NULL,
    present bigint NOT NULL,
    masked bigint NOT NULL,
    speed_masked bigint NOT NULL,
    block_key integer NOT NULL,
    step_min smallint NOT NULL,
    speed_kmh bytea,
    flow bytea,
    occupancy_pct bytea,
    inflow bytea,
    outflow bytea,
    PRIMARY KEY (block_key, time, step_min)
) WITH (autovacuum_vacuum_scale_factor = 0.02, autovacuum_analyze_scale_factor = 0.02);
CREATE INDEX ON internal.readings (time);
CREATE INDEX ON internal.readings (block_key, time) WHERE step_min > 5;

-- The order of detectors that a section's blocks were cut from.
CREATE TABLE internal.copied_sections (section_id text PRIMARY KEY, detector_ids text[] NOT NULL);

-- A block's key is the key of its first detector.
CREATE TABLE internal.reading_columns (
    detector_key integer PRIMARY KEY,
    section_id text NOT NULL REFERENCES internal.copied_sections ON DELETE CASCADE,
    block_key integer NOT NULL,
    position integer NOT NULL
);
CREATE INDEX ON internal.reading_columns (block_key);

-- A writer notes in `outdated` the slots that it is about to change, before it touches Zarr. `masks` is a checksum of
-- the faults that the rows were last all written with, and `pieces` counts the writes since then.
CREATE TABLE internal.copied_days (
    section_id text NOT NULL,
    date date NOT NULL,
    outdated int4range,
    masks text,
    pieces integer NOT NULL DEFAULT 0,
    PRIMARY KEY (section_id, date)
);

CREATE FUNCTION internal.cell(cells bytea, place integer) RETURNS integer LANGUAGE sql IMMUTABLE PARALLEL SAFE
    AS $$ SELECT nullif(get_byte(cells, 2 * place) * 256 + get_byte(cells, 2 * place + 1), 65535) $$;

CREATE VIEW readings AS
SELECT r.time, d.detector_id, r.step_min::integer,
       internal.cell(r.speed_kmh, c.position)::double precision / 100 AS speed_kmh,
       internal.cell(r.flow, c.position) AS flow,
       internal.cell(r.occupancy_pct, c.position)::double precision / 100 AS occupancy_pct,
       internal.cell(r.inflow, c.position) AS inflow,
       internal.cell(r.outflow, c.position) AS outflow,
       (r.masked >> c.position) & 1 <> 0 AS masked
FROM internal.readings r
JOIN internal.reading_columns c USING (block_key)
JOIN internal.detectors d USING (detector_key)
WHERE (r.present >> c.position) & 1 <> 0;

-- OFFSET 0 keeps the planner to an index scan for each forecast. The second part spreads a reading of more than five
-- minutes over those of its steps that have no finer reading.
CREATE VIEW speed_forecast_errors AS
SELECT s.issued_at, d.detector_id, m.target_time, m.step * 5 AS horizon_min,
       s.speed[m.step]::double precision / 100 AS speed_kmh,
       m.speed::double precision / 100 AS measured_kmh,
       (s.speed[m.step] - m.speed)::double precision / 100 AS error_kmh
FROM internal.speeds s
JOIN internal.detectors d USING (detector_key)
JOIN internal.reading_columns c USING (detector_key)
CROSS JOIN LATERAL (
    SELECT r.time AS target_time, date_part('epoch', r.time - s.issued_at)::integer / 300 + 1 AS step,
           internal.cell(r.speed_kmh, c.position) AS speed
    FROM internal.readings r
    WHERE r.block_key = c.block_key AND r.step_min = 5 AND (r.speed_masked >> c.position) & 1 = 0
      AND r.time >= s.issued_at AND r.time < s.issued_at + interval '6 hours'
    UNION ALL
    SELECT t.time, date_part('epoch', t.time - s.issued_at)::integer / 300 + 1, internal.cell(r.speed_kmh, c.position)
    FROM internal.readings r
    JOIN unnest('{0,5,10,15,20,25,30,35,40,45,50,55}'::integer[]) AS after_min ON after_min < r.step_min
    CROSS JOIN LATERAL (SELECT r.time + after_min * interval '1 minute') AS t (time)
    WHERE r.block_key = c.block_key AND r.step_min > 5 AND (r.speed_masked >> c.position) & 1 = 0
      AND r.time > s.issued_at - interval '1 hour' AND r.time < s.issued_at + interval '6 hours'
      AND internal.cell(r.speed_kmh, c.position) IS NOT NULL
      AND t.time >= s.issued_at AND t.time < s.issued_at + interval '6 hours'
      AND NOT EXISTS (
          SELECT FROM internal.readings finer
          WHERE finer.block_key = r.block_key AND finer.step_min < r.step_min
            AND finer.time IN (t.time, t.time - interval '5 minutes', t.time - interval '10 minutes',
                               t.time - interval '15 minutes', t.time - interval '20 minutes',
                               t.time - interval '25 minutes')
            AND finer.time + finer.step_min * interval '1 minute' > t.time
            AND internal.cell(finer.speed_kmh, c.position) IS NOT NULL
            AND (finer.speed_masked >> c.position) & 1 = 0)
    OFFSET 0
) m
WHERE m.speed IS NOT NULL;

COMMENT ON VIEW readings IS
    'The readings of the last keep_sql_readings_days, copied from the Zarr store: one row for each detector and interval.';
COMMENT ON COLUMN readings.time IS 'The start of the interval.';
COMMENT ON COLUMN readings.detector_id IS 'The detector''s identifier.';
COMMENT ON COLUMN readings.step_min IS 'The length of the interval, in minutes.';
COMMENT ON COLUMN readings.speed_kmh IS 'The mean speed.';
COMMENT ON COLUMN readings.flow IS 'The vehicles counted in the whole interval, in all lanes together.';
COMMENT ON COLUMN readings.occupancy_pct IS 'The share of the time that the detector was occupied, in percent.';
COMMENT ON COLUMN readings.inflow IS 'The vehicles that entered at a gate in the interval.';
COMMENT ON COLUMN readings.outflow IS 'The vehicles that left at a gate in the interval.';
COMMENT ON COLUMN readings.masked IS
    'Whether `roadcast daily` has found one of these values faulty, so that forecasts and scores ignore it.';

COMMENT ON VIEW speed_forecast_errors IS
    'Each forecast speed beside the speed that was then measured. Steps without a sound reading have no row.';
COMMENT ON COLUMN speed_forecast_errors.issued_at IS 'The cycle''s issue time. Filter on it, as the view is large.';
COMMENT ON COLUMN speed_forecast_errors.detector_id IS 'The detector''s identifier.';
COMMENT ON COLUMN speed_forecast_errors.target_time IS 'The start of the five minutes that were forecast.';
COMMENT ON COLUMN speed_forecast_errors.horizon_min IS
    'Minutes from the issue time to the end of those five minutes: 5 to 360.';
COMMENT ON COLUMN speed_forecast_errors.speed_kmh IS 'The forecast speed.';
COMMENT ON COLUMN speed_forecast_errors.measured_kmh IS 'The measured speed of the interval that holds target_time.';
COMMENT ON COLUMN speed_forecast_errors.error_kmh IS
    'The forecast minus the measurement: positive if the forecast was too fast.';

-- What `daily` measures on each date. It outlives the readings. `version` is a checksum of all that it came from.

CREATE TABLE internal.measured_days (date date PRIMARY KEY, version bigint NOT NULL);

-- A departure every five minutes from the date's start, with NaN for a trip that was not measured.
CREATE TABLE internal.measured_travel_times (
    route_key integer NOT NULL,
    date date NOT NULL REFERENCES internal.measured_days ON DELETE CASCADE,
    starts_at timestamptz NOT NULL,
    minutes real[] NOT NULL,
    PRIMARY KEY (route_key, date)
);
CREATE INDEX ON internal.measured_travel_times (date);

CREATE TABLE internal.measured_bottlenecks (
    date date NOT NULL REFERENCES internal.measured_days ON DELETE CASCADE,
    detector_key integer NOT NULL,
    starts_at timestamptz NOT NULL,
    ends_at timestamptz NOT NULL,
    queue_km real NOT NULL,
    delay_min real NOT NULL,
    mean_delay_min real NOT NULL,
    vehicle_hours real NOT NULL,
    PRIMARY KEY (date, detector_key, starts_at)
);

-- `version` is the XOR of the versions of the month's measured days.
CREATE TABLE internal.measured_months (month date PRIMARY KEY, version bigint NOT NULL);

CREATE TABLE internal.route_reliability (
    route_key integer NOT NULL,
    month date NOT NULL REFERENCES internal.measured_months ON DELETE CASCADE,
    period text NOT NULL,
    departures integer NOT NULL,
    mean_minutes double precision NOT NULL,
    p50_minutes double precision NOT NULL,
    p80_minutes double precision NOT NULL,
    p95_minutes double precision NOT NULL,
    free_flow_minutes double precision,
    travel_time_index double precision,
    planning_time_index double precision,
    buffer_index double precision,
    lottr double precision,
    PRIMARY KEY (month, route_key, period)
);

CREATE VIEW measured_travel_times AS
SELECT r.route_id, t.starts_at + (u.step - 1) * interval '5 minutes' AS depart_at,
       round(u.minutes::double precision * 1000) / 1000 AS minutes, t.date
FROM internal.measured_travel_times t
JOIN internal.routes r USING (route_key)
CROSS JOIN LATERAL unnest(t.minutes) WITH ORDINALITY AS u (minutes, step)
WHERE u.minutes <> 'NaN';

CREATE VIEW measured_bottlenecks AS
SELECT b.date, d.detector_id, b.starts_at, b.ends_at,
       round(b.queue_km::double precision * 100) / 100 AS queue_km,
       round(b.delay_min::double precision * 100) / 100 AS delay_min,
       round(nullif(b.vehicle_hours, 'NaN')::double precision * 100) / 100 AS delay_vehicle_hours,
       round(b.mean_delay_min::double precision * 100) / 100 AS mean_delay_min
FROM internal.measured_bottlenecks b JOIN internal.detectors d USING (detector_key);

CREATE VIEW route_reliability AS
SELECT r.route_id, m.month, m.period, m.departures, m.mean_minutes, m.p50_minutes, m.p80_minutes, m.p95_minutes,
       m.travel_time_index, m.planning_time_index, m.buffer_index, m.lottr, m.free_flow_minutes
FROM internal.route_reliability m JOIN internal.routes r USING (route_key);

COMMENT ON VIEW measured_travel_times IS
    'How long each route took, found by driving it through the measured speeds. `roadcast daily` adds to it.';
COMMENT ON COLUMN measured_travel_times.route_id IS 'The route, as in the view routes.';
COMMENT ON COLUMN measured_travel_times.depart_at IS 'The time of departure. There is one every five minutes.';
COMMENT ON COLUMN measured_travel_times.minutes IS 'The travel time.';
COMMENT ON COLUMN measured_travel_times.date IS 'The local date of the departure. Filtering on it is quick.';

COMMENT ON VIEW measured_bottlenecks IS
    'The queues that occurred, by the same rule as the forecast ones. `roadcast daily` adds to it.';
COMMENT ON COLUMN measured_bottlenecks.date IS 'The local date on which the queue started.';
COMMENT ON COLUMN measured_bottlenecks.detector_id IS 'The detector at the head of the queue.';
COMMENT ON COLUMN measured_bottlenecks.starts_at IS 'When the detector became the head of a queue.';
COMMENT ON COLUMN measured_bottlenecks.ends_at IS 'When it ceased to be.';
COMMENT ON COLUMN measured_bottlenecks.queue_km IS 'The length of the queue at its longest.';
COMMENT ON COLUMN measured_bottlenecks.delay_min IS 'One vehicle''s delay against free flow, at its worst.';
COMMENT ON COLUMN measured_bottlenecks.delay_vehicle_hours IS
    'The delay of all vehicles together, in hours. Null where no detector in the queue counts.';
COMMENT ON COLUMN measured_bottlenecks.mean_delay_min IS 'One vehicle''s delay, averaged from the start to the end.';

COMMENT ON VIEW route_reliability IS
    'Travel time reliability by month. Computed like the FHWA''s measures, but from detectors and not from the prescribed data.';
COMMENT ON COLUMN route_reliability.route_id IS 'The route, as in the view routes.';
COMMENT ON COLUMN route_reliability.month IS 'The first date of the month.';
COMMENT ON COLUMN route_reliability.period IS
    'weekday_am (06-10), weekday_midday (10-16), weekday_pm (16-20), weekend (06-20), overnight (20-06) or peak (weekdays 06-09 and 16-19).';
COMMENT ON COLUMN route_reliability.departures IS 'The number of measured departures, five minutes apart.';
COMMENT ON COLUMN route_reliability.mean_minutes IS 'The mean of the quarter-hours'' mean travel times.';
COMMENT ON COLUMN route_reliability.p50_minutes IS 'Their median.';
COMMENT ON COLUMN route_reliability.p80_minutes IS 'Their 80th percentile.';
COMMENT ON COLUMN route_reliability.p95_minutes IS 'Their 95th percentile.';
COMMENT ON COLUMN route_reliability.travel_time_index IS 'mean_minutes divided by free_flow_minutes.';
COMMENT ON COLUMN route_reliability.planning_time_index IS 'p95_minutes divided by free_flow_minutes.';
COMMENT ON COLUMN route_reliability.buffer_index IS 'How much longer p95_minutes is than mean_minutes, in percent.';
COMMENT ON COLUMN route_reliability.lottr IS
    'The level of travel time reliability: p80_minutes divided by p50_minutes. Below 1.5 counts as reliable.';
COMMENT ON COLUMN route_reliability.free_flow_minutes IS
    'The travel time at the 85th percentile of the month''s off-peak speeds.';
