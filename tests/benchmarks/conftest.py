import sys
from pathlib import Path

# Last, so that the checkout gives `benchmarks` but does not hide an installed spl1.
sys.path.append(str(Path(__file__).parents[2]))
collect_ignore_glob = ["*"] if sys.platform == "win32" else []  # the clock uses POSIX's timers
