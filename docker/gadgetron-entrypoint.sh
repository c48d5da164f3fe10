#!/bin/bash
# The official entry point, with two changes: our environment's `python` comes first, and the log goes to stdout.
set -eo pipefail

# shellcheck disable=SC1091
. /opt/conda/etc/profile.d/conda.sh
conda activate gadgetron

# Activation has just put conda's own `python` in front.
export PATH=/opt/tmussels/bin:$PATH

exec gadgetron "$@" 2>&1
