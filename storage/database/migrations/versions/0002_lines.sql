-- Lines for GIS, as text so that no extension is needed. `init` draws them for a store of format 1.
ALTER TABLE internal.detectors ADD line_wkt text;
ALTER TABLE internal.routes ADD line_wkt text;

CREATE OR REPLACE VIEW detectors AS
SELECT detector_id, kind, road, direction, position_km, coalesce(length_km, stretch_km) AS length_km,
       latitude, longitude, local_section, global_section, region, ascending, lanes, name, step_min, line_wkt
FROM internal.detectors WHERE NOT retired;

CREATE OR REPLACE VIEW routes AS
SELECT route_id, name, from_detector, to_detector, length_km, line_wkt FROM internal.routes WHERE NOT retired;

COMMENT ON COLUMN detectors.line_wkt IS
    'The stretch that the detector covers, as a WKT LINESTRING in EPSG:4326. Null for a gate, and without coordinates.';
COMMENT ON COLUMN routes.line_wkt IS 'The route as a WKT LINESTRING in EPSG:4326. Null without coordinates.';
