"""The picture of a solve."""

from typing import Any


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install ttgpu's plot extra.") from error
    return matplotlib.pyplot


def convergence_figure(result: Any) -> Any:
    figure, (norms, ranks) = pyplot().subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for name, label in (
        ("relative_residual", "‖r‖ / ‖F‖"),
        ("relative_normal_residual", "‖Lᴴr‖ / ‖LᴴF‖"),
    ):
        points = [(p.iteration, getattr(p, name)) for p in result.history if getattr(p, name)]
        (line,) = norms.plot(*(zip(*points) if points else ([], [])), label=f"{label}, estimated")
        final = getattr(result, name) or float("nan")  # Zero has no place on a log axis.
        norms.plot(result.iterations, final, "o", color=line.get_color(), label=f"{label}, true")
    norms.set(yscale="log", xlabel="iteration", title=f"{result.method}: {result.status.value}")
    norms.legend(fontsize="small")

    growth = [(p.iteration, p.rank) for p in result.history if p.rank is not None]
    if growth:
        ranks.plot(*zip(*growth), drawstyle="steps-mid")
        ranks.set(xlabel="iteration", title="largest rank of the iterate", ylim=0)
    else:
        ranks.bar(range(len(result.x.ranks)), result.x.ranks)
        ranks.set(xlabel="bond", title="ranks of the solution")
    for axis in (norms.xaxis, ranks.xaxis, ranks.yaxis):
        axis.get_major_locator().set_params(integer=True)
    return figure
