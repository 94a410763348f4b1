"""The modules that pickles of earlier releases name, and that have since moved."""

import sys
import types

_OLD_MODULES = (
    "_driver.many",
    "_operator.kronecker",
    "_operator.sketch",
    "_operator.train_matrix",
    "_solve.many",
    "_solve.result",
    "_solve.solve",
    "_solvers.amen.options",
    "_solvers.lsqr.options",
    "_solvers.options",
    "_solvers.steps",
    "_solvers.task",
)
_STILL_HERE = ("_driver",)


def answer_for_old_modules(package: types.ModuleType) -> None:
    """Each of them, and each parent that has gone too, now gives the package's public names."""

    def public_name(name: str) -> object:
        if name not in package.__all__:
            raise AttributeError(name)
        return getattr(package, name)

    for path in _OLD_MODULES:
        while path and path not in _STILL_HERE:
            name = f"{package.__name__}.{path}"
            sys.modules[name] = types.ModuleType(name)
            vars(sys.modules[name]).update(__getattr__=public_name, __path__=[])
            path = path.rpartition(".")[0]
