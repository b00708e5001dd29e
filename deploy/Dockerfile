# From the top of the repository: docker build -f deploy/Dockerfile -t roadcast:0.1.0 .
# BASE is any image of the Debian family whose python3 is 3.11 or newer.
ARG BASE=docker.io/library/debian:12-slim

FROM ${BASE} AS runtime
# Debian drops a version when it ships a fix, so a pinned one would soon fail to install.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3 tini \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/* \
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
COPY pyproject.toml uv.lock deploy/trim.sh ./
RUN /opt/uv/bin/uv sync --locked --no-default-groups --no-install-project && ./trim.sh /opt/roadcast
COPY . .
RUN /opt/uv/bin/uv sync --locked --no-default-groups --no-editable && deploy/prebuild.sh /opt/roadcast

FROM runtime
COPY --from=build /opt/roadcast /opt/roadcast
# The prebuilt kernels are copied into numba's cache as they are needed, since that must be writable.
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
