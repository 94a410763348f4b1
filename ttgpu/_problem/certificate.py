"""The truth about one solution, recomputed from it and owing nothing to the solver."""

import math
from collections.abc import Callable
from functools import cached_property

from .._operator.equation import Residual
from .._tensors.forms import Tensor
from .._tensors.tucker import Tucker, train_of
from .judges import Judge
from .problem import Problem, Solution


class Certificate:
    """Each quantity is computed when first asked for. None stands for X = 0."""

    def __init__(self, problem: Problem, x: Solution | None, judge: Callable[[], Judge]) -> None:
        self.x, self._problem, self._judge = x, problem, judge
        self.tensor: Tensor | None = train_of(x) if isinstance(x, Tucker) else x
        self.r = problem.equation.residual(self.tensor)

    @property
    def residual(self) -> float:
        """‖r‖, without the part of F that the reduction has set aside."""
        return self.r.norm

    @property
    def normal(self) -> float:
        """‖Lᴴr‖."""
        return self.r.normal

    @cached_property
    def gap(self) -> float:
        """‖L(X) − L(X*)‖, the distance from the best fit."""
        if self._problem.is_trivial and self.x is None:
            return 0.0
        judge = self._judge()
        return self.residual if judge.is_onto else min(self.residual, judge.gap(self._seen))

    @cached_property
    def error(self) -> float:
        """An estimate of ‖X − X*‖ / ‖X*‖, for the minimiser X* of least norm."""
        if self.tensor is None:
            return 0.0 if self._problem.is_trivial else 1.0
        judge = self._judge()
        if judge.is_blurred:
            return math.inf
        return judge.error(self.tensor, self._seen) + judge.frame.roundoff

    def reopen(self) -> None:
        """Forget what the last judge said."""
        for name in ("gap", "error", "_seen"):
            vars(self).pop(name, None)

    @cached_property
    def _seen(self) -> Residual:
        return self._judge().seen(self.tensor, self.r)
