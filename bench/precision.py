"""Switches that overrule the plan's choice of precision."""

from unittest import mock

from ttgpu._backend.forecast import Cost

_MIXED = "ttgpu._methods.mixed"


def in_double():
    return mock.patch(f"{_MIXED}._may_pay", lambda *_: False)


def mixed_wherever_it_applies():
    """Whatever it costs."""
    return mock.patch.multiple(
        _MIXED, _saving=lambda *_: 1.0, _is_worth_the_risk=lambda rough, _: isinstance(rough, Cost)
    )
