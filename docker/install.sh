#!/bin/sh
# Usage: install.sh PYTHON TARGET [VENV OPTION]...
# Installs this checkout and its pinned requirements into a new virtual environment. If wheels/ beside this script
# holds wheels, they are all that is used, and the base needs neither pip nor a network.
set -eu

here=$(dirname "$0")
python=$1
target=$2
shift 2

"$python" -m venv --without-pip "$@" "$target"
pip_wheel=$(find "$here" -name 'pip-*.whl' | head -n 1)
if [ -n "$pip_wheel" ]; then
    export PIP_NO_INDEX=1 PIP_FIND_LINKS="$here/wheels"
else
    # The copy of pip that Python carries for `ensurepip`, which is there even where pip is not installed.
    pip_wheel=$(find "$("$python" -c 'import ensurepip; print(ensurepip.__path__[0])')" /usr/share/python-wheels \
        -name 'pip-*.whl' 2>/dev/null | head -n 1)
fi
if [ -z "$pip_wheel" ]; then
    echo "$python has no pip. Run 'make wheels' first, and build again." >&2
    exit 1
fi

export PIP_QUIET=1 PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
"$target/bin/python" "$pip_wheel/pip" install --no-compile --no-deps --ignore-installed --only-binary :all: \
    --requirement "$here/requirements.txt"
# With no index, this fails if the pins leave anything out.
"$target/bin/pip" install --no-compile --no-index --no-build-isolation "$here/.."

# The build tools and the libraries' own tests are half of the files.
"$target/bin/pip" uninstall --yes setuptools pip
find "$target/lib" -type d -name tests -prune -exec rm -r {} +
"$target/bin/python" -m compileall -q -j 0 "$target/lib"
