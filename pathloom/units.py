"""Rates and times as people read them."""

from __future__ import annotations


def format_rate(rate_bps: float) -> str:
    """A rate with three or four figures and its unit.

    >>> format_rate(2.48e9)
    '2.48 Gb/s'
    """
    for size, prefix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(rate_bps) >= size:
            return f"{rate_bps / size:.4g} {prefix}b/s"
    return f"{rate_bps:.4g} b/s"


def format_time(seconds: float) -> str:
    """A duration with three figures and its unit.

    >>> format_time(0.0123)
    '12.3 ms'
    """
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.4g} s"
