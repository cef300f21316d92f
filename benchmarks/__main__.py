"""`./run bench [SCRIPT] [ARGS]`. Without the name of a script, it is the race."""

import sys
from importlib import import_module

SCRIPTS = {
    "races": ["race", "publish"],
    "papers": ["solvers", "wright", "lopes", "fountoulakis", "keskar", "hard"],
    "scale": ["rows", "labels", "reader", "cluster", "threads"],
}

if __name__ == "__main__":
    modules = {name: f"{folder}.{name}" for folder, names in SCRIPTS.items() for name in names}
    modules |= {"text": "text", "routes": "routes"}
    script = sys.argv.pop(1) if sys.argv[1:] and sys.argv[1] in modules else "race"
    import_module(f"benchmarks.{modules[script]}").main()
