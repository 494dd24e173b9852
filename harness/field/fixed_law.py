"""The law for the links of fixed devices that were never seen.

    loss = law(distance) + the device's excess + the gateway's offset + the link's shadowing

The excess has a prior of two parts: ordinary devices, around 0 dB, and weak ones, as in cellars.
A device is more probably weak if its neighbours are. That is what tells a cellar from an unlucky
link where there is only one gateway.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special, stats
from scipy.spatial import KDTree

from analytic.arrays import Array
from analytic.radio.propagation import Fading
from harness.field.jackknife import Interval, jackknife_interval
from harness.field.path_loss import Law, check_exponent, law_blocks, reference_distance_m

_EXCESSES_DB, _NO_EXCESS = np.arange(-20, 61, 2.5), np.zeros(1)
_WEAK_SPREAD_DB = 5
_PARAMETERS = np.array(
    [  # The prior's mean and deviation, the bounds, and a step that matters.
        [130, 100, -100, 400, 8],  # The loss at the reference distance
        [3.4, 5, -10, 30, 3],  # The exponent
        [2, 2, -1, 4, 0.7],  # Log shadowing
        [0, 6, 0.5, 15, 10],  # The deviation of ordinary devices' excess
        [-2, 2, -10, 10, 5],  # The log odds of being weak
        [0, 3, 0, 10, 5],  # What weak neighbours add to those
        [20, 7, 10, 45, 30],  # The mean excess of weak devices
    ]
)
_OFFSET = [0, 5, -40, 40, 10]
_PRIOR, _OFFSETS = slice(3, 7), slice(7, None)
_MIXTURE_FITS = 2
_NEAREST_GATEWAYS, _NEIGHBOURS, _MOST_PAIRS = 8, 4, 20_000
_FEWEST_DEVICES = 5
_ADR_AT_WORK, _SF_BY_POWER, _OUTLIER_FRACTION, _SIGNIFICANT_T = 0.5, 0.9, 0.02, 3
_MOST_COMPARED = 1500
_OUT_OF_REACH_Z = 3.5
_NO_LIMIT_DB = 0
"""All that is known of the loss between a device and a gateway that were never on together."""
_SOFT_EDGE_DB, _FEWEST_FRAMES, _HEARD_AT_LIMIT = 1, 3, (0.15, 0.85)


class FixedLaw(NamedTuple):
    """A law, each device's excess and each gateway's offset."""

    law: Law
    excess_db: Array
    offset_db: Array
    unheard_db: Array
    """The loss to be expected of each link, [device, gateway], given that it went unheard.

    It is NaN where the law makes that as good as certain.
    """
    uncertainty_db: Array
    """The standard deviation of that loss."""


@dataclass(frozen=True)
class _Pairs:
    """Each device's links with its nearest gateways, [device, link], or [device, 1]."""

    gateway: Array
    decibels: Array
    """10 log10 of the distance over the reference distance."""
    loss_db: Array
    """NaN where it is known only to be over `limit_db`."""
    limit_db: Array
    variance: Array
    listed_db: Array
    """The device is here only because one of its links loses less than this."""
    bound_db: Array
    """If finite, all that is known is that one of its links loses less than this."""
    neighbours: Array
    """The mean residual of the devices around it, in standard deviations."""

    def take(self, rows: Array | slice) -> "_Pairs":
        return _Pairs(*(values[rows] for values in vars(self).values()))


def fit_fixed_law(
    devices: pd.DataFrame,
    distance_m: Array,
    loss_db: Array,
    frames: Array,
    sent: Array,
    fading: Fading,
    given: tuple[Law, Array] | None = None,
) -> FixedLaw:
    """Fit by maximum likelihood, allowing for unheard links and for devices that no log lists.

    Args:
        devices: It has `x_m`, `y_m`, `sf`, the loss `budget_db` that leaves just the
            sensitivity, and whether it `adapts` its power unseen.
        distance_m: Between the antennas, [device, gateway].
        loss_db: The measured losses, with NaN for links that went unheard.
        frames: How many frames measured each.
        sent: How many the device sent while the gateway was on the air.
        fading: That of a usual link.
        given: A survey's law and offsets, which are then kept.
    """
    nearest = np.argsort(distance_m, axis=1)[:, :_NEAREST_GATEWAYS]
    near_m, near_db, near_frames = (
        np.take_along_axis(each, nearest, 1) for each in (distance_m, loss_db, frames)
    )
    position_m, is_heard = devices[["x_m", "y_m"]].to_numpy(), ~np.isnan(near_db)
    place = np.unique(position_m, axis=0, return_inverse=True)[1].ravel()
    heard = pd.DataFrame({"distance_m": near_m[is_heard], "position": place[is_heard.nonzero()[0]]})
    reference_m = given[0].distance_m if given else reference_distance_m(heard)
    decibels = 10 * np.log10(distance_m / reference_m)
    # At this loss, the strongest of a device's frames is as likely to be heard as not.
    unheard_db = devices[["budget_db"]].to_numpy() + fading.own.level_db(
        1 - 0.5 ** (1 / sent.clip(1))
    )
    unheard_db = np.where(sent > 0, unheard_db, _NO_LIMIT_DB)
    near_limit_db, near_sent = (np.take_along_axis(each, nearest, 1) for each in (unheard_db, sent))
    whole = _Pairs(
        nearest,
        np.take_along_axis(decibels, nearest, 1),
        near_db,
        near_limit_db,
        fading.sd_db**2 / np.where(is_heard, near_frames, np.sqrt(near_sent.clip(1))),
        near_limit_db,
        np.full((len(devices), 1), np.nan),
        np.zeros((len(devices), 1)),
    )
    usual_sent = pd.DataFrame(sent).where(sent > 0).median().fillna(1).to_numpy()
    sure = _surely_seen(whole, devices, np.where(near_sent > 0, usual_sent[nearest], 0), fading)
    rows = np.flatnonzero((sure.loss_db <= sure.listed_db).any(axis=1))
    rows = rows[:: nearest[rows].size // _MOST_PAIRS + 1]

    table = np.vstack([_PARAMETERS, np.tile(_OFFSET, (distance_m.shape[1], 1))])
    if given:
        table[:2, 2:4] = [[given[0].loss_db.value + given[1].mean()], [given[0].exponent.value]]
        table[_OFFSETS, 2:4] = given[1][:, None]
    if ((~np.isnan(sure.loss_db[rows])).sum(axis=1) > 1).sum() < _FEWEST_DEVICES:
        table[3, 3] = table[3, 2]  # One link cannot tell an ordinary excess from its shadowing.
    excesses_db = _NO_EXCESS
    best, cost = _maximise(sure.take(rows), excesses_db, table, table[:, 0])
    other, judged_by = np.r_[best[:2], best[2] - 0.3, 3, -2, 1, 20, best[_OFFSETS]], best
    # Weak devices bend the plain law towards them, so neighbours are judged again by the new one.
    for _ in range(_MIXTURE_FITS):
        residual = (near_db - _mean_db(judged_by, whole)) / np.exp(judged_by[2])
        neighbours = _around(position_m, residual)
        whole, sure = (replace(each, neighbours=neighbours) for each in (whole, sure))
        other, other_cost = _maximise(sure.take(rows), _EXCESSES_DB, table, other)
        judged_by = other
    if other_cost < cost:  # Its prior already charges for the further parameters.
        best, excesses_db = other, _EXCESSES_DB

    parts = np.array_split(np.arange(len(devices)), nearest.size // _MOST_PAIRS + 1)
    posterior = np.vstack([_evaluate(best, whole.take(each), excesses_db)[2] for each in parts])
    excess_db = posterior @ excesses_db
    variance = np.exp(2 * best[2]) + np.maximum(posterior @ excesses_db**2 - excess_db**2, 0)
    offset_db = best[_OFFSETS] - best[_OFFSETS].mean()
    mean_db = best[0] + best[1] * decibels + excess_db[:, None] + offset_db
    unheard = _beyond(mean_db, np.sqrt(variance)[:, None], unheard_db)
    if given:
        return FixedLaw(given[0], excess_db, given[1], *unheard)

    block = law_blocks(position_m[rows], place[rows])
    scores = _evaluate(best, sure.take(rows), excesses_db)[1]
    # The scores' outer product stands for the Hessian, and one Newton step for each refit.
    information = scores.T @ scores + np.diag(table[:, 1] ** -2.0)
    free = (best > table[:, 2]) & (best < table[:, 3])
    free[:3] = True
    sums = pd.DataFrame(scores[:, free]).groupby(block).sum().to_numpy()
    others = best[free] - np.linalg.solve(information[free][:, free], sums.T).T
    loss, exponent, log_sd = (jackknife_interval(best[n], others[:, n]) for n in range(3))
    check_exponent(exponent)
    # A new link is uncertain by its shadowing, and by what is not known of the device's excess.
    shadowing_db = np.exp(np.subtract(log_sd, best[2]).clip(max=4)) * np.sqrt(variance.mean())
    law = Law(
        reference_m,
        loss,
        exponent,
        Interval(*shadowing_db.tolist()),
        len(heard),
        int(np.isfinite(sure.bound_db[:, 0]).sum()),
        len(others),
        tuple(np.quantile(heard["distance_m"], [0.05, 0.95])),
    )
    return FixedLaw(law, excess_db, offset_db, *unheard)


def _surely_seen(pairs: _Pairs, devices: pd.DataFrame, sent: Array, fading: Fading) -> _Pairs:
    """Censor the links at a loss up to which every one is in the log, and is well measured.

    If SFs are chosen by power, a weaker device would have got a slower one, and been listed too.
    If they only follow it loosely, the one safe limit is the fastest SF's. `sent` is how many
    messages each link's gateway could usually hear of a device, or 0 if none of this one.
    """
    fade_db = fading.own.level_db(np.clip(_FEWEST_FRAMES / sent.clip(1), *_HEARD_AT_LIMIT))
    budget_db = devices[["budget_db"]].to_numpy()

    def limit_at(budget_db: Array) -> Array:
        return np.where(sent > 0, budget_db + fade_db - _SOFT_EDGE_DB, _NO_LIMIT_DB)

    limit_db = listed_db = limit_at(budget_db)
    least_db, sf = np.fmin.reduce(pairs.loss_db, axis=1), devices["sf"].to_numpy()
    known = ~np.isnan(least_db)
    concordance = _concordance(sf[known], least_db[known])
    strong = (pairs.loss_db <= limit_at(budget_db.min())).any(axis=1)
    if concordance > _SF_BY_POWER:
        listed_db = limit_at(budget_db.max())
    elif _sf_tells_of_loss(pairs.decibels[strong, 0], sf[strong], least_db[strong]):
        listed_db = limit_at(budget_db.min())
    # ADR lowers the power only at the fastest SF. A bound that depended on the device would bias
    # the fit, so one bound is applied to all.
    reduced = known & devices["adapts"].to_numpy() & (sf == sf.min()) & (concordance > _ADR_AT_WORK)
    bound_db = pairs.bound_db
    if reduced.sum() >= _FEWEST_DEVICES:
        common_db = np.quantile(least_db[reduced], 1 - _OUTLIER_FRACTION)
        is_bounded = (reduced | (least_db < common_db))[:, None]
        bound_db = np.where(is_bounded, np.minimum(common_db, listed_db), np.nan)
    return replace(
        pairs,
        loss_db=np.where(pairs.loss_db <= limit_db, pairs.loss_db, np.nan),
        limit_db=limit_db,
        variance=fading.sd_db**2 / sent.clip(1),
        listed_db=listed_db,
        bound_db=bound_db,
    )


def _mean_db(parameters: Array, pairs: _Pairs) -> Array:
    offset_db = parameters[_OFFSETS] - parameters[_OFFSETS].mean()
    return np.asarray(parameters[0] + parameters[1] * pairs.decibels + offset_db[pairs.gateway])


def _evaluate(parameters: Array, pairs: _Pairs, excesses_db: Array) -> tuple[Array, Array, Array]:
    """Each device's log-likelihood, its gradient, and the posterior of its excess.

    The likelihood is P(its links) / P(it is listed), each summed over the prior of its excess.
    """
    mean_db = _mean_db(parameters, pairs)[:, :, None] + excesses_db
    shadowing = np.exp(2 * parameters[2])
    sd_db = np.sqrt(shadowing + pairs.variance)[:, :, None]

    def over(limit_db: Array, rows: Array | slice = slice(None)) -> Array:
        """log P(loss > limit), and its derivatives by the mean in sds and by log sd."""
        z = (limit_db[rows, :, None] - mean_db[rows]) / sd_db[rows]
        value = special.log_ndtr(-z)
        hazard = np.exp(-(z**2) / 2 - value) / np.sqrt(2 * np.pi)
        return np.array([value, hazard, hazard * z])

    def any_within(terms: Array) -> Array:
        """The same for P(any link is within its limit), with the value spread over the links."""
        none = np.minimum(terms[0].sum(axis=1, keepdims=True), -1e-200)
        value = np.log(-np.expm1(none))
        terms = terms * -np.exp(none - value)
        terms[0] = value / terms.shape[2]
        return terms

    seen = over(pairs.limit_db)
    is_same = np.array_equal(pairs.limit_db, pairs.listed_db)
    listed = any_within(seen if is_same else over(pairs.listed_db))
    exact, bounded = ~np.isnan(pairs.loss_db), np.isfinite(pairs.bound_db[:, 0])
    exact_sd_db = np.broadcast_to(sd_db[:, :, 0], exact.shape)[exact][:, None]
    z = (pairs.loss_db[exact][:, None] - mean_db[exact]) / exact_sd_db
    seen[:, exact] = [-(z**2) / 2 - np.log(exact_sd_db), z, z**2 - 1]
    seen[:, bounded] = any_within(over(pairs.bound_db, bounded))

    log_prior = _log_prior(parameters[_PRIOR], pairs.neighbours, excesses_db)
    joint = [log_prior + terms[0].sum(axis=1) for terms in (seen, listed)]
    totals = [special.logsumexp(each, axis=1, keepdims=True) for each in joint]
    posterior, of_listed = (np.exp(each - total) for each, total in zip(joint, totals, strict=True))
    by_mean, by_log_sd = np.einsum("kdle,de->kdl", seen[1:], posterior) - np.einsum(
        "kdle,de->kdl", listed[1:], of_listed
    )
    by_mean /= sd_db[:, :, 0]
    scores = np.zeros((len(by_mean), len(parameters)))
    by_law = by_mean, by_mean * pairs.decibels, by_log_sd * shadowing / sd_db[:, :, 0] ** 2
    scores[:, :3] = np.sum(by_law, axis=2).T
    for index, step in enumerate(1e-6 * np.eye(4), _PRIOR.start):
        change = _log_prior(parameters[_PRIOR] + step, pairs.neighbours, excesses_db) - log_prior
        scores[:, index] = (change * (posterior - of_listed)).sum(axis=1) / step.sum()
    np.put_along_axis(scores[:, _OFFSETS], pairs.gateway, by_mean, 1)
    scores[:, _OFFSETS] -= scores[:, _OFFSETS].mean(axis=1, keepdims=True)
    return (totals[0] - totals[1])[:, 0], scores, posterior


def _log_prior(parameters: Array, neighbours: Array, excesses_db: Array) -> Array:
    """The log probability of each excess, [device, excess]."""
    ordinary_db, log_odds, by_neighbours, weak_db = parameters
    ordinary = special.softmax(-((excesses_db / ordinary_db) ** 2) / 2)
    weak = special.softmax(-(((excesses_db - weak_db) / _WEAK_SPREAD_DB) ** 2) / 2)
    is_weak = special.expit(log_odds + by_neighbours * neighbours)
    return np.asarray(np.log((1 - is_weak) * ordinary + is_weak * weak + 1e-300))


def _maximise(pairs: _Pairs, excesses_db: Array, table: Array, start: Array) -> tuple[Array, float]:
    """The most probable parameters, and minus their log probability."""
    centre, width, low, high, step = table.T
    step = step / np.sqrt(max(len(pairs.gateway), 1))

    def cost(scaled: Array) -> tuple[float, Array]:
        values, scores, _ = _evaluate(scaled * step, pairs, excesses_db)
        z = (scaled * step - centre) / width
        return z @ z / 2 - values.sum(), (z / width - scores.sum(axis=0)) * step

    found = optimize.minimize(
        cost,
        np.clip(start, low, high) / step,
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([low / step, high / step]),
        options={"gtol": 0.01},
    )
    return found.x * step, float(found.fun)


def _around(position_m: Array, residual: Array) -> Array:
    """The mean residual of the heard links of each device's nearest neighbours, [device, 1]."""
    own = pd.DataFrame(residual).mean(axis=1).fillna(0).to_numpy()
    count = min(_NEIGHBOURS + 1, len(own))
    near = KDTree(position_m).query(position_m, range(1, count + 1))[1]
    is_other = near != np.arange(len(own))[:, None]
    return np.asarray((own[near] * is_other).sum(axis=1) / is_other.sum(axis=1).clip(1))[:, None]


def _beyond(mean_db: Array, sd_db: Array, limit_db: Array) -> tuple[Array, Array]:
    """The mean and the deviation of a normal loss, given that it is over a limit."""
    z = (limit_db - mean_db) / sd_db
    hazard = np.exp(stats.norm.logpdf(z) - special.log_ndtr(-z))
    loss_db = np.where(z > -_OUT_OF_REACH_Z, mean_db + sd_db * hazard, np.nan)
    return loss_db, sd_db * np.sqrt(np.maximum(1 + hazard * (z - hazard), 0))


def _concordance(first: Array, second: Array) -> float:
    """Goodman and Kruskal's gamma: 1 if, wherever two rows differ, both values differ alike."""
    step = len(first) // _MOST_COMPARED + 1
    signs = [np.sign(each[::step, None] - each[::step]) for each in (first, second)]
    alike = signs[0] * signs[1]
    return float(alike.sum() / max(np.abs(alike).sum(), 1))


def _sf_tells_of_loss(decibels: Array, sf: Array, loss_db: Array) -> bool:
    """Whether, at equal distance, slower SFs go with greater losses."""
    design = np.column_stack([np.ones(len(sf)), decibels, sf])
    if len(sf) <= 2 * _FEWEST_DEVICES or np.linalg.matrix_rank(design) < design.shape[1]:
        return False
    slopes, (squares,), *_ = np.linalg.lstsq(design, loss_db, rcond=None)
    variance = squares / (len(sf) - len(slopes)) * np.linalg.inv(design.T @ design)[-1, -1]
    return bool(slopes[-1] > _SIGNIFICANT_T * np.sqrt(variance))
