#!/bin/sh
# Compiles an environment's kernels and bytecode, by running the usual scheduled jobs on simulated traffic.
# sections/compiling.py finds the kernels, and chooses the processor that they are for.
#   deploy/prebuild.sh ENVIRONMENT
set -eu
export PATH="$1/bin:$PATH" NUMBA_CACHE_DIR="$1/share/roadcast/kernels" ROADCAST_WORKERS=2
unset PYTHONDONTWRITEBYTECODE
mkdir -p "$NUMBA_CACHE_DIR"
scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT
chmod 755 "$scratch"
cd "$scratch"

roadcast demo
mkdir files home
roadcast export --from 2025-05-25 --out files/readings.parquet
roadcast sql --csv "SELECT detector_id, kind, road, direction, position_km, length_km, lanes FROM detectors" \
    >files/detectors.csv
roadcast export --from 2025-06-12 --out today.csv

# The demo's store takes no files, so the rest has a store of its own.
export ROADCAST_HOME=home
printf '[training]\nexamples = 20000\n' >home/roadcast.toml
roadcast run files --timezone UTC
roadcast ingest today.csv
roadcast sql --csv "SELECT '2025-06-12 14:00' AS starts_at, road, direction, position_km, 2 AS lanes_closed
    FROM detectors WHERE kind = 'loop' ORDER BY detector_id OFFSET 5 LIMIT 1" >closures.csv
roadcast sql --csv "SELECT time, (SELECT min(detector_id) FROM detectors WHERE kind = 'loop') AS detector_id,
    97 AS speed_kmh FROM generate_series(timestamp '2025-06-12', '2025-06-12 12:55', '5 min') AS time" >stuck.csv
roadcast ingest closures.csv stuck.csv
for method in boosted cknn mknn; do
    roadcast cycle --method "$method"
done
roadcast sql --csv "SELECT time, origin, destination, origin + extract(hour FROM time) AS trips
    FROM generate_series(timestamp '2025-05-01', '2025-06-12', '1 hour') AS time,
        generate_series(1, 3) AS origin, generate_series(1, 3) AS destination" >trips.csv
roadcast demand ingest trips.csv
roadcast demand forecast

python - <<'PYTHON'
import importlib, pkgutil

for package in map(importlib.import_module, ("cluster", "dashboard", "jobs", "roadcast", "storage")):
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        if not module.name.endswith("migrations.env"):
            importlib.import_module(module.name)
for library in ("aiobotocore.session", "s3fs", "uvicorn.protocols.http.auto"):
    importlib.import_module(library)
PYTHON
find "$NUMBA_CACHE_DIR" -name '*.lock' -delete
chmod -R a+rX "$NUMBA_CACHE_DIR"
