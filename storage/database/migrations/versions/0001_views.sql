CREATE VIEW detectors AS
SELECT detector_id, kind, road, direction, position_km, coalesce(length_km, stretch_km) AS length_km,
       latitude, longitude, local_section, global_section, region, ascending, lanes, name, step_min
FROM internal.detectors WHERE NOT retired;

CREATE VIEW sections AS
SELECT d.global_section AS section_id, min(d.region) AS region, count(*) AS detectors, min(g.path) AS zarr_group
FROM internal.detectors d LEFT JOIN internal.groups g ON g.section_id = d.global_section
WHERE NOT d.retired GROUP BY d.global_section;

CREATE VIEW junctions AS SELECT junction, road, position_km FROM internal.junctions;

CREATE VIEW routes AS
SELECT route_id, name, from_detector, to_detector, length_km FROM internal.routes WHERE NOT retired;

CREATE VIEW holidays AS
SELECT DISTINCT ON (date) date, name FROM internal.holidays ORDER BY date, given DESC;

CREATE VIEW weather_reports AS
SELECT starts_at, ends_at, nullif(road, '') AS road, weather, precipitation_mm, snow_mm FROM internal.weather;

CREATE VIEW incidents AS
SELECT incident_id, starts_at, duration_min, road, direction, position_km, description FROM internal.incidents;

CREATE VIEW detector_health AS
SELECT d.detector_id, h.date, u.health,
       (ARRAY['no data', 'imputed', 'impossible values', 'stuck values', 'flow without occupancy',
              'wrong unit'])[u.fault] AS fault
FROM internal.detector_health h
CROSS JOIN LATERAL unnest(h.detector_keys, h.health, h.faults) AS u (detector_key, health, fault)
JOIN internal.detectors d USING (detector_key);

CREATE VIEW models AS
SELECT model_id, method, last_date, trained_at, accepted, mae_kmh, rival_mae_kmh FROM internal.models;

CREATE VIEW cycles AS
SELECT issued_at, method, status, started_at, finished_at, sections_done, sections_failed, notes, model_id,
       data_until, stale
FROM internal.cycles;

CREATE VIEW cycle_sections AS
SELECT issued_at, section_id, region, CASE WHEN error IS NULL THEN 'done' ELSE 'failed' END AS status,
       method, error, notes, data_until, stale, worker, seconds
FROM internal.cycle_sections;

CREATE VIEW matches AS
SELECT m.issued_at, m.section_id, u.rank::integer, u.matched_date, u.distance, u.weight
FROM internal.matches m
CROSS JOIN LATERAL unnest(m.dates, m.distances, m.weights) WITH ORDINALITY
    AS u (matched_date, distance, weight, rank);

CREATE VIEW speed_forecasts AS
SELECT s.issued_at, d.detector_id,
       s.issued_at + (u.step - 1) * interval '5 minutes' AS target_time,
       u.step::integer * 5 AS horizon_min,
       u.speed::double precision / 100 AS speed_kmh,
       u.p10::double precision / 100 AS speed_p10_kmh,
       u.p90::double precision / 100 AS speed_p90_kmh
FROM internal.speeds s
JOIN internal.detectors d USING (detector_key)
CROSS JOIN LATERAL unnest(s.speed, s.p10, s.p90) WITH ORDINALITY AS u (speed, p10, p90, step);

CREATE VIEW travel_time_forecasts AS
SELECT t.issued_at, r.route_id,
       t.issued_at + (u.step - 1) * interval '5 minutes' AS depart_at,
       round(u.minutes::double precision * 1000) / 1000 AS minutes,
       round(u.p10::double precision * 1000) / 1000 AS minutes_p10,
       round(u.p90::double precision * 1000) / 1000 AS minutes_p90,
       round(t.free_flow_minutes::double precision * 1000) / 1000 AS free_flow_minutes,
       (u.step - 1) * 5 + u.minutes > 360 AS beyond_horizon
FROM internal.travel_times t
JOIN internal.routes r USING (route_key)
CROSS JOIN LATERAL unnest(t.minutes, t.p10, t.p90) WITH ORDINALITY AS u (minutes, p10, p90, step);

CREATE VIEW latest_speed_forecasts AS
SELECT * FROM speed_forecasts
WHERE issued_at = (SELECT max(issued_at) FROM internal.cycles WHERE status <> 'failed');

CREATE VIEW latest_travel_time_forecasts AS
SELECT * FROM travel_time_forecasts
WHERE issued_at = (SELECT max(issued_at) FROM internal.cycles WHERE status <> 'failed');

CREATE VIEW bottlenecks AS
SELECT b.issued_at, d.detector_id,
       b.issued_at + b.first_step * interval '5 minutes' AS starts_at,
       b.issued_at + b.stop_step * interval '5 minutes' AS ends_at,
       round(b.queue_km::double precision * 100) / 100 AS queue_km,
       round(b.delay_min::double precision * 100) / 100 AS delay_min,
       round(b.probability::double precision * 100) / 100 AS probability
FROM internal.bottlenecks b JOIN internal.detectors d USING (detector_key);

CREATE VIEW latest_bottlenecks AS
SELECT * FROM bottlenecks
WHERE issued_at = (SELECT max(issued_at) FROM internal.cycles WHERE status <> 'failed');

CREATE VIEW forecast_scores AS
SELECT date, method, section_id, horizon_min, points, mae_kmh, rmse_kmh, mape_pct, coverage_pct
FROM internal.scores;

CREATE VIEW zones AS SELECT zone FROM internal.zones;

CREATE VIEW od_cycles AS
SELECT issued_at, method, interval_min, started_at, finished_at, data_until, stale, notes FROM internal.od_cycles;

CREATE VIEW od_forecasts AS
SELECT p.issued_at, o.zone AS origin, d.zone AS destination, p.target_time,
       internal.rounded(u.trips) AS trips, internal.rounded(u.usual) AS usual_trips
FROM internal.od_pairs p
JOIN internal.zones o ON o.zone_key = p.origin_key
CROSS JOIN LATERAL unnest(p.destination_keys, p.trips, p.usual) AS u (zone_key, trips, usual)
JOIN internal.zones d ON d.zone_key = u.zone_key
WHERE u.trips > 0;

CREATE VIEW latest_od_forecasts AS
SELECT * FROM od_forecasts WHERE issued_at = (SELECT max(issued_at) FROM internal.od_cycles);

CREATE VIEW od_zone_forecasts AS
SELECT z.issued_at, n.zone, u.target_time,
       internal.rounded(u.entries) AS entries, internal.rounded(u.entries_p10) AS entries_p10,
       internal.rounded(u.entries_p90) AS entries_p90, internal.rounded(u.entries_usual) AS usual_entries,
       internal.rounded(u.exits) AS exits, internal.rounded(u.exits_p10) AS exits_p10,
       internal.rounded(u.exits_p90) AS exits_p90, internal.rounded(u.exits_usual) AS usual_exits
FROM internal.od_zones z
JOIN internal.od_cycles c USING (issued_at)
JOIN internal.zones n USING (zone_key)
CROSS JOIN LATERAL unnest(c.target_times, z.entries, z.entries_p10, z.entries_p90, z.entries_usual,
                          z.exits, z.exits_p10, z.exits_p90, z.exits_usual)
    AS u (target_time, entries, entries_p10, entries_p90, entries_usual, exits, exits_p10, exits_p90, exits_usual);

CREATE VIEW od_total_forecasts AS
SELECT c.issued_at, u.target_time, internal.rounded(u.trips) AS trips, internal.rounded(u.p10) AS trips_p10,
       internal.rounded(u.p90) AS trips_p90, internal.rounded(u.usual) AS usual_trips
FROM internal.od_cycles c
CROSS JOIN LATERAL unnest(c.target_times, c.trips, c.p10, c.p90, c.usual) AS u (target_time, trips, p10, p90, usual);

CREATE VIEW od_matches AS
SELECT c.issued_at, u.rank::integer, u.matched_date, u.weight
FROM internal.od_cycles c CROSS JOIN LATERAL unnest(c.dates, c.weights) WITH ORDINALITY AS u (matched_date, weight, rank);

CREATE VIEW od_estimates AS
SELECT o.zone AS origin, d.zone AS destination, e.starts_at + (u.step - 1) * interval '5 minutes' AS depart_at,
       internal.rounded(u.trips) AS trips, p.date
FROM internal.od_estimates p
JOIN internal.estimates e USING (date)
JOIN internal.zones o ON o.zone_key = p.origin_key
JOIN internal.zones d ON d.zone_key = p.destination_key
CROSS JOIN LATERAL unnest(p.trips) WITH ORDINALITY AS u (trips, step)
WHERE u.trips >= 0.0005;

CREATE VIEW od_estimate_fits AS
SELECT date, solver, has_converged AS converged, clusters[1] AS count_cluster, clusters[2] AS speed_cluster,
       nullif(fits[1], 'NaN') AS r_squared, nullif(fits[2], 'NaN') AS good_geh_pct,
       nullif(fits[3], 'NaN') AS left_out_r_squared, nullif(fits[4], 'NaN') AS left_out_good_geh_pct
FROM internal.estimates;

CREATE VIEW ingests AS
SELECT ingested_at, file, holds, rows_kept, rows_rejected, causes, error FROM internal.ingests;
