#!/usr/bin/env bash
# Builds the image, then trains a model and forecasts a simulated network in it.
#   deploy/try-image.sh [TAG]
# ENGINE is docker, podman or buildah (default: the first found). BASE replaces the base image.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

tag=${1:-roadcast:trial}
engine=${ENGINE:-$(command -v docker || command -v podman || command -v buildah || true)}
if [[ -z $engine ]]; then
    echo 'Install docker, podman or buildah.' >&2
    exit 1
fi

"$engine" build --file deploy/Dockerfile --tag "$tag" ${BASE:+--build-arg "BASE=$BASE"} .

trial=$(
    cat <<'TRIAL'
test "$(id -u)" != 0
test ! -w /opt/roadcast
export ROADCAST_HOME=/tmp/trial ROADCAST_WORKERS=2
roadcast demo
roadcast daily --method boosted
roadcast cycle --method boosted
query="SELECT method, sections_done > 0, sections_failed FROM cycles ORDER BY finished_at DESC LIMIT 1"
roadcast sql --csv "$query" | grep -i '^boosted,true,0'
# These use what the Dockerfile trims.
roadcast export --out /tmp/readings.parquet
roadcast convert /tmp/readings.parquet >/tmp/readings.csv
python -c 'import h5py, roadcast, s3fs, sklearn.cluster, xarray'
python -c 'from dashboard.charts import library; assert library()'
du -sh /opt/roadcast
TRIAL
)

if [[ $engine == *buildah ]]; then
    container=$("$engine" from --pull-never "$tag")
    trap '"$engine" rm "$container" >/dev/null' EXIT
    "$engine" run "$container" -- tini -s -- sh -euc "$trial"
else
    "$engine" run --rm --read-only --tmpfs /tmp --cap-drop ALL --network none --entrypoint tini \
        "$tag" -- sh -euc "$trial"
fi
echo "$tag works."
