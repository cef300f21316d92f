"""The contest on one case: spl1's default call against the fastest peer that is as accurate.

Tolerances mean different things in different packages. So a calibration first finds the optimum,
and the loosest tolerance that brings each peer within ACCURACY of it. That needs no quiet machine,
and is kept. The race itself then times only the peers that might win.
"""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from benchmarks.common import peers
from benchmarks.common.timing import TOLERANCES, Failed, TooSlow
from benchmarks.races import searches

ACCURACY = 1e-4  # spl1's default tol
CAP = 20  # on each speed-up in a mean, so that one runaway win cannot carry it
PATIENCE = 2  # a peer that took this many times the fastest one's time in calibration is out
CONTENDERS = 3  # the most set-ups that are raced
GRACE = 3  # seconds within which no fit is cut short, as its package would have to start again
MOST_RUNS, ENOUGH = 7, 1  # a fit is repeated this often, or for this many seconds
LONG = 10  # seconds. So long a fit gains by its threads, and is not tried without them.


def accurate(objectives, optimum):
    excess = (objectives - np.asarray(optimum)) / np.abs(optimum)
    if np.any(excess < -ACCURACY):
        raise AssertionError(f"a fit beat the supposed optimum by {-np.min(excess):.1e}")
    return bool(np.all(excess <= ACCURACY))


def fingerprint(task):
    return [*task.X.shape, float(f"{task.alpha_max:.7g}")]


def suits(calibration, task, rivals):
    """Whether a calibration was made on this data, and tried all these peers."""
    if not calibration or not set(rivals) <= set(calibration["tried"]):
        return False
    return np.allclose(calibration["data"], fingerprint(task), rtol=1e-6, atol=0)


def calibrate(stopwatch, task, rivals, limit):
    """The optimum, and the tolerance and one-thread time of each set-up that is not too slow."""
    with stopwatch.ready("spl1", peers.ours, task, threads=1) as attempt:
        optimum = [float(f"{value:.9g}") for value in attempt(ACCURACY / 100)[1]]
    found = {}
    for peer in rivals:
        for name, adapter in peers.set_ups(peer, task).items():
            if result := _tuned(stopwatch.ready(peer, adapter, task, 1), optimum, limit):
                found[name] = {"tol": result[0], "seconds": rounded(result[1])}
                limit = min(limit, PATIENCE * result[1])
    ranked = dict(sorted(found.items(), key=lambda item: item[1]["seconds"]))
    return {"data": fingerprint(task), "tried": rivals, "peers": ranked, "optimum": optimum}


def race(stopwatch, task, calibration, rivals, threads, limit):
    """spl1's seconds, and the fastest peer with its seconds if any finishes."""
    optimum = calibration["optimum"]
    with stopwatch.ready("spl1", peers.ours, task, threads) as attempt:
        seconds, objectives = attempt(None)
        ours = _best(attempt, None, seconds)
    if not accurate(objectives, optimum):
        raise AssertionError("spl1's certified fit is not near the optimum")
    times = {}
    for peer, adapter, tol in _contenders(task, calibration, rivals):
        for team in sorted({1, threads}, reverse=True) if peer in peers.THREADED else [threads]:
            if team < threads and min(times.values(), default=math.inf) > LONG:
                continue
            entrant = partial(adapter, threads=team) if peer in peers.THREADED else adapter
            with (
                suppress(TooSlow, Failed),
                stopwatch.ready(peer, entrant, task, threads) as attempt,
            ):
                if result := _loosest(attempt, optimum, tol, limit):
                    times[peer] = min(_best(attempt, *result), times.get(peer, math.inf))
                    limit = min(limit, PATIENCE * times[peer])
    if not times:
        return {"spl1": rounded(ours)}
    fastest = min(times, key=times.get)
    return {"spl1": rounded(ours), "peer": fastest, "seconds": rounded(times[fastest])}


def race_search(stopwatch, search, rivals, threads, limit):
    """The same for a search, with test losses. `cut` says that the peer's time is a lower bound."""
    with stopwatch.ready("spl1", searches.ours, search, threads) as attempt:
        ours, our_loss = attempt(None)
    result = {"spl1": rounded(ours), "losses": [rounded(our_loss)]}
    if "glmnet" not in rivals:
        return result
    limit = min(limit, CAP * ours)
    adapter = partial(searches.glmnet, threads=threads)
    try:
        with stopwatch.ready("glmnet", adapter, search, threads) as attempt:
            theirs, their_loss = attempt(None, limit)
    except TooSlow:
        return result | {"peer": "glmnet", "seconds": rounded(limit), "cut": True}
    result["losses"].append(rounded(their_loss))
    return result | {"peer": "glmnet", "seconds": rounded(theirs)}


def rounded(value):
    return float(f"{value:.4g}")


def _contenders(task, calibration, rivals):
    """The peer, adapter and tolerance of each set-up that was near the fastest in calibration."""
    known = {
        name: (peer, adapter)
        for peer in rivals
        for name, adapter in peers.set_ups(peer, task).items()
    }
    ranked = [(name, found) for name, found in calibration["peers"].items() if name in known]
    for name, found in ranked[:CONTENDERS]:
        if found["seconds"] <= PATIENCE * ranked[0][1]["seconds"]:
            yield *known[name], found["tol"]


def _tuned(session, optimum, limit):
    """A set-up's loosest sufficient tolerance and its seconds, unless it is too slow or fails."""
    # At the loosest of all a package may never end, so that one is tried last.
    loosest, second, *_ = TOLERANCES
    result = None
    with suppress(TooSlow, Failed), session as attempt:
        if result := _loosest(attempt, optimum, second, limit):
            tol, seconds = result
            if seconds < ENOUGH / MOST_RUNS:
                result = tol, _best(attempt, tol, seconds)
            if tol == second and seconds <= PATIENCE * limit:
                seconds, objectives = attempt(loosest, max(PATIENCE * seconds, GRACE))
                if accurate(objectives, optimum):
                    result = loosest, min(seconds, result[1])
    return result


def _loosest(attempt, optimum, start, limit):
    """The first tolerance from `start` on that is enough, and its seconds, unless past `limit`."""
    for tol in (tol for tol in TOLERANCES if tol <= start):
        seconds, objectives = attempt(tol, max(limit, GRACE))
        if accurate(objectives, optimum):
            return tol, seconds
        if seconds > limit:
            break
    return None


def _best(attempt, tol, first):
    times = [first]
    while len(times) < MOST_RUNS and sum(times) < ENOUGH:
        times.append(attempt(tol, judged=False)[0])
    return min(times)
