-- The one outlook, which `daily` replaces whole. It rests on the dates before `first_date`, and `version` is a
-- checksum of all that it was made from. `scenario_dates` is (day of the outlook, scenario): the past date that each
-- scenario follows on each day.
CREATE TABLE internal.outlook (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    first_date date NOT NULL,
    version bigint NOT NULL,
    scenario_dates date[] NOT NULL
);

-- Speeds are hundredths of a km/h, one for each five minutes of the 24 hours from `starts_at`.
CREATE TABLE internal.outlook_speeds (
    detector_key integer NOT NULL,
    starts_at timestamptz NOT NULL,
    speed smallint[] NOT NULL,
    p10 smallint[] NOT NULL,
    p90 smallint[] NOT NULL,
    PRIMARY KEY (detector_key, starts_at)
);

CREATE TABLE internal.outlook_travel_times (
    route_key integer NOT NULL,
    starts_at timestamptz NOT NULL,
    minutes real[] NOT NULL,
    p10 real[] NOT NULL,
    p90 real[] NOT NULL,
    PRIMARY KEY (route_key, starts_at)
);

-- The speeds on the scenarios' dates, so that any route can be driven with its range. Little-endian hundredths of a
-- km/h: (quarter of an hour, date), the dates being the distinct `scenario_dates` in order.
CREATE TABLE internal.outlook_scenarios (detector_key integer PRIMARY KEY, speeds bytea NOT NULL);
ALTER TABLE internal.outlook_scenarios ALTER speeds SET STORAGE EXTERNAL;

CREATE VIEW speed_outlook AS
SELECT d.detector_id,
       s.starts_at + (u.step - 1) * interval '5 minutes' AS target_time,
       u.speed::double precision / 100 AS speed_kmh,
       u.p10::double precision / 100 AS speed_p10_kmh,
       u.p90::double precision / 100 AS speed_p90_kmh
FROM internal.outlook_speeds s
JOIN internal.detectors d USING (detector_key)
CROSS JOIN LATERAL unnest(s.speed, s.p10, s.p90) WITH ORDINALITY AS u (speed, p10, p90, step)
WHERE NOT d.retired;

CREATE VIEW travel_time_outlook AS
SELECT r.route_id,
       t.starts_at + (u.step - 1) * interval '5 minutes' AS depart_at,
       round(u.minutes::double precision * 1000) / 1000 AS minutes,
       round(u.p10::double precision * 1000) / 1000 AS minutes_p10,
       round(u.p90::double precision * 1000) / 1000 AS minutes_p90
FROM internal.outlook_travel_times t
JOIN internal.routes r USING (route_key)
CROSS JOIN LATERAL unnest(t.minutes, t.p10, t.p90) WITH ORDINALITY AS u (minutes, p10, p90, step)
WHERE NOT r.retired;

COMMENT ON VIEW speed_outlook IS
    'The speeds expected over the coming week, from the calendar and earlier dates. `roadcast daily` replaces them.';
COMMENT ON COLUMN speed_outlook.detector_id IS 'The loop or probe.';
COMMENT ON COLUMN speed_outlook.target_time IS 'The start of the five minutes that the speed is for.';
COMMENT ON COLUMN speed_outlook.speed_kmh IS 'The expected speed, in km/h.';
COMMENT ON COLUMN speed_outlook.speed_p10_kmh IS 'One measured speed in ten should be lower than this.';
COMMENT ON COLUMN speed_outlook.speed_p90_kmh IS 'One measured speed in ten should be higher than this.';

COMMENT ON VIEW travel_time_outlook IS
    'The travel times expected over the coming week, from the calendar and earlier dates. `roadcast daily` replaces them.';
COMMENT ON COLUMN travel_time_outlook.route_id IS 'The route, as in the view routes.';
COMMENT ON COLUMN travel_time_outlook.depart_at IS 'The time of departure. There is one every five minutes.';
COMMENT ON COLUMN travel_time_outlook.minutes IS 'The expected travel time.';
COMMENT ON COLUMN travel_time_outlook.minutes_p10 IS 'One trip in ten should be quicker than this.';
COMMENT ON COLUMN travel_time_outlook.minutes_p90 IS 'One trip in ten should take longer than this.';

COMMENT ON COLUMN travel_time_forecasts.beyond_horizon IS
    'The trip ends after the last forecast step. The rest follows the outlook, or without one that step''s speeds.';
COMMENT ON COLUMN latest_travel_time_forecasts.beyond_horizon IS
    'The trip ends after the last forecast step. The rest follows the outlook, or without one that step''s speeds.';
