-- A forecast made before its issue time is kept, but is never the newest: not even once that time has come,
-- since it knows nothing of what happened meanwhile.

ALTER TABLE internal.cycles ADD COLUMN in_advance boolean NOT NULL DEFAULT false;
ALTER TABLE internal.od_cycles ADD COLUMN in_advance boolean NOT NULL DEFAULT false;

-- `started_at` is by the forecasting machine's clock, and `finished_at` by the database's.
UPDATE internal.cycles SET in_advance = true
WHERE issued_at > greatest(started_at, finished_at) + interval '1 minute';
UPDATE internal.od_cycles SET in_advance = true
WHERE issued_at > greatest(started_at, finished_at) + interval '1 minute';
DELETE FROM internal.scenarios WHERE issued_at IN (SELECT issued_at FROM internal.cycles WHERE in_advance);

-- For driving a cycle whose scenarios are no longer kept. Null in the rows that format 1 wrote.
ALTER TABLE internal.speeds ADD COLUMN free_flow smallint;

CREATE OR REPLACE VIEW cycles AS
SELECT issued_at, method, status, started_at, finished_at, sections_done, sections_failed, notes, model_id,
       data_until, stale, in_advance
FROM internal.cycles;

CREATE OR REPLACE VIEW od_cycles AS
SELECT issued_at, method, interval_min, started_at, finished_at, data_until, stale, notes, in_advance
FROM internal.od_cycles;

CREATE OR REPLACE VIEW latest_od_forecasts AS
SELECT * FROM od_forecasts WHERE issued_at = (SELECT max(issued_at) FROM internal.od_cycles WHERE NOT in_advance);

COMMENT ON COLUMN cycles.in_advance IS
    'Whether the cycle was made before its issue time. Such a cycle is never in the latest_ views.';
COMMENT ON COLUMN od_cycles.in_advance IS
    'Whether the forecast was made before its issue time. Such a forecast is never in latest_od_forecasts.';
COMMENT ON VIEW latest_od_forecasts IS
    'Forecast trips of the newest O-D forecast that was not made in advance. An absent pair means zero.';
