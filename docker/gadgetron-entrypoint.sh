#!/bin/bash
# The official entry point, with two changes: our environment's `python` comes first, and a server's log is short and
# goes to stdout.
set -eo pipefail

# shellcheck disable=SC1091
. /opt/conda/etc/profile.d/conda.sh
conda activate gadgetron

# Activation has just put conda's own `python` in front.
export PATH=/opt/tmussels/bin:$PATH

# Gadgetron prints its help and its build information as log lines, and a stream's images on stdout.
for argument in "$@"; do
    case $argument in
        -h | --help | --info | --from_stream) exec gadgetron "$@" ;;
    esac
done

# At its default level Gadgetron logs dozens of lines for each connection, health checks included.
export GADGETRON_LOG_MASK=${GADGETRON_LOG_MASK:-LEVEL_WARNING,LEVEL_ERROR,PRINT_LEVEL,PRINT_DATETIME}
exec gadgetron "$@" 2>&1
