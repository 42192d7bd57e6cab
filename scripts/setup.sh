#!/usr/bin/env bash
# Installs what is missing: `product` for running Duebook, `dev` for testing it too. Written for macOS's bash 3.2.
set -euo pipefail
cd "$(dirname "$0")/.."
level=${1:-product}
case $level in product | dev) ;; *) echo "Usage: scripts/setup.sh [product|dev]" >&2 && exit 2 ;; esac

# shellcheck source=scripts/system-packages.sh
. scripts/system-packages.sh

make_environment() {
  if .venv/bin/python -c 'import pip' 2>/dev/null; then return; fi
  say "Making .venv"
  "$(find_python)" -m venv --clear .venv
}

install_python_packages() {
  local stamp=.venv/.installed target=. wanted
  # The folder counts too, since an editable install points at it.
  wanted=$({ pwd -P && cat pyproject.toml constraints.txt; } | cksum)
  if [ -x .venv/bin/duebook ] && .venv/bin/python -c '' 2>/dev/null &&
    grep -qsxF -e "$wanted $level" -e "$wanted dev" $stamp; then return; fi
  if [ "$level" = dev ]; then target='.[dev]'; fi
  say "Installing Python packages into .venv"
  quietly .venv/bin/python -m pip install --disable-pip-version-check --constraint constraints.txt --editable "$target" ||
    fail "The Python packages could not be installed: mend what pip says above, and run this again."
  echo "$wanted $level" >$stamp
}

# The link gives the `temporal` commands of the demo and the docs a program to run.
install_temporal() {
  if [ -x .venv/bin/temporal ]; then return; fi
  local program
  program=$(.venv/bin/python scripts/find_temporal.py)
  ln -sf "$program" .venv/bin/temporal
}

# Tests only validate the compose file, which needs no Docker engine.
install_compose() {
  local link=.venv/bin/docker-compose prefix=$PWD/.venv/compose
  if [ -x $link ]; then return; fi
  rm -f $link
  if has docker-compose && docker-compose version --short 2>/dev/null | grep -qv '^1\.'; then
    ln -s "$(command -v docker-compose)" $link
  elif has docker && docker compose version >/dev/null 2>&1; then
    printf '#!/bin/sh\nexec docker compose "$@"\n' >$link && chmod +x $link
  elif has micromamba && say "Installing docker-compose from conda-forge" &&
    quietly micromamba create --yes --prefix "$prefix" --override-channels --channel conda-forge docker-compose; then
    ln -s "$prefix/bin/docker-compose" $link
  elif has brew && quietly brew install docker-compose; then
    ln -s "$(brew --prefix)/bin/docker-compose" $link
  else
    say "Docker Compose is missing, and its tests will fail: run \`conda install -c conda-forge docker-compose\`."
  fi
}

# A test runs the TypeScript example.
install_example_packages() {
  local folder=examples/typescript
  if cmp -s $folder/package.json $folder/node_modules/.installed; then return; fi
  if has npm && say "Installing the TypeScript example's packages" &&
    (cd $folder && quietly npm install --no-audit --no-fund); then
    cp $folder/package.json $folder/node_modules/.installed
  else
    say "The TypeScript example's test will fail: run \`npm install\` in $folder."
  fi
}

install_tools() {
  install_system_packages "$level"
  if [ "$level" = dev ]; then install_compose; fi
  if [ "$level" = dev ]; then install_example_packages; fi
}

install_duebook() {
  install_python_packages
  install_temporal
}

find_python >/dev/null || install_system_packages product
make_environment
# Nothing goes through the pipe. It runs both at once, so that Ctrl-C stops both and the failure of either counts.
install_tools >&2 | install_duebook
