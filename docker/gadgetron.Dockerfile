# Gadgetron with the tmussels gadget and chains. Build from the root of the checkout:
#   docker build --file docker/gadgetron.Dockerfile --tag tmussels-gadgetron .
ARG BASE=ghcr.io/gadgetron/gadgetron/ubuntu22.04_rt_nocuda

FROM ${BASE} AS build
USER root
COPY . /source
# With conda's packages in view, the Python gadgets that come with Gadgetron still run.
RUN sh /source/docker/install.sh /opt/conda/envs/gadgetron/bin/python /opt/tmussels --system-site-packages \
    && install /source/docker/gadgetron-entrypoint.sh /opt/tmussels/entrypoint.sh

FROM ${BASE}
# The official image's own user, vscode.
USER 1000
# So that a volume mounted here belongs to that user.
RUN mkdir -p /home/vscode/.gadgetron
COPY --chown=1000 config/*.xml /opt/conda/envs/gadgetron/share/gadgetron/config/
ENV PATH=/opt/tmussels/bin:/opt/conda/envs/gadgetron/bin:$PATH \
    GADGETRON_EXTERNAL_LOG_LEVEL=ERROR \
    OMP_WAIT_POLICY=PASSIVE \
    PYTHONUNBUFFERED=1
EXPOSE 9002
HEALTHCHECK --interval=10s --timeout=10s --start-period=30s CMD ["tmussels", "health"]
ENTRYPOINT ["/tini", "--", "/opt/tmussels/entrypoint.sh"]
COPY --from=build /opt/tmussels /opt/tmussels
