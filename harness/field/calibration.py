"""From an imported log to the scenario that explains it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from analytic import InputError, Scenario
from analytic.arrays import Array
from analytic.diagnostics import Code, warn
from analytic.radio import lora
from analytic.radio.propagation import Fading
from analytic.radio.regions import REGIONS
from analytic.scenario.cell import Cell
from analytic.scenario.key_types import MAX_GATEWAYS
from analytic.scenario.sites import EXCESSES_DB
from analytic.wording import some_of
from harness.field import links as link_fit
from harness.field.comparison import modelled_delivery
from harness.field.fading import fit_fading, levels_db
from harness.field.fixed_law import fit_fixed_law
from harness.field.held_out import held_out_table, site_counts
from harness.field.jackknife import Interval
from harness.field.layout import Layout, antenna_distances_m
from harness.field.observations import Observations
from harness.field.path_loss import Law, NoLawError
from harness.field.positions import Listing
from harness.field.reception import Threshold
from harness.field.sessions import LONG_GAP
from harness.field.survey import Survey, fit_survey
from harness.field.traffic import Traffic
from harness.results.tree import ResultSource

_SERVERS = {"ChirpStack": "chirpstack", "The Things Stack": "tts"}
_MESSAGES_PER_RUN, _MESSAGES_PER_DEVICE = (5_000, 200_000), 500
_MESSAGES_PER_STOP = 10
_SHADOWING_DRAWS, _RUNS = 20_000, (10, 50)
"""A survey's runs are chosen, within this range, to draw about this many devices' shadowing."""
_TOLERANCE, _STANDARD_ERRORS = 0.03, 2
_NOTABLE_LOSS, _NOTABLE_EXCESS_DB = 0.05, 10
_MOST_NAMED, _TAIL_Z = 5, 2.5


@dataclass
class Calibration:
    """A fitted scenario, with the estimates behind it."""

    title: str
    layout: Layout
    origin: tuple[float, float] | None
    """The latitude and longitude of 0, 0."""
    threshold: Threshold
    fading_db: Interval | None
    keys: dict[str, Any]
    """The keys of `[scenario]`, without its files."""
    survey: Survey | None = None
    law: Law | None = None
    method: str = ""
    """How the law was fitted, or why there is none."""
    check: str = ""
    """How well the campaign gives back the part of the log that it was fitted to."""
    runs: int = _RUNS[0]
    held_out: pd.DataFrame = field(default_factory=pd.DataFrame)

    def scenario(self) -> Scenario:
        """The scenario that the written campaign will give."""
        return self.layout.scenario(self.keys, self.survey.squares if self.survey else None)


def fit(source: ResultSource, listings: dict[str, Listing], tx_power_dbm: float) -> Calibration:
    """Fit a scenario to the part of a log that is not held out, and warn of each assumption."""
    # This refuses an impossible power before the fit.
    Scenario(tx_power_dbm=tx_power_dbm, enforce_regional_limits=False)
    observed = Observations.read(source, listings)
    sent_dbm = observed.positions.devices["tx_power_dbm"].fillna(tx_power_dbm).to_numpy()
    traffic, threshold, links = _radio(observed)
    survey, no_law = None, ""
    if observed.fitted_receptions["snr_db"].isna().mean() > 0.5:
        no_law = "the log has no SNRs, and RSSI alone levels off at the noise"
    if observed.positions.devices["mobile"].any():
        try:
            if no_law:
                raise NoLawError(no_law)
            fading = _in_decibels(fit_fading(links)[0])
            survey = fit_survey(observed, threshold, fading, traffic.devices, sent_dbm)
        except NoLawError as reason:
            if observed.positions.devices.query("not mobile")["x_m"].isna().all():
                no_law = str(reason)
            warn(
                Code.CALIBRATION,
                f"Each moving device is taken as fixed, at no known position, since {reason}.",
            )
            positions = observed.positions
            devices = positions.devices.copy()
            devices.loc[devices["mobile"], ["x_m", "y_m"]] = np.nan
            observed = replace(
                observed, positions=replace(positions, devices=devices)
            ).as_if_fixed()
            traffic, threshold, links = _radio(observed)

    layout = _sites(observed, traffic, links, survey)
    keys = _keys(observed, traffic, layout.devices, tx_power_dbm)
    fading, spread = fit_fading(links)
    keys |= {"gateway_sensitivity_dbm": np.round(threshold.sensitivity_dbm, 1).tolist()}
    title, origin = f"Calibrated to {observed.attrs['title']}", observed.positions.origin
    result = Calibration(title, layout, origin, threshold, spread, keys, survey)
    if survey:
        result.law, result.method = survey.law, survey.method
        result.runs = int(np.clip(_SHADOWING_DRAWS // len(layout.devices), *_RUNS))
    if len(links):
        if (is_barely_heard := link_fit.barely_heard(links, _usual_db(result))).any():
            links = link_fit.with_usual_traffic(links, is_barely_heard)
            traffic.assumptions.append(
                f"{links['device'][is_barely_heard].nunique():,} device(s) were heard only once or "
                "twice, near the sensitivity. They are taken to have sent as many messages as the "
                "others, and to have lost the rest."
            )
        links = _fit_links(result, links, sent_dbm)
        try:
            if no_law:
                raise NoLawError(no_law)
            _fit_unseen_links(result, observed, links, _in_decibels(fading) if survey else fading)
        except NoLawError as reason:
            if not survey:
                result.method = f"The log supports no path-loss law: {reason}."
                result.layout = _without_positions(result.layout)
    if law := result.law:
        result.keys |= _law_keys(law) | fading.keys | (survey.keys if survey else {})
    remarks = [*_findings(result, observed, links), *_limitations(result, observed)]
    _as_at_the_end(result, observed)
    scenario = _allowed_scenario(result)

    counts = site_counts(observed, result.layout, result.survey)
    result.held_out = held_out_table(observed, result.layout, counts, scenario, result.keys)
    result.check = _check(result.layout.devices, counts, scenario)
    if not result.held_out["messages"].any() and observed.attrs.get("has_counters") != 0:
        remarks.append("The log has no held-out messages to compare the campaign with.")
    for remark in (
        *traffic.assumptions,
        *observed.availability.account(observed.gateways),
        *observed.changes.account(observed.messages, observed.devices["name"]),
        *remarks,
    ):
        warn(Code.CALIBRATION, remark)
    return result


def _as_at_the_end(result: Calibration, observed: Observations) -> None:
    """Charge the gateways' outages to their links, and remove the gateways that are gone.

    Their devices stay, even those that no other gateway hears.
    """
    layout, availability = result.layout, observed.availability
    gateways = layout.gateways.drop(availability.gone, errors="ignore")
    if gateways.empty:
        raise InputError(
            "every gateway with a measured link is silent at the log's end, so there is no network "
            "to describe. Import only the time before that."
        )
    links = layout.links[layout.links["gateway"].isin(gateways.index)]
    if (outage := availability.outage_fraction(observed.fitted_messages, links)).any():
        links = links.assign(
            loss_probability=1 - (1 - links["loss_probability"].fillna(0)) * (1 - outage)
        )
    result.layout = Layout(layout.devices, gateways, links)
    if result.survey and len(squares := result.survey.squares):
        result.survey = replace(
            result.survey, squares=squares[squares["gateway"].isin(gateways.index)]
        )


def _radio(observed: Observations) -> tuple[Traffic, Threshold, pd.DataFrame]:
    """The traffic, the threshold, and the statistics of the fixed devices' links."""
    traffic = Traffic.of(observed)
    if observed.fitted_receptions.empty:
        raise InputError(
            "the log has no reception with both a power and an SF, so there is nothing to fit. "
            "Import one that has the gateways' RSSI, or name it with --column rssi=HEADING."
        )
    threshold = Threshold.of(observed.fitted_receptions, len(observed.gateways))
    fixed = traffic.devices[~observed.positions.devices["mobile"]].dropna(subset="sf")
    gateways = _gateways(observed).index
    return traffic, threshold, link_fit.link_statistics(observed, fixed, gateways, threshold)


def _in_decibels(fading: Fading) -> Fading:
    """A survey's law is for the mean in dB, so its fading is log-normal."""
    return Fading("lognormal", sigma_db=round(fading.sd_db, 1)) if fading.fades else fading


def _gateways(observed: Observations) -> pd.DataFrame:
    """The gateways that were at work in the fitted part, up to the engine's limit."""
    busiest = observed.fitted_receptions["gateway"].value_counts().index[:MAX_GATEWAYS]
    gateways = observed.positions.gateways[["x_m", "y_m", "height_m"]]
    names = [each.name or "gateway" for each in observed.gateways]
    return gateways.assign(name=names).loc[busiest.sort_values()]


def _sites(
    observed: Observations, traffic: Traffic, links: pd.DataFrame, survey: Survey | None
) -> Layout:
    """The fixed devices that have a link, then the stops of the walks, and their gateways."""
    fixed = traffic.devices.join(observed.positions.devices).loc[links["device"].unique()]
    names = observed.devices["name"].replace("", "device")
    parts = [fixed.assign(name=names[fixed.index], device=fixed.index, moves=False)]
    parts += [survey.stops.assign(moves=True)] if survey else []
    devices = pd.concat([part for part in parts if len(part)], ignore_index=True)
    gateways = _gateways(observed)
    is_used = gateways.index.isin(links["gateway"]) | (gateways["x_m"].notna() & bool(survey))
    if survey:
        gateways["excess_loss_db"] = survey.offsets_db.clip(*EXCESSES_DB)
    return Layout(devices, gateways[is_used], links[["device", "gateway"]][:0])


def _without_positions(layout: Layout) -> Layout:
    devices, gateways = (
        each.drop(columns=["x_m", "y_m", "height_m"]) for each in (layout.devices, layout.gateways)
    )
    return Layout(devices, gateways, layout.links)


def _fit_links(result: Calibration, links: pd.DataFrame, sent_dbm: Array) -> pd.DataFrame:
    """Put the measured links into the layout. The load's own losses are not counted twice."""
    layout, threshold = result.layout, result.threshold
    fixed = layout.devices.query("not moves")
    links = links.join(fixed.set_index("device")[["sf", "bandwidth_hz"]], "device")
    # A gateway's own noise goes into its links' losses, since the sensitivity is one for all.
    noise_db = threshold.noise_dbm[links["gateway"]] - threshold.usual_noise_dbm
    links["budget_db"] = sent_dbm[links["device"]] - threshold.limit_dbm(links) + noise_db

    def with_losses(links: pd.DataFrame) -> pd.DataFrame:
        return links.assign(loss_db=(links["budget_db"] - links["margin_db"]).clip(lower=0))

    guess = with_losses(link_fit.as_heard(links))
    gateways = layout.gateways.loc[links["gateway"].unique()]
    first = replace(result, survey=None, layout=_without_positions(Layout(fixed, gateways, guess)))
    delivery = modelled_delivery(_allowed_scenario(first))
    # Whatever the model says, a frame survives if no other is on the air, on any channel.
    load_erlang = (_airtime_s(fixed) / fixed["period_s"]).set_axis(fixed["device"])
    least = np.exp(-2 * (load_erlang.sum() - load_erlang))[links["device"]].to_numpy()
    survives = np.maximum(link_fit.survival(guess, np.nan_to_num(delivery, nan=1)), least)
    links = with_losses(link_fit.fit_links(links, _usual_db(result), survives))
    device_loss = layout.devices["device"].map(links.groupby("device")["device_loss"].first())
    devices = layout.devices.reindex(columns=layout.devices.columns.union(["loss_probability"]))
    result.layout = Layout(
        devices.fillna({"loss_probability": device_loss}), layout.gateways, links
    )
    return links


def _usual_db(result: Calibration) -> float:
    """The spread that a link is taken to have where it does not show its own."""
    spread_db = result.fading_db.value if result.fading_db else Fading("rayleigh").sd_db
    return max(spread_db, link_fit.SPREADS_DB[0])


def _fit_unseen_links(
    result: Calibration, observed: Observations, links: pd.DataFrame, fading: Fading
) -> None:
    """Fit the law, the excesses and the offsets, and list the links that went unheard."""
    layout = result.layout
    gateways = layout.gateways.dropna(subset="x_m")
    devices = layout.devices.query("not moves").dropna(subset="x_m").set_index("device")
    if devices.empty or gateways.empty:
        raise NoLawError("no link has a position at both ends. --devices and --gateways add them")
    devices = devices.join(links.groupby("device")["budget_db"].first())
    adapts = ~(observed.devices["adr_share"][devices.index] <= 0.5) & devices["tx_power_dbm"].isna()
    fading = fading if fading.fades else Fading("lognormal", sigma_db=_usual_db(result))
    level_db = levels_db(links, fading, links["survives"] * (1 - links["device_loss"]))
    links = links.assign(measured_db=links["budget_db"] - level_db)
    loss_db, frames = (
        links.pivot(index="device", columns="gateway", values=name)
        .reindex(index=devices.index, columns=gateways.index)
        .to_numpy()
        for name in ("measured_db", "frames")
    )
    distance_m = antenna_distances_m(devices, gateways, cross=True)
    given = (result.law, gateways["excess_loss_db"].fillna(0).to_numpy()) if result.law else None
    pairs = pd.MultiIndex.from_product([devices.index, gateways.index], names=["device", "gateway"])
    # A session's ends do not count, but they show that the device was there to be heard.
    counted, present = (
        observed.availability.count_on_air(each, pairs.to_frame()).reshape(loss_db.shape)
        for each in (observed.fitted_messages, observed.messages[~observed.held_out])
    )
    sent = np.maximum(counted, present > 0)
    found = fit_fixed_law(
        devices.assign(adapts=adapts), distance_m, loss_db, frames, sent, fading, given
    )
    row, column = np.nonzero(np.isnan(loss_db) & ~np.isnan(found.unheard_db))
    unheard = {"device": devices.index[row], "gateway": gateways.index[column]}
    # Only the strongest frames of such a link matter, so its normal spread follows their tail.
    middle_db, high_db = fading.own.level_db(special.ndtr([0, -_TAIL_Z]))
    unheard |= {"loss_db": found.unheard_db[row, column] - middle_db}
    unheard |= {"spread_db": (high_db - middle_db) / _TAIL_Z}
    unheard |= {"uncertainty_db": found.uncertainty_db[row, column]}
    excess_db = pd.Series(found.excess_db, devices.index).clip(*EXCESSES_DB)
    result.layout = Layout(
        layout.devices.assign(excess_loss_db=layout.devices["device"].map(excess_db)),
        layout.gateways.assign(excess_loss_db=pd.Series(found.offset_db, gateways.index)),
        pd.concat([layout.links, pd.DataFrame(unheard)]).sort_values(["device", "gateway"]),
    )
    result.law, result.method = found.law, result.method or "Censored likelihood"


def _keys(
    observed: Observations, traffic: Traffic, devices: pd.DataFrame, tx_power_dbm: float
) -> dict[str, Any]:
    """The scenario keys of the region, the server and the traffic."""
    if not (name := observed.attrs["region"]):
        warn(Code.CALIBRATION, "The log does not tell its region, so EU868 is assumed.")
    region = REGIONS[name or "EU868"]
    modulations = devices[["sf", "bandwidth_hz"]].astype(int).drop_duplicates().to_numpy().tolist()
    for sf, bandwidth_hz in modulations:
        if region.data_rate(sf, bandwidth_hz) < 0:
            raise InputError(
                f"the log has uplinks at SF{sf} and {bandwidth_hz / 1000:g} kHz, which "
                f"{region.name} does not. Import it again with the right --region."
            )
    keys: dict[str, Any] = {"region": region.name, "environment": "own"}
    servers = [server for words, server in _SERVERS.items() if words in observed.attrs["formats"]]
    keys |= {"server": servers[0]} if len(servers) == 1 else {}
    keys |= {"channels": traffic.channels} if traffic.channels else {}
    if len(modulations) == 1 and modulations[0][1] == lora.BANDWIDTH_HZ:
        keys["sf_allocation"] = modulations[0][0]
    keys["arrivals"] = (
        "periodic" if traffic.is_periodic and not devices["moves"].any() else "poisson"
    )
    # Links are fitted to messages, so any retries are in them already.
    keys |= {"max_transmissions": 1} if devices["confirmed"].any() else {}
    standard, airtime_s = Scenario(region=region.name), _airtime_s(devices)
    if (airtime_s > standard.duty_cycle * devices["period_s"]).any():
        keys["enforce_device_duty_cycle"] = False
    if (
        region.dwell_payloads_bytes
        and (airtime_s > (standard.region_table.dwell_time_s or 0)).any()
    ):
        keys["dwell_time_limit"] = False
    messages = np.where(devices["moves"], _MESSAGES_PER_STOP, _MESSAGES_PER_DEVICE)
    wanted_s = (messages * devices["period_s"]).quantile(0.9)
    duration_s = np.clip(wanted_s, *np.array(_MESSAGES_PER_RUN) / (1 / devices["period_s"]).sum())
    return keys | {"duration_s": min(float(f"{duration_s:.2g}"), 1e9), "tx_power_dbm": tx_power_dbm}


def _airtime_s(devices: pd.DataFrame) -> Array:
    phy_bytes = devices["payload_bytes"] + Scenario().overhead_bytes
    return lora.airtime_s(devices["sf"], phy_bytes, bandwidth_hz=devices["bandwidth_hz"])


def _law_keys(law: Law) -> dict[str, Any]:
    return {
        "reference_distance_m": law.distance_m,
        "reference_loss_db": round(law.loss_db.value, 1),
        "path_loss_exponent": round(law.exponent.value, 2),
        "shadowing_db": round(law.shadowing_db.value, 1),
    }


def _allowed_scenario(result: Calibration) -> Scenario:
    """Lift the region's limits if they forbid a power or a payload that the real devices use."""
    try:
        Cell(scenario := result.scenario())
    except InputError:
        result.keys = {"enforce_regional_limits": False} | result.keys
        return result.scenario()
    return scenario


def _check(devices: pd.DataFrame, counts: pd.DataFrame, scenario: Scenario) -> str:
    """Compare `extended` with the fitted part of each fixed device, and warn of any that is off."""
    if not (is_checked := ~devices["moves"] & (counts["fitted"] > 0)).any():
        return ""
    table = counts.assign(name=devices["name"], model=modelled_delivery(scenario))[is_checked]
    if table["model"].isna().any():
        warn(
            Code.CALIBRATION,
            "`extended` gives no number for this network, so the campaign is not checked against "
            "the log, and its collisions may be counted twice.",
        )
        return ""
    logged = table["fitted_delivered"] / table["fitted"]
    middle, error = (table["model"] + logged) / 2, (table["model"] - logged).abs()
    allowed = _TOLERANCE + _STANDARD_ERRORS * np.sqrt(middle * (1 - middle) / table["fitted"])
    if len(off := table.assign(logged=logged)[error > allowed]):
        named = [f"{e.name} ({e.model:.2f} for {e.logged:.2f})" for e in off.itertuples()]
        warn(
            Code.CALIBRATION,
            f"The campaign misses the delivery that it was fitted to for {len(off):,} device(s): "
            f"{some_of(named, _MOST_NAMED)}. Do not rely on it for those.",
        )
    model, log = (np.average(each, weights=table["fitted"]) for each in (table["model"], logged))
    return (
        f"On the fitted part the log delivers {log:.3f}, and the campaign {model:.3f} by "
        f"`extended`. {len(table) - len(off):,} of {len(table):,} fixed device(s) are within "
        f"{_TOLERANCE} plus sampling error."
    )


def _findings(result: Calibration, observed: Observations, links: pd.DataFrame) -> Iterator[str]:
    """What the fit found out about single devices."""
    fixed = result.layout.devices.query("not moves").set_index("device")
    fixed = fixed.reindex(columns=["name", "loss_probability", "excess_loss_db"])

    def named(values: pd.Series, form: str) -> str:
        values = values.sort_values(ascending=False)
        texts = [f"{fixed['name'][each]} ({form.format(value)})" for each, value in values.items()]
        return some_of(texts, _MOST_NAMED)

    if len(moved := link_fit.moved_devices(observed, links)):
        yield (
            f"{len(moved):,} device(s) have probably been moved, since the power of their best "
            f"link varies more than fading or ADR explains: {named(moved, 'spread {:.1f} dB')}. "
            "The campaign has one link for all their places. Import only the time since the move."
        )
    if len(lossy := fixed["loss_probability"][fixed["loss_probability"] >= _NOTABLE_LOSS]):
        yield (
            f"{len(lossy):,} device(s) lose messages for a reason that power and load do not "
            f"explain: {named(lossy, '{:.0%}')}. That is their device_loss_probability, which "
            "another gateway does not cure."
        )
    if len(weak := fixed["excess_loss_db"][fixed["excess_loss_db"] >= _NOTABLE_EXCESS_DB]):
        yield (
            f"{len(weak):,} device(s) are far weaker than their distances explain, as in a cellar: "
            f"{named(weak, '{:.0f} dB')}. They keep that excess_loss_db towards any new gateway."
        )


def _limitations(result: Calibration, observed: Observations) -> Iterator[str]:
    """What the calibrated campaign cannot know, or may have wrong."""
    devices, gateways = result.layout.devices, result.layout.gateways
    if count := len(observed.devices) - devices["device"].nunique():
        yield f"{count:,} device(s) have no measured link or no SF, and are left out."
    if count := len(observed.gateways) - len(gateways):
        yield (
            f"{count:,} gateway(s) are left out: they heard nothing in the fitted part, or only a "
            f"walk and have no position, or are not among the {MAX_GATEWAYS} busiest."
        )
    for kind, sites in {"device": devices, "gateway": gateways}.items() if result.law else ():
        if count := sites["x_m"].isna().sum():
            yield (
                f"{count:,} {kind}(s) have no position, and so only their measured links. "
                f"--{kind}s adds positions."
            )
    adr_share = observed.devices["adr_share"]
    if result.law and result.law.bounded_links:
        yield (
            f"ADR may have lowered the power of {result.law.bounded_links:,} device(s) unseen, so "
            "the law takes their losses only as upper bounds. Their own links include any cut."
        )
    elif (adr_share > 0.5).any() or (
        adr_share.isna() & (observed.devices["sf"] == lora.SFS[0])
    ).any():
        yield (
            "If ADR has lowered any device's power, which a log does not show, the loss of strong "
            "links is overstated. --devices can give each one's power."
        )
    if (
        devices["confirmed"].any()
        or observed.devices["repeats"].sum() > 0.05 * observed.devices["uplinks"].sum()
    ):
        yield (
            "A log does not tell how often a message was sent; ChirpStack and The Things Stack log "
            "no repeats at all. The campaign sends each once, on links that deliver what all its "
            "attempts did. It lacks their load, and more attempts would count their gain twice."
        )
    if count := observed.messages["in_blackout"].sum():
        yield (
            f"{count:,} messages were lost while the whole log was silent, and are left out. The "
            "campaign is the network while its server and its logger work."
        )
    if count := observed.messages["in_long_gap"].sum():
        yield (
            f"{count:,} messages in gaps of over {LONG_GAP} are taken for outages, and left out. "
            "If they were out of range, the campaign is too optimistic."
        )
    if devices["moves"].any() and not observed.follows_tracks:
        yield (
            "The moving devices' gaps are too long to tell where their lost messages were sent, so "
            "their delivery cannot be compared."
        )
    if observed.attrs.get("has_counters") == 0:
        yield (
            "The survey has no frame counter, so the fit knows only the frames that were heard. "
            "It cannot tell a hole in the coverage from a place where nobody went."
        )
