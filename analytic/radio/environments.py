"""Radio environments: path loss, shadowing, fading and sensitivities that belong together.

docs/propagation.md has the measurements behind them.
"""

from typing import TYPE_CHECKING, Any

from analytic.radio.propagation import Link

if TYPE_CHECKING:
    from analytic.scenario.keys import Scenario

LAW_KEYS = ("path_loss", "path_loss_exponent", "reference_loss_db", "reference_distance_m")
"""A scenario that gives one of these, and no environment, has a law of its own."""

_REAL_RECEIVERS = {
    # Semtech's reference gateway on the SX1301, and the data sheet of the SX1272.
    "gateway_sensitivity_dbm": (-126.5, -129, -131.5, -134, -136.5, -139.5),
    "device_sensitivity_dbm": (-124, -127, -130, -133, -135, -137),
    "device_500khz_penalty_db": (8, 8, 8, 8, 7, 8),
}
_TEXTBOOK = {
    "path_loss": "log_distance",
    "path_loss_exponent": 3.76,
    "reference_loss_db": 7.7,
    "reference_distance_m": 1,
    "shadowing_db": 0,
    "fading": "none",
    "gateway_sensitivity_dbm": (-130, -132.5, -135, -137.5, -140, -142.5),
    "device_sensitivity_dbm": (-124, -127, -130, -133, -135, -137),
    "device_500khz_penalty_db": None,
}
TOWN: dict[str, Any] = {
    "path_loss": "log_distance",
    "path_loss_exponent": 3.4,
    "reference_loss_db": 136,
    "reference_distance_m": 1000,
    "shadowing_db": 8,
    "fading": "rayleigh",
    **_REAL_RECEIVERS,
}
"""The medians of seven public surveys round well-sited gateways."""

KINDER_DB, HARSHER_DB = -6, 7
"""The second kindest and the second harshest of those seven, beside their median, at 1 km."""

ENVIRONMENTS: dict[str, dict[str, Any]] = {
    "open": TOWN | {"reference_loss_db": TOWN["reference_loss_db"] + KINDER_DB},
    "town": TOWN,
    "dense": TOWN | {"reference_loss_db": TOWN["reference_loss_db"] + HARSHER_DB},
    "textbook": _TEXTBOOK,
    "own": _TEXTBOOK | _REAL_RECEIVERS,
}
ENVIRONMENT_KEYS = frozenset({"environment", *TOWN})


def with_own_law_named(given: dict[str, Any]) -> dict[str, Any]:
    """The given keys, with the environment "own" if they hold a law and name no environment.

    Such a law gets nothing of the town's: its 136 dB at 1 km would turn a stated loss at 1 m, or a
    stated exponent, into a law that nobody meant.
    """
    return {"environment": "own"} | given if given.keys() & LAW_KEYS else given


def environment_name(scenario: "Scenario") -> str:
    """The scenario's environment, marked where its keys say something else."""
    if scenario.environment == "own":
        return "own law"
    values = ENVIRONMENTS[scenario.environment] | {"extra_loss_db": 0}
    changed = any(getattr(scenario, key) != value for key, value in values.items())
    return f"{scenario.environment}, changed" if changed else scenario.environment


def describe_environment(scenario: "Scenario") -> str:
    """The environment's name and its losses, as every answer states them."""
    if not scenario.has_places:
        return "measured links only"
    law = Link.without_gains(scenario)
    shadowing = f"{scenario.shadowing_db:g} dB of" if scenario.shadowing_db else "no"
    fading = "no" if scenario.fading == "none" else scenario.fading.capitalize()
    if scenario.fading == "lognormal":
        fading = f"{scenario.fading_sigma_db:g} dB of log-normal"
    return (
        f"{environment_name(scenario)} ({law.loss_at_1m_db + 30 * law.exponent:.4g} dB at 1 km, "
        f"exponent {law.exponent:.3g}, {shadowing} shadowing, {fading} fading)"
    )


def kinder_and_harsher(scenario: "Scenario") -> dict[str, "Scenario"]:
    """The same network where every link loses less, and more, each under a label."""
    names = ("open", "dense") if environment_name(scenario) == "town" else ("kinder", "harsher")
    return {
        f"{name} ({change_db:+g} dB)": scenario.replace(
            extra_loss_db=scenario.extra_loss_db + change_db
        )
        for name, change_db in zip(names, (KINDER_DB, HARSHER_DB), strict=True)
    }
