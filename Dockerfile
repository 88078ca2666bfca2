# Any glibc base with python3 (3.11 to 3.14) and its venv module will do.
ARG BASE=python:3.13-slim-bookworm

# hadolint ignore=DL3006
FROM ${BASE} AS build
WORKDIR /source
COPY requirements/runtime.txt requirements/dev.txt ./
RUN python3 -m venv /opt/proxserve \
    && /opt/proxserve/bin/pip install --no-cache-dir --no-deps --only-binary :all: -r runtime.txt
COPY pyproject.toml README.md ./
COPY service service
# EXTRAS=tracing adds OpenTelemetry, whose pins are in dev.txt.
ARG EXTRAS=""
RUN /opt/proxserve/bin/pip install --no-cache-dir --constraint dev.txt ".[jobs${EXTRAS:+,$EXTRAS}]" \
    && /opt/proxserve/bin/pip uninstall --yes pip setuptools
# Compile the kernels for each kind of processor that the entry point may choose, not for this one.
ENV NUMBA_CPU_FEATURES=""
RUN NUMBA_CPU_NAME=generic /opt/proxserve/bin/python -c "import proxserve.schemas" \
    && if [ "$(uname -m)" = x86_64 ]; then \
        NUMBA_CPU_NAME=x86-64-v3 /opt/proxserve/bin/python -c "import proxserve.schemas"; \
    fi
COPY deploy/entrypoint /opt/proxserve/bin/entrypoint

# hadolint ignore=DL3006
FROM ${BASE}
COPY --from=build /opt/proxserve /opt/proxserve
RUN install -d -o 10001 -g 10001 /var/cache/proxserve
ENV PATH=/opt/proxserve/bin:/usr/local/bin:/usr/bin:/bin \
    NUMBA_CACHE_LOCATOR_CLASSES=proxserve.core.numerics.kernels.ShippedCache \
    NUMBA_CPU_FEATURES="" \
    NUMBA_CPU_NAME=generic \
    PROXSERVE_HOST=0.0.0.0 \
    XDG_CACHE_HOME=/var/cache
USER 10001:10001
VOLUME /var/cache/proxserve
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=5s --start-period=30s CMD ["python", "-c", "import http.client, os; c = http.client.HTTPConnection('127.0.0.1', int(os.environ.get('PROXSERVE_PORT', 8000)), timeout=4); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["/opt/proxserve/bin/entrypoint"]
CMD ["serve"]
