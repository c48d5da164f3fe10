# Gadgetron with the tmussels gadget and chains. Build from the root of the checkout:
#   docker build --file docker/gadgetron.Dockerfile --tag tmussels-gadgetron .
ARG BASE=ghcr.io/gadgetron/gadgetron/ubuntu22.04_rt_nocuda

FROM ${BASE} AS build
USER root
# The pattern lets the folder of wheels be absent.
COPY docker/make-environment.sh docker/requirements.txt docker/wheel[s] /build/
# With conda's packages in view, the Python gadgets that come with Gadgetron still run.
RUN sh /build/make-environment.sh /opt/conda/envs/gadgetron/bin/python /opt/tmussels --system-site-packages
COPY . /source
RUN /opt/tmussels/bin/pip install --quiet --no-cache-dir --no-index --no-build-isolation /source

FROM ${BASE}
USER root
COPY --from=build /opt/tmussels /opt/tmussels
COPY docker/gadgetron-entrypoint.sh /opt/tmussels/entrypoint.sh
RUN chmod 755 /opt/tmussels/entrypoint.sh \
    && /opt/tmussels/bin/tmussels install --home /opt/conda/envs/gadgetron \
    && install -d -o 1000 -g 1000 /home/vscode/.gadgetron

# The official image's own user, vscode.
USER 1000
# At its default level Gadgetron logs dozens of lines for each connection, health checks included.
ENV PATH=/opt/tmussels/bin:/opt/conda/envs/gadgetron/bin:$PATH \
    GADGETRON_LOG_MASK=LEVEL_WARNING,LEVEL_ERROR,PRINT_LEVEL,PRINT_DATETIME \
    GADGETRON_EXTERNAL_LOG_LEVEL=WARNING \
    OMP_WAIT_POLICY=PASSIVE \
    NUMBA_CACHE_DIR=/tmp/numba \
    PYTHONUNBUFFERED=1
EXPOSE 9002
HEALTHCHECK --interval=10s --timeout=10s --start-period=30s CMD ["tmussels", "health"]
ENTRYPOINT ["/tini", "--", "/opt/tmussels/entrypoint.sh"]
