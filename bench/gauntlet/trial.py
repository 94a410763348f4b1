"""One race, in this process. It prints its figures as lines of JSON, as soon as it has them."""

import importlib
import json
import resource
import sys
import time
import tracemalloc
import warnings

import ttgpu
from ttgpu._backend.forecast import best_forecast
from ttgpu._driver import methods

from ..timing import best_of

PATIENCE = 20  # seconds, after which a solve is asked to stop
_MEMORY = 10 * 2**30


def races(part: str) -> dict[str, tuple]:
    rows = importlib.import_module(f"{__package__}.{part}").RACES
    return {
        f"{part}.{row[0].__name__}({', '.join(f'{s:g}' for s in row[1:])})": row for row in rows
    }


def timed(race, patience: float):
    def solves():
        end = time.perf_counter() + patience
        return race.ours(seed=0, callback=lambda _: time.perf_counter() > end)

    return best_of(solves)


def peak(work) -> float:
    """In MB, of the arrays that it allocates."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def report(**figures) -> None:
    print(json.dumps(figures), flush=True)


def alone(race, want, seconds: float) -> None:
    """Each method as the only one of the plan, for as long as the default took."""
    for method in methods.METHODS:
        methods.METHODS = (_Within(method, 5 * seconds),)
        try:
            own, results = timed(race, seconds)
        except MemoryError:
            continue
        if own < seconds and race.miss(results, want) <= 1:
            report(best=(seconds := own), by=method.title)


class _Within:
    """A method that is left out where its set-up, which cannot be stopped, is forecast too long."""

    def __init__(self, method, seconds: float) -> None:
        self._method, self._seconds = method, seconds

    def __getattr__(self, name):
        return getattr(self._method, name)

    def cost(self, problem, goal):
        cost = best_forecast(self._method.cost(problem, goal), self._seconds, problem.place)
        if isinstance(cost, str):
            return cost
        is_quick = cost.setup < self._seconds and not cost.refined
        return cost if is_quick else "too slow"


def main(name: str, *flags: str) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (_MEMORY, _MEMORY))
    warnings.simplefilter("ignore")
    ttgpu.solve(*ttgpu.gallery.convection_diffusion(n=4))
    family, *sizes = races(name.partition(".")[0])[name]
    race = family(*sizes)
    obvious, want = best_of(race.obvious)
    report(obvious=obvious, is_square=race.is_square)
    seconds, results = timed(race, PATIENCE)
    last = results[-1]
    how = f"{last.status.name} {last.method}" if isinstance(last, ttgpu.Result) else "factorized"
    report(ours=seconds, solves=len(results), miss=float(race.miss(results, want)), how=how)
    if "--memory" in flags:
        report(memory=[peak(race.obvious), peak(lambda: race.ours(seed=0))])
    if "--hindsight" in flags:
        report(best=seconds, by="the default")
        alone(race, want, seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
