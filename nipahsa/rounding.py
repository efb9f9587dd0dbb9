"""Numbers for a reader, with no more digits than their interval supports."""

import math


def rounded(value: float, places: int) -> str:
    value = round(value, places) + 0.0
    if places > 7 or abs(value) >= 1e12:
        return f"{value:.{max(places + math.floor(math.log10(abs(value))), 0)}e}" if value else "0"
    return f"{value:,.{max(places, 0)}f}"


def places_for(spread: float) -> int:
    """The decimal places that give two digits of `spread`."""
    return 1 - math.floor(math.log10(spread))


def with_interval(value: float, low: float, high: float, like: float = 0) -> tuple[str, str, str]:
    """The width has two digits. An end that is far smaller than the width keeps one of its own.

    A width that is about `like` another is rounded as that one is, so that rounding does not pass for a difference.
    """
    if not all(map(math.isfinite, (value, low, high))):
        return ("undefined",) * 3
    size = max(abs(value), abs(low), abs(high)) or 1
    width = like if like / 3 < high - low < 3 * like else high - low
    places = min(places_for(max(width, 1e-6 * size)), places_for(size) + 2)
    if all(float(x).is_integer() for x in (value, low, high)):
        places = min(places, 0)
    first, second, third = (
        rounded(x, max(places, places_for(abs(x)) - 1) if abs(x) > 1e-6 * size else places) for x in (value, low, high)
    )
    return first, second, third


def with_error(value: float, error: float) -> str:
    """Down to the first digit of its standard error, doubled, and with at most three digits."""
    if not value or not math.isfinite(value):
        return "undefined" if value else "0"
    own = places_for(abs(value))
    return rounded(value, max(min(places_for(2 * error) - 1 if error > 0 else own + 1, own + 1), own - 1))


def percent(share: float, error: float = 0) -> str:
    """Never 0% or 100% for what is only nearly so."""
    if 0.99 < share < 1:
        return "over 99%"
    if 0 < share < 0.1 and error > 0:
        places = places_for(100 * share)
        return f"{rounded(100 * share, places - (places_for(200 * error) - 1 < places))}%"
    return "under 1%" if 0 < share < 0.01 else f"{share:.0%}"


def share_of_variance(estimate: float, low: float, high: float) -> str:
    """To the nearest tenth where the interval is wider than that."""
    rough, share = high - low > 0.1, min(estimate, 1)
    return "about " * bool(rough) + percent(max(round(share, 1), 0.1) if rough and share > 0.05 else share)
