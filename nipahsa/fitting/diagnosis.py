"""What the data said of each parameter, and whether the sampler can be believed."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from nipahsa.errors import listing
from nipahsa.fitting.posterior import MOST_EVIDENCE_ERROR, MOST_R_HAT, RUNS, Sample, between_over_within, r_hat
from nipahsa.fitting.prior import Prior
from nipahsa.formulas.graph import Array
from nipahsa.model.distributions import Discrete, Distribution
from nipahsa.remarks import Kind, Remark

INFORMED, WEAKLY, COMBINED, UNINFORMED = "informed", "weakly informed", "only in combination", "still the prior"
_MOST_FAILED, _WIDE = 0.02, 0.5


def effective_draws(scores: Array, draws: int) -> int:
    """From how much the runs' means differ, pooled over the parameters, and never more than there are."""
    ratio = float(np.mean([between_over_within(x) for x in scores.transpose(2, 0, 1)]))
    return int(min(RUNS / max(ratio, 1e-300), draws))


def by_parameter(prior: Prior, scores: Array, before: Array) -> tuple[pd.DataFrame, list[Remark]]:
    """`scores` are the posterior's, by run, and `before` the prior's. Widths are compared in those scores."""
    after = scores.reshape(-1, len(prior.names))
    width, shift = (
        after.std(axis=0) / before.std(axis=0),
        (after.mean(axis=0) - before.mean(axis=0)) / before.std(axis=0),
    )
    verdict = np.select(
        [width < 0.6, (abs(width - 1) < 0.1) & (abs(shift) < 0.2)], [INFORMED, UNINFORMED], WEAKLY
    ).astype(object)
    groups = _combinations(after, before, width)
    for group in groups:
        verdict[[k for k in group if width[k] > _WIDE]] = COMBINED
    ends = [_pressed(d, column) for d, column in zip(prior.distributions.values(), after.T, strict=True)]
    table = pd.DataFrame({"parameter": prior.names, "verdict": verdict, "width": width, "pressed": ends})
    table["r_hat"] = [r_hat(x) for x in scores.transpose(2, 0, 1)]
    remarks = []
    for group in groups:
        wide, narrow = ([prior.names[k] for k in group if (width[k] > _WIDE) == side] for side in (True, False))
        text = f"The data fix {listing(wide)} only in combination, so the range of each rests on the priors."
        if narrow:
            text = (
                f"The data fix {listing(wide)} only in combination with {listing(narrow)}, so those narrower ranges "
                "rest partly on the priors too."
            )
        remarks.append(Remark(Kind.FIT, text, parameters=wide + narrow))
    for name, end in zip(prior.names, ends, strict=True):
        if end:
            how = (
                f"is pressed against the {end} end of its prior"
                if end in ("low", "high")
                else f"lies far out in the {end} of its prior"
            )
            remarks.append(
                Remark(
                    Kind.RANGE,
                    f"The posterior of {name} {how}, which so shapes the result. Widen it, if it can be.",
                    parameters=[name],
                )
            )
    return table, remarks


def _left_by_the_others(scores: Array, k: int) -> tuple[float, Array]:
    """The sd of one score given the others, and how much each of those takes from it."""
    x = (scores - scores.mean(axis=0)) / scores.std(axis=0).clip(1e-300)
    others = np.delete(np.arange(x.shape[1]), k)
    terms = np.stack([x[:, others] ** power for power in (1, 2, 3)], axis=2)
    terms = (terms - terms.mean(axis=0)).reshape(len(x), -1)
    weights = np.linalg.solve(terms.T @ terms + 1e-9 * len(x) * np.eye(terms.shape[1]), terms.T @ x[:, k])
    parts = np.zeros(x.shape[1])
    parts[others] = (terms * weights).reshape(len(x), -1, 3).sum(axis=2).std(axis=0)
    return float((x[:, k] - terms @ weights).std()), parts


def _combinations(after: Array, before: Array, width: Array) -> list[list[int]]:
    """A parameter that is still wide, but that others would fix, with those others."""
    groups: list[set[int]] = []
    for k in np.flatnonzero(width > _WIDE).tolist() if len(width) > 1 else ():
        left, parts = _left_by_the_others(after[:: max(len(after) // 4096, 1)], k)
        if left < 0.5 and left < 0.5 * _left_by_the_others(before, k)[0]:
            group = {k, *np.flatnonzero(parts > 0.3 * parts.max()).tolist()}
            groups = [g for g in groups if not g & group] + [group.union(*(g for g in groups if g & group))]
    return [sorted(group) for group in groups]


def _pressed(distribution: Distribution, scores: Array) -> str:
    if isinstance(distribution, Discrete):
        return ""
    for end, sign, cut in zip(("low", "high"), (1, -1), distribution.limits, strict=True):
        near, middle = np.quantile(ndtr(sign * scores), [0.05, 0.5])
        at_end = distribution.has_ends or (
            np.isfinite(cut) and abs(distribution.ppf(0.5 - sign * 0.499999) - cut) < 1e-3 * np.ptp(distribution.span)
        )
        # Piled up at an end, a twentieth of the draws lie within a sixth of the way to the median.
        if at_end and near < middle / 6 and middle < 0.3:
            return end
        if not at_end and middle < 0.005:
            return f"{end} tail"
    return ""


def convergence(sample: Sample, table: pd.DataFrame) -> list[Remark]:
    """The failures, if any."""
    reasons = []
    if not sample.finished:
        reasons.append("the particles did not move freely")
    if len(apart := table[table["r_hat"] > MOST_R_HAT]):
        reasons.append(f"they disagree on {listing(apart['parameter'], 6)} (R-hat up to {apart['r_hat'].max():.3g})")
    if sample.evidence[1] > MOST_EVIDENCE_ERROR:
        logs = [run.log_evidence for run in sample.runs]
        reasons.append(f"their log evidence ranges from {min(logs):.1f} to {max(logs):.1f}")
    text = (
        f"The fit has not converged, so do not use its numbers. In {RUNS} independent runs, {listing(reasons)}. "
        "Narrow the priors to what is plausible, fix some parameters, or raise n."
    )
    failures = [Remark(Kind.NOT_CONVERGED, text)] if reasons else []
    if (share := max(run.failed_share for run in sample.runs)) > _MOST_FAILED:
        text = f"Close to the posterior, {share:.0%} of solves failed, so it may lack values that fit the data."
        failures.append(Remark(Kind.FAILED_RUNS, text))
    return failures
