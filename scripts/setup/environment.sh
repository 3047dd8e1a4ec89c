# shellcheck shell=bash disable=SC2154
# Part of setup.sh: the interpreter, the virtual environment and system packages.

say() { echo "setup: $*" >&2; }
fail() { say "$(printf '%s\n' "$@")" && exit 2; }
have() { command -v "$1" >/dev/null; }
is_root() { [[ $(id -u) == 0 ]]; }
recall() { cat "$state/$1" 2>/dev/null || true; }
remember() { echo "$2" >"$state/$1"; }
link() { ln -sfn "$1" "$links/${1##*/}"; }

pip_install() {
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check "$@" ||
        fail "pip could not install: $*" "Mend the cause that it gives above, and run this again."
}

is_installed() { [[ $(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null) == installed ]]; }

apt_update() {
    [[ -n ${apt_is_current:-} ]] || apt-get update -qq >&2 || say "apt-get update failed; going on"
    apt_is_current=yes
}

# Usage: need_packages PURPOSE ALTERNATIVE PACKAGE...
need_packages() {
    local purpose=$1 alternative=$2 package missing=()
    shift 2
    for package in "$@"; do is_installed "$package" || missing+=("$package"); done
    [[ ${#missing[@]} -gt 0 ]] || return 0
    have apt-get || fail "$purpose needs your system's equivalent of: ${missing[*]}" "$alternative"
    is_root || fail "$purpose needs system packages. Install them, and run this again:" \
        "    sudo apt-get update && sudo apt-get install --no-install-recommends ${missing[*]}" \
        "$alternative"
    say "installing system packages: ${missing[*]}"
    apt_update
    DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends \
        -o DPkg::Lock::Timeout=120 "${missing[@]}" >/dev/null ||
        fail "apt-get could not install: ${missing[*]}" "$alternative"
}

leave_venv() {
    local folder folders kept=
    IFS=: read -ra folders <<<"$PATH"
    for folder in "${folders[@]}"; do
        [[ $folder -ef $venv/bin ]] || kept+=${kept:+:}$folder
    done
    PATH=$kept
}

is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; }
series_of() { "$1" -c 'import sys; print("%d.%d" % sys.version_info[:2])'; }
base_of() { "$1" -c 'import os, sys; print(os.path.realpath(sys.base_prefix), sys.hexversion >> 16)'; }

find_python() {
    local candidate
    if [[ -n ${PYTHON:-} ]]; then
        is_recent "$PYTHON" || fail "PYTHON=$PYTHON is not Python 3.11 or later."
        command -v "$PYTHON"
        return
    fi
    for candidate in "$named_python" python3{,.13,.12,.11,.14} /usr/bin/python3 "$venv/bin/python"; do
        is_recent "$candidate" && command -v "$candidate" && return
    done
    fail "torus needs Python 3.11 or later, and found $(python3 -V 2>/dev/null || echo none)." \
        "Install one (Ubuntu 22.04: sudo apt-get install python3.11-venv python3.11-dev)," \
        "or name one with PYTHON=/path/to/python."
}

# False for an environment that is half-made, too old, or moved from another folder.
venv_is_sound() {
    [[ -f $venv/pyvenv.cfg ]] && is_recent "$venv/bin/python" &&
        grep -qF -- "$venv" "$venv/bin/activate" 2>/dev/null &&
        compgen -G ".venv/lib/python*/site-packages/pip/__main__.py" >/dev/null
}

venv_fits() {
    venv_is_sound || return 1
    [[ $(recall origin) =~ ^(none|$origin|)$ ]] || return 1
    if has_site_dir && [[ -n $(recall site) ]]; then
        [[ $(recall site) == "$PETSC_DIR/${PETSC_ARCH:-}" ]] || return 1
    fi
    [[ -z ${PYTHON:-}${python_is_fixed:-} || $(base_of "$venv/bin/python") == "$(base_of "$python")" ]]
}

make_venv() {
    local aside folder
    if ! venv_fits; then
        # The interpreter of last resort is the old environment's own.
        [[ $python != "$venv"/* ]] || python=$("$python" -c 'import sys; print(sys._base_executable)')
        "$python" -c 'import ensurepip' 2>/dev/null ||
            need_packages "A virtual environment" "Or name another interpreter with PYTHON=." \
                "python$(series_of "$python")-venv"
        if [[ -e $venv || -L $venv ]]; then
            aside=$(mktemp -d "$venv.old.XXXX")
            mv "$venv" "$aside"
            say "the old .venv does not fit. It is now in ${aside##*/}, which you may delete."
        fi
        say "making .venv with $python"
        "$python" -m venv "$venv" || fail "$python could not make $venv."
    fi
    mkdir -p "$links"
    rm -f "$state/finished"
    remember origin "$origin"
    remember python "$named_python"
    folder=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    echo "$links" >"$folder/torus-links.pth"
}

# Changes with whatever could make the last set-up stale.
fingerprint() {
    {
        echo "$root $origin $extras $named_python ${PETSC_DIR:-} ${PETSC_ARCH:-}"
        cat pyproject.toml scripts/setup.sh scripts/setup/*
        ls -dL .venv/bin/torus .venv/lib/python*/site-packages/*-info "$links"/* 2>/dev/null || true
    } | LC_ALL=C sort | cksum
}
