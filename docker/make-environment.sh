#!/bin/sh
# Usage: make-environment.sh PYTHON TARGET [VENV OPTION]...
# Makes a virtual environment with the requirements.txt beside this script. If wheels lie there too, they are all that
# is used, and the base needs neither pip nor a network.
set -eu

here=$(dirname "$0")
python=$1
target=$2
shift 2

"$python" -m venv --without-pip "$@" "$target"
pip_wheel=$(find "$here" -maxdepth 1 -name 'pip-*.whl' | head -n 1)
if [ -n "$pip_wheel" ]; then
    set -- --no-index --find-links "$here"
else
    # The copy of pip that Python carries for `ensurepip`, which is there even where pip is not installed.
    pip_wheel=$(find "$("$python" -c 'import ensurepip; print(ensurepip.__path__[0])')" /usr/share/python-wheels \
        -name 'pip-*.whl' 2>/dev/null | head -n 1)
    set --
fi
if [ -z "$pip_wheel" ]; then
    echo "$python has no pip. Run 'make wheels' first, and build again." >&2
    exit 1
fi

"$target/bin/python" "$pip_wheel/pip" install --quiet --no-cache-dir --disable-pip-version-check \
    --no-deps --ignore-installed --only-binary :all: --requirement "$here/requirements.txt" "$@"
