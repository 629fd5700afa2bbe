# Sourced by the scripts here. Moves to a throwaway copy of the checkout, "$work/checkout", so that a developer's
# .venv and caches are neither used nor touched.
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/checkout"
tar -C "$(dirname "${BASH_SOURCE[0]}")/.." -cf - --exclude=./.git --exclude=./.venv --exclude=./build \
    --exclude=./dist --exclude='./.*_cache' --exclude=__pycache__ . | tar -C "$work/checkout" -xf -
cd "$work/checkout"
unset PYTHONPATH
export PIP_DISABLE_PIP_VERSION_CHECK=1
