# The official Gadgetron image's user, paths and entry point, with a stand-in for conda and for Gadgetron itself.
ARG BASE
FROM ${BASE}
COPY . /base/
RUN useradd --uid 1000 --create-home --shell /bin/bash vscode \
    && ln -s /usr/bin/tini /tini \
    && python3 -m venv --without-pip /opt/conda/envs/gadgetron \
    && mkdir -p /opt/conda/envs/gadgetron/share/gadgetron/config \
    && install -D /base/conda.sh /opt/conda/etc/profile.d/conda.sh \
    && install /base/gadgetron.py /opt/conda/envs/gadgetron/bin/gadgetron
USER 1000
