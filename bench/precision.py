"""Switches that overrule the plan's choice of precision."""

from unittest import mock

_MIXED = "ttgpu._methods.mixed"


def in_double():
    return mock.patch(f"{_MIXED}._saving", lambda *_: 0.0)


def mixed_wherever_it_applies():
    """Whatever it costs."""
    return mock.patch.multiple(_MIXED, _saving=lambda *_: 1.0, _is_worth_the_risk=lambda *_: True)
