"""The results file, from which every published figure of the races is made.

It has three tables. `calibrations` and `races` have a row for each case, as contest.py returns
them. Each race names its row of `runs`: the commit, the machine and the versions.
"""

import json
import platform
import re
import subprocess
from importlib.metadata import version
from pathlib import Path

from joblib import cpu_count

from benchmarks.common import peers

PUBLISHED = Path(__file__).with_name("results.json")


def load(file):
    if not file.exists():
        return {"runs": {}, "races": {}, "calibrations": {}}
    results = json.loads(file.read_text("utf-8"))
    if not isinstance(results, dict) or set(results) != {"runs", "races", "calibrations"}:
        raise ValueError("it does not hold the results of a race")
    return results


def save(results, file):
    """Write a line for each row, so that a diff shows which cases changed."""
    tables = []
    for name, table in results.items():
        rows = ",\n".join(f"  {json.dumps(key)}: {json.dumps(row)}" for key, row in table.items())
        tables.append(f'"{name}": {{\n{rows}\n}}')
    draft = file.with_name(f"{file.name}.new")
    draft.write_text("{\n" + ",\n".join(tables) + "\n}\n", "utf-8")
    draft.replace(file)


def record(results, case, race, run):
    """Replace one case's race, and drop any run that is left without one."""
    runs = results["runs"]
    unused = str(max(map(int, runs), default=0) + 1)
    key = next((key for key, known in runs.items() if known == run), unused)
    runs[key] = run
    results["races"][case] = race | {"run": key}
    used = {row["run"] for row in results["races"].values()}
    results["runs"] = {key: known for key, known in runs.items() if key in used}


def this_run(threads, note):
    libraries = {name: version(name) for name in ("spl1", "numpy", "scipy")}
    return {
        "commit": _commit(),
        "machine": f"{cpu_count()} cores of {_processor()}, {platform.system()}",
        "threads": threads,
        "versions": {"Python": platform.python_version(), **libraries, **peers.installed()},
        "note": note,
    }


def _commit():
    def git(*arguments):
        top = Path(__file__).parents[2]
        return subprocess.run(["git", *arguments], cwd=top, capture_output=True, text=True).stdout

    commit = git("rev-parse", "--short", "HEAD").strip() or "unknown"
    return f"{commit} with changes" if git("status", "--porcelain", "-uno", "spl1") else commit


def _processor():
    if platform.system() != "Linux":
        return platform.processor()
    facts = dict(re.findall(r"^(.+?)\s*: (.*)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE))
    vectors = [name for name in ("avx512f", "avx2") if name in facts.get("flags", "").split()]
    family = f"family {facts['cpu family']}" if "cpu family" in facts else None
    details = ", ".join(filter(None, [family, *map(str.upper, vectors[:1])]))
    return facts.get("model name", platform.machine()) + (f" ({details})" if details else "")
