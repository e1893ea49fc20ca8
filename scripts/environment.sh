# Sourced by the other scripts: makes .venv if needed, installs the project, and puts it on PATH.
# $extras names optional dependencies, such as "dev".
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
[ -x "$root/.venv/bin/pip" ] || "${PYTHON:-python3}" -m venv "$root/.venv"
stamp="$root/.venv/installed-${extras:-base}"
wanted=$(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum)
if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
  echo "Installing into $root/.venv" >&2
  log="$root/.venv/install.log"
  "$root/.venv/bin/pip" install -c "$root/constraints.txt" -e "$root${extras:+[$extras]}" >"$log" 2>&1 ||
    { tail -n 30 "$log" >&2; exit 1; }
  echo "$wanted" >"$stamp"
fi
export PATH="$root/.venv/bin:$PATH"
