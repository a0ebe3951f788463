# Sourced by the other scripts. It sets $root and $venv, and defines `prepare`.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv

# prepare run|dev: create .venv and install into it, unless that was done for this pyproject.toml in this folder.
# INSTALLER=uv is several times as fast as pip, but does not read pip's settings.
prepare() {
  local stamp=$venv/.installed-$1 target="${root}[show,vision]" wanted
  wanted="$root $(cksum <"$root/pyproject.toml")"
  [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && return
  [ "$1" = dev ] && target="${root}[show,vision,dev]"
  if [ ! -x "$venv/bin/pip" ]; then
    local python
    for python in "${PYTHON:-python3}" python3.13 python3.12 python3.11 ""; do
      [ -n "$python" ] || { echo "jaxsar needs Python 3.11 or newer; set PYTHON to one." >&2; exit 1; }
      "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
    done
    "$python" -m venv "$venv"
  fi
  echo "Installing jaxsar into $venv (first use only)..." >&2
  local install=("$venv/bin/python" -m pip install)
  if [ "${INSTALLER:-pip}" = uv ] && "${install[@]}" uv >"$venv/install.log" 2>&1; then
    install=("$venv/bin/uv" pip install --python "$venv/bin/python")
  fi
  "${install[@]}" --editable "$target" >"$venv/install.log" 2>&1 ||
    { tail -n 20 "$venv/install.log" >&2; exit 1; }
  echo "$wanted" >"$stamp"
  echo "$wanted" >"$venv/.installed-run"
}
