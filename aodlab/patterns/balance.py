"""The balance, which says how a pattern's drive is shared between its two axes. docs/model.md has the equations."""

from typing import Any

import numpy as np

from aodlab.base.arguments import number, short_repr
from aodlab.base.errors import AodlabError

MAX_BALANCE = 0.9  # With this balance, the loads of a dim pattern's axes differ by a factor of 100.
# A balance is a whole number of these steps per unit, so that the integer layout of packed segments holds it exactly.
BALANCE_STEPS = 10**9

# The balance of a segment at its start and at its end. It changes linearly in between.
BalanceRamp = tuple[float, float]
NO_BALANCE: BalanceRamp = (0.0, 0.0)


def rounded_balance(balance: float) -> float:
    return round(balance * BALANCE_STEPS) / BALANCE_STEPS


def constant_balance(balance: float) -> BalanceRamp:
    return (balance, balance)


def balance_at(ramp: BalanceRamp, u: float) -> float:
    """Return the balance at u = t / duration."""
    start, end = ramp
    return rounded_balance(start + (end - start) * u)


def balance_for(x_count: int, y_count: int) -> float:
    """Return the balance that suits these numbers of tones.

    Intermodulation comes from the fluctuation of the rf envelope's power. For N equal tones with random phases, its
    relative variance is 1 − 1/N. The balance is the relative difference of the two axes' variances, so it is largest
    if one axis has a lone tone, and is small if both have many.
    """
    x_variance, y_variance = (1 - 1 / max(count, 1) for count in (x_count, y_count))
    if x_variance == y_variance:
        return 0.0
    return rounded_balance(MAX_BALANCE * (x_variance - y_variance) / max(x_variance, y_variance))


def checked_balance(value: float, raw: bool, axes: int) -> float:
    """Return a balance as a rounded float, or refuse it if it is out of range or has nothing to act on."""
    balance = rounded_balance(number("balance", value, -MAX_BALANCE, MAX_BALANCE))
    if balance and raw:
        raise AodlabError("Raw levels give each axis's rf power themselves, so the balance must be 0.")
    if balance and axes == 1:
        raise AodlabError("A balance shares the drive between two axes, but there is only one; it must be 0.")
    return balance


def checked_balance_ramp(value: Any, raw: bool, axes: int) -> BalanceRamp:
    """Return a number or a (start, end) pair as a checked pair."""
    values = list(value) if np.iterable(value) and not isinstance(value, str) else [value, value]
    if len(values) != 2:
        raise AodlabError(f"balance must be one number or a (start, end) pair, not {short_repr(value)}.")
    start, end = (checked_balance(item, raw, axes) for item in values)
    return start, end
