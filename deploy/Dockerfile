# From the top of the repository: docker build -f deploy/Dockerfile -t roadcast:0.1.0 .
# BASE is any image of the Debian family whose python3 is 3.11 or newer.
ARG BASE=docker.io/library/debian:12-slim

FROM ${BASE} AS runtime
# Debian drops a version when it ships a fix, so a pinned one would soon fail to install.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3 tini \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 roadcast \
    && useradd --uid 10001 --gid 10001 --no-log-init --home-dir /tmp --shell /usr/sbin/nologin roadcast \
    && install -d -o roadcast -g roadcast /var/lib/roadcast

FROM runtime AS build
# hadolint ignore=DL3008,DL3009
RUN apt-get update \
    && apt-get install -y --no-install-recommends binutils python3-venv \
    && python3 -m venv /opt/uv \
    && /opt/uv/bin/pip install --no-cache-dir 'uv>=0.13,<1'
ENV UV_PROJECT_ENVIRONMENT=/opt/roadcast UV_PYTHON=/usr/bin/python3 UV_NO_CACHE=1
WORKDIR /source
COPY pyproject.toml uv.lock ./
# Never used: the libraries' tests, C headers and symbols, Arrow's network protocol, and all of plotly but its script.
# Only these libraries are stripped, since strip can break one whose load paths were patched for its wheel.
RUN /opt/uv/bin/uv sync --locked --no-default-groups --no-install-project \
    && find /opt/roadcast -regextype posix-extended \( \
        -regex '.*/(dask|h5py|numba|numpy|pandas|pyarrow|scipy|sklearn|xarray)(/.*)?/tests' \
        -o -regex '.*/pyarrow/(include|[^/]*flight[^/]*)' \
        -o -regex '.*/plotly/(graph_objs|labextension|validators)' \) -prune -exec rm -r {} + \
    && find /opt/roadcast -regextype posix-extended \
        -regex '.*/(_polars_runtime[^/]*|aiohttp|numcodecs|sqlalchemy)/.*\.so' -exec strip --strip-unneeded {} +
COPY . .
RUN /opt/uv/bin/uv sync --locked --no-default-groups --no-editable

FROM runtime
COPY --from=build /opt/roadcast /opt/roadcast
# numba's cache depends on the processor, so it is filled where the image runs.
ENV PATH=/opt/roadcast/bin:$PATH \
    LANG=C.UTF-8 \
    PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/tmp/numba \
    ROADCAST_HOME=/var/lib/roadcast
USER 10001:10001
WORKDIR /var/lib/roadcast
EXPOSE 8000
ENTRYPOINT ["tini", "--", "roadcast"]
CMD ["--help"]
