# shellcheck shell=bash
# What Duebook needs from the system, how to tell that it is there, and how apt and Homebrew install it.

# name | test | apt's packages | Homebrew's | whether set-up can go on without it
PRODUCT_NEEDS='Python 3.11 or later|find_python|python3 python3-venv|python@3.13|no
Pango|has_library pangoft2-1.0|libpango-1.0-0 libpangoft2-1.0-0|pango|no
The HarfBuzz subset library|has_library harfbuzz-subset|libharfbuzz-subset0|harfbuzz|yes
Noto Sans|has_font Noto Sans Hebrew|fontconfig fonts-noto-core|font-noto-sans font-noto-sans-hebrew font-noto-sans-arabic|yes
Noto Sans CJK|has_font Noto Sans CJK JP|fontconfig fonts-noto-cjk|font-noto-sans-cjk|yes'
DEV_NEEDS='PostgreSQL|has_postgres|postgresql|postgresql@17|yes
Chromium|has_browser|chromium-headless-shell|google-chrome|yes
Poppler|has pdftotext|poppler-utils|poppler|yes
Node.js|has npm|nodejs npm|node|yes'

say() { echo "$*" >&2; }
fail() { say "$*" && exit 1; }
has() { command -v "$1" >/dev/null 2>&1; }

# Shows a command's output only if it fails.
quietly() {
  local output
  output=$("$@" 2>&1 </dev/null) || { echo "$output" | tail -n 20 >&2 && return 1; }
}

find_python() {
  local python system=
  # The system's own build is optimised, and one that pyenv has compiled is not.
  case :$PATH: in *:/usr/bin:*) system=/usr/bin/python3 ;; esac
  for python in ${PYTHON:+"$PYTHON"} ${system:+"$system"} python3 python3.13 python3.12 python3.11 python3.14; do
    # Debian ships ensurepip, which venv needs, apart from Python.
    if "$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      command -v "$python" && return
    fi
  done
  return 1
}

has_library() {
  if [ "$(uname -s)" = Darwin ]; then
    has brew && [ -e "$(brew --prefix)/lib/lib$1.dylib" ]
  else
    PATH=$PATH:/sbin:/usr/sbin ldconfig -p 2>/dev/null | grep -F "lib$1.so" >/dev/null
  fi
}

has_font() { has fc-list && [ -n "$(fc-list "$*" family)" ]; }

has_postgres() {
  local initdb
  for initdb in /usr/lib/postgresql/*/bin/initdb {/opt/homebrew,/usr/local}/opt/postgresql*/bin/initdb initdb; do
    if has "$initdb"; then return; fi
  done
  return 1
}

has_browser() {
  has chromium-headless-shell || has chromium || has chromium-browser || has google-chrome ||
    [ -d "/Applications/Google Chrome.app" ]
}

# Prints the lines of a table of needs whose test fails.
missing_from() {
  local name test rest
  echo "$1" | while IFS='|' read -r name test rest; do
    $test >/dev/null </dev/null || echo "$name|$test|$rest"
  done
}

install_with_apt() {
  local root=(env DEBIAN_FRONTEND=noninteractive) package
  if [ "$(id -u)" != 0 ]; then
    # Ask for a password now, while the prompt can be seen, and never when nobody can answer.
    has sudo && { sudo -n true 2>/dev/null || { [ -t 0 ] && sudo -v; }; } || return 0
    root=(sudo "${root[@]}")
  fi
  local install=("${root[@]}" apt-get install --yes --no-install-recommends -o DPkg::Lock::Timeout=120)
  say "Installing with apt: $*"
  quietly "${root[@]}" apt-get update || true
  if "${install[@]}" "$@" >/dev/null 2>&1 </dev/null; then return; fi
  # One package that this release lacks must not keep the others out.
  for package in "$@"; do quietly "${install[@]}" "$package" || true; done
}

install_with_brew() {
  local package
  say "Installing with Homebrew: $*"
  for package in "$@"; do quietly brew install "$package" || true; done
}

install_system_packages() {
  local needs=$PRODUCT_NEEDS missing name apt brew optional how stop=no
  if [ "$1" = dev ]; then needs=$needs$'\n'$DEV_NEEDS; fi
  missing=$(missing_from "$needs")
  if [ -z "$missing" ]; then return; fi
  # shellcheck disable=SC2046 # One argument for each package.
  if has apt-get; then
    install_with_apt $(echo "$missing" | cut -d '|' -f 3 | tr ' ' '\n' | sort -u)
  elif has brew; then
    install_with_brew $(echo "$missing" | cut -d '|' -f 4)
  fi
  hash -r
  while IFS='|' read -r name _ apt brew optional; do
    if [ -z "$name" ]; then continue; fi
    if [ "$(uname -s)" = Darwin ]; then
      how="run \`brew install $brew\`"
    elif has apt-get; then
      how="run \`sudo apt-get install $apt\`"
    else
      how="install what Debian calls \`$apt\`"
    fi
    case $name in Python*) how="$how, or name a newer one in PYTHON if that is too old" ;; esac
    say "$name is missing: $how."
    if [ "$optional" = no ]; then stop=yes; fi
  done <<<"$(missing_from "$missing")"
  if [ $stop = yes ]; then exit 1; fi
}
