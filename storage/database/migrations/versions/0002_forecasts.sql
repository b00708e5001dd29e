-- What a method may forecast beside speeds. In each array, -1 marks a step without a value.

-- Thousandths, one for each five-minute step. Null if the method gave none, and in the rows that format 1 wrote.
ALTER TABLE internal.speeds ADD COLUMN congestion smallint[];

-- Only detectors with a forecast flow have a row. A value divided by `scale` is vehicles in five minutes.
CREATE TABLE internal.flows (
    issued_at timestamptz NOT NULL,
    detector_key integer NOT NULL,
    scale smallint NOT NULL,
    flow smallint[] NOT NULL,
    p10 smallint[] NOT NULL,
    p90 smallint[] NOT NULL,
    PRIMARY KEY (issued_at, detector_key)
) PARTITION BY RANGE (issued_at);

-- A day has a partition in every forecast table, or in none.
DO $$
DECLARE
    day date;
BEGIN
    FOR day IN SELECT to_date(right(inhrelid::regclass::text, 8), 'YYYYMMDD') FROM pg_inherits
               WHERE inhparent = 'internal.travel_times'::regclass
    LOOP
        EXECUTE format('CREATE TABLE internal.%I PARTITION OF internal.flows FOR VALUES FROM (%L) TO (%L)',
                       'flows_' || to_char(day::timestamp, 'YYYYMMDD'),
                       to_char(day::timestamp, 'YYYY-MM-DD') || ' 00:00+00',
                       to_char((day + 1)::timestamp, 'YYYY-MM-DD') || ' 00:00+00');
    END LOOP;
END $$;

CREATE VIEW flow_forecasts AS
SELECT f.issued_at, d.detector_id,
       f.issued_at + (u.step - 1) * interval '5 minutes' AS target_time,
       u.step::integer * 5 AS horizon_min,
       u.flow::double precision / f.scale AS flow,
       nullif(u.p10, -1)::double precision / f.scale AS flow_p10,
       nullif(u.p90, -1)::double precision / f.scale AS flow_p90
FROM internal.flows f
JOIN internal.detectors d USING (detector_key)
CROSS JOIN LATERAL unnest(f.flow, f.p10, f.p90) WITH ORDINALITY AS u (flow, p10, p90, step)
WHERE u.flow <> -1;

CREATE VIEW latest_flow_forecasts AS
SELECT * FROM flow_forecasts
WHERE issued_at = (SELECT max(issued_at) FROM internal.cycles WHERE status <> 'failed' AND NOT in_advance);

COMMENT ON VIEW flow_forecasts IS
    'Forecast flows of every cycle whose method gives them, in five-minute steps, for the detectors that count.';
COMMENT ON COLUMN flow_forecasts.issued_at IS 'Issue time. The forecast knows the intervals that had ended by then.';
COMMENT ON COLUMN flow_forecasts.detector_id IS 'The detector''s identifier.';
COMMENT ON COLUMN flow_forecasts.target_time IS 'Start of the interval that is forecast.';
COMMENT ON COLUMN flow_forecasts.horizon_min IS 'Minutes from the issue time to the end of the interval: 5 to 360.';
COMMENT ON COLUMN flow_forecasts.flow IS 'Forecast vehicles in five minutes, in all lanes together.';
COMMENT ON COLUMN flow_forecasts.flow_p10 IS 'The low end of the range: the flow should be lower one time in ten.';
COMMENT ON COLUMN flow_forecasts.flow_p90 IS 'The high end of the range: the flow should be higher one time in ten.';

COMMENT ON VIEW latest_flow_forecasts IS
    'Forecast flows of the newest cycle that did not fail and was not made in advance.';
COMMENT ON COLUMN latest_flow_forecasts.issued_at IS
    'Issue time. The forecast knows the intervals that had ended by then.';
COMMENT ON COLUMN latest_flow_forecasts.detector_id IS 'The detector''s identifier.';
COMMENT ON COLUMN latest_flow_forecasts.target_time IS 'Start of the interval that is forecast.';
COMMENT ON COLUMN latest_flow_forecasts.horizon_min IS
    'Minutes from the issue time to the end of the interval: 5 to 360.';
COMMENT ON COLUMN latest_flow_forecasts.flow IS 'Forecast vehicles in five minutes, in all lanes together.';
COMMENT ON COLUMN latest_flow_forecasts.flow_p10 IS
    'The low end of the range: the flow should be lower one time in ten.';
COMMENT ON COLUMN latest_flow_forecasts.flow_p90 IS
    'The high end of the range: the flow should be higher one time in ten.';
