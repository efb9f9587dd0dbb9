"""The words that model files and parameter tables share."""

from typing import Any

# The tables of a model file.
Spec = dict[str, Any]
# The arguments of each kind of distribution, in order.
KINDS = {
    "uniform": ("low", "high"),
    "loguniform": ("low", "high"),
    "triangular": ("low", "mode", "high"),
    "pert": ("low", "mode", "high"),
    "normal": ("mean", "sd"),
    "lognormal": ("median", "gsd"),
    "gamma": ("mean", "sd"),
    "beta": ("mean", "sd"),
    "integers": ("low", "high"),
    "choice": (),
}
TEXT_KEYS = ("description", "unit", "group", "source", "range_source")
