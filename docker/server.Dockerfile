# `tmussels serve` and the simulated scanner, with no Gadgetron. Build from the root of the checkout:
#   docker build --file docker/server.Dockerfile --tag tmussels-server .
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
USER root
# The pattern lets the folder of wheels be absent.
COPY docker/make-environment.sh docker/requirements.txt docker/wheel[s] /build/
RUN sh /build/make-environment.sh python3 /opt/tmussels
COPY . /source
RUN /opt/tmussels/bin/pip install --quiet --no-cache-dir --no-index --no-build-isolation /source

FROM ${BASE}
USER root
COPY --from=build /opt/tmussels /opt/tmussels
RUN install -d -o 1000 -g 1000 /data
WORKDIR /data
ENV PATH=/opt/tmussels/bin:$PATH \
    NUMBA_CACHE_DIR=/tmp/numba \
    PYTHONUNBUFFERED=1
EXPOSE 9002
HEALTHCHECK --interval=10s --timeout=10s --start-period=30s CMD ["tmussels", "health"]
ENTRYPOINT ["tmussels"]
# Every interface of the container: what the host publishes decides who can connect.
CMD ["serve", "--host", "0.0.0.0"]

# Only OpenRecon needs root.
ARG RUN_AS=1000:1000
USER ${RUN_AS}
