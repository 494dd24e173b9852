"""Reading files of devices, gateways and candidate gateways into lists of sites."""

from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from analytic import InputError
from analytic.arrays import Array
from analytic.diagnostics import Code, warn
from analytic.errors import KeyValueError, Mistakes
from analytic.radio.regions import EU868, Region
from analytic.scenario.key_types import MAX_DEVICES, MAX_DISTANCE_M, MAX_GATEWAYS
from analytic.scenario.listing import nearest_distances_m
from analytic.scenario.measured_links import LinkList
from analytic.scenario.sites import FIELDS, SiteList
from harness.console import note
from harness.io.choices import Choices
from harness.io.headings import TableKind
from harness.io.sites import rows
from harness.io.sites.account import (
    account_of,
    check_far_rows,
    check_nothing_overlooked,
    name_rows,
    remarks_on_devices,
)
from harness.io.sites.gains import check_gains
from harness.io.sites.heights import altitude_column, share_third_axis
from harness.io.sites.movement import with_tracks
from harness.io.sites.positions import (
    POSITION_COLUMNS,
    SAME_POSITION_M,
    Positions,
    check_not_degrees,
    located_part,
    on_plane_m,
    origin_of,
    read_alike,
    read_positions,
)
from harness.io.sites.settings import read_settings
from harness.io.tables import Table, open_table, read_table, too_many_rows

_MAX_ROWS = {"device": MAX_DEVICES, "gateway": MAX_GATEWAYS}
_STEEPEST_RISE_M = 300
_WRAPPER_WORDS = "feature properties attributes tags variables ids"
_POSITION_WORDS = (
    "gps gnss geo wgs84 wgs utm location locations loc position pos coord coords coordinate "
    "coordinates geometry user site station antenna antennas ant mast install installation "
    "mounting tower pole 0"
)
_RADIO_WORDS = (
    "uplink up tx transmit transmission send sending report reporting message msg packet app "
    "application lora lorawan"
)


def _site_kind(subject: str, other: str, own_quantities: dict[str, str]) -> TableKind:
    coordinates = [
        "x_m",
        "y_m",
        "latitude",
        "longitude",
        "latitude, longitude",
        "longitude, latitude",
    ]
    qualifiers = {
        **dict.fromkeys([*coordinates, "height_m", "altitude_m", "ground_m"], _POSITION_WORDS),
        **dict.fromkeys(["z_m", "elevation_m"], _POSITION_WORDS),
        **dict.fromkeys(["point", "altitude_mode", "name", "site", "eui", "id", "site_type"], ""),
        **dict.fromkeys(["region", "tx_power_dbm", "gain_db"], _RADIO_WORDS),
        **dict.fromkeys(["excess_loss_db", "in_service", "copies"], ""),
        **own_quantities,
    }
    general = f"{rows.SUBJECT_WORDS[subject]} {_WRAPPER_WORDS}"
    qualifiers = {quantity: f"{general} {words}" for quantity, words in qualifiers.items()}
    # A column such as each device's gateway_id names the rows if no other column does.
    keys = {f"{subject}_key": "", f"{other}_key": "id", "layout": "id name no nr number properties"}
    return TableKind(subject, qualifiers | keys, POSITION_COLUMNS)


SITE_KINDS = {
    "device": _site_kind(
        "device",
        "gateway",
        dict.fromkeys(["message_rate", "indoor", "traffic_class", "loss_probability"], "")
        | dict.fromkeys(
            ["sf", "data_rate", "bandwidth", "period_s", "payload_bytes", "confirmed"], _RADIO_WORDS
        ),
    ),
    "gateway": _site_kind("gateway", "device", {}),
}


def read_sites(
    devices_file: Path | None,
    gateways_file: Path | None,
    region: Region = EU868,
    sf_allocation: Any = None,
    movement_file: Path | None = None,
    poisson_by_default: bool = False,
    *,
    choices: Choices | None = None,
    law_takes_heights: bool = False,
    subjects_with_gain: Collection[str] = (),
    has_links: bool = False,
    tell: Callable[[str], None] = note,
) -> dict[str, Any]:
    """Give the scenario keys that the files stand for, and `tell` how each file was read.

    Degrees become metres east and north of the gateways' centre, or else of the devices'. `region`
    numbers the data rates. `law_takes_heights` says that the path loss depends on the heights above
    the ground. `sf_allocation` and `poisson_by_default` only affect what is told.
    `subjects_with_gain` has "device" or "gateway" if the scenario gives those an antenna gain.
    With `has_links`, a site may lack its position.
    """
    choices = choices or Choices()
    tables = _read_tables(devices_file, gateways_file, choices, has_links)
    located, is_placed = _located(tables, has_links)
    positions = read_alike(located)
    if movement_file and any(each.in_degrees for each in positions.values()):
        raise InputError(
            f"{movement_file} is in metres, and the sites in degrees. Give them in its metres."
        )
    plane_m = on_plane_m(positions)
    origin = origin_of(next(iter(located.values())), [*positions.values()]) if located else None
    on_axis = len(tables) == 2 and not law_takes_heights and share_third_axis([*tables.values()])
    sites = {}
    with Mistakes() as mistakes:
        for subject, table in tables.items():
            with mistakes.noting():
                own_m = plane_m.get(subject, np.empty((0, 2)))
                sites[subject] = _sites_of(
                    table, own_m, region, origin, on_axis, is_placed[subject]
                )
                check_gains(table, subjects_with_gain)
    keys: dict[str, Any] = {f"{subject}_sites": each for subject, each in sites.items()}
    placed = {subject: sites[subject].of_placed() for subject in located}
    for subject, table in located.items():
        check_far_rows(table, placed[subject], positions[subject], np.vstack([*plane_m.values()]))

    gateways_m = plane_m.get("gateway", np.zeros((1, 2)))
    distance_m = nearest_distances_m(plane_m.get("device", np.zeros((1, 2))), gateways_m)
    distance_m *= len(located) == len(tables)
    if distance_m.max() > MAX_DISTANCE_M and not movement_file:
        raise _too_far(located, placed, positions, distance_m)
    _check_altitudes(tables, sites, distance_m, law_takes_heights)
    for subject, table in tables.items():
        remarks = []
        if subject == "device":
            remarks = remarks_on_devices(sites[subject], sf_allocation, poisson_by_default)
        tell(account_of(table, sites[subject], remarks))
    if movement_file:
        devices, account = with_tracks(
            sites.get("device"), movement_file, choices.for_file("movement")
        )
        keys["device_sites"] = devices
        tracks_m = (track[:, 1:] for track in devices.tracks.values())
        distance_m = nearest_distances_m(np.vstack([devices.positions_m, *tracks_m]), gateways_m)
        if distance_m.max() > MAX_DISTANCE_M:
            raise InputError(
                f"{movement_file}: a device gets {distance_m.max() / 1e3:,.0f} km from the nearest "
                "gateway. Give gateways_file in the same coordinates."
            )
        if gateways_file is None:
            account += (
                "\n  Without gateways_file, the first gateway stands at 0, 0: in SUMO, a corner."
            )
        tell(account)
    if "device" in sites and any(labels := sites["device"].class_labels[0]):
        keys["classes"] = {label: {} for label in labels if label}
    if "device_sites" in keys:
        keys["radius_m"] = max(float(np.ceil(distance_m.max())), 1.0)
    return keys


def read_listing(
    path: Path,
    kind: str,
    choices: Choices | None = None,
    region: Region | None = None,
    tell: Callable[[str], None] = note,
    lists_both: bool = False,
) -> tuple[SiteList, bool]:
    """Give one file's sites, and whether their `x_m` and `y_m` hold latitude and longitude.

    `kind` is "device" or "gateway", and `choices` are those for this file. `lists_both` says that
    the user has given the file for both kinds.
    """
    table = _read_site_table(path, kind, choices or Choices(table="", file=f"{kind}s"), lists_both)
    positions = read_positions(table, prefers_degrees=True)
    check_not_degrees(table, positions, positions.values)
    sites = _sites_of(table, positions.values, region)
    tell(account_of(table, sites))
    return sites, positions.in_degrees


def read_candidates(
    path: Path,
    devices_file: Path | None,
    gateways_file: Path | None,
    region: Region,
    choices: Choices | None = None,
    tell: Callable[[str], None] = note,
    has_gain: bool = False,
    has_links: bool = False,
) -> SiteList:
    """Read the sites at which gateways could stand, on the plane of the campaign's own sites.

    The file has the columns of a file of gateways. The list has an origin only if it is in degrees.
    `has_gain` says that the scenario gives gateways an antenna gain, and `has_links` that the
    campaign's own sites may lack their positions.
    """
    choices = choices or Choices()
    tables, _ = _located(_read_tables(devices_file, gateways_file, choices, has_links), has_links)
    own = _read_site_table(path, "gateway", choices.for_file("candidates"))
    # The first and the last table fix the origin of degrees, so the candidates must be neither.
    first, *rest = tables.items() or [("candidate", own)]
    positions = read_alike(dict([first, ("candidate", own), *(rest or [("last", first[1])])]))
    plane_m = on_plane_m(positions)
    origin = origin_of(own, [*positions.values()]) if positions["candidate"].in_degrees else None
    if origin is not None:
        _check_same_plane(path, tables, plane_m)
    candidates = _sites_of(own, plane_m["candidate"], region, origin)
    check_gains(own, ["gateway"] if has_gain else [])
    check_far_rows(own, candidates, positions["candidate"], np.vstack([*plane_m.values()]))
    devices_m = plane_m.get("device", np.zeros((1, 2)))
    distance_m = nearest_distances_m(candidates.positions_m, devices_m).max()
    if distance_m > MAX_DISTANCE_M:
        raise InputError(
            f"{path}: a site is {distance_m / 1e3:,.0f} km from the nearest device. Give the "
            "candidates in the coordinates of the devices."
        )
    tell(account_of(own, candidates))
    if not tables and origin is not None:
        warn(
            Code.SITE_FILE,
            "The campaign lists no site, so its disc of devices is put amid the candidates, near "
            f"{origin[0]:.4f}, {origin[1]:.4f}, and moves with them. Give them in metres from its "
            "centre, or list the devices.",
        )
    return candidates


def with_copies(listed: dict[str, Any], copies: Any) -> dict[str, Any]:
    """Apply `device_copies` to the keys from `read_sites`. The originals come first."""

    def refusal(problem: str) -> KeyValueError:
        return KeyValueError(f"device_copies = {copies!r} {problem}", "device_copies")

    if isinstance(copies, float) and copies.is_integer():
        copies = int(copies)
    if type(copies) is not int or copies < 1:
        raise refusal("is not accepted. Give a whole number from 1.")
    if copies == 1:
        return listed
    if not (sites := listed.get("device_sites")):
        raise refusal("needs devices_file. For drawn devices, raise devices instead.")
    if copies * len(sites) > MAX_DEVICES:
        raise refusal(f"makes more devices than the limit of {MAX_DEVICES:,}. Lower it.")
    columns = {field: [getattr(site, field) for site in sites] * copies for field in FIELDS}
    for row in range(len(sites), copies * len(sites)):
        name = columns["name"][row]
        columns["name"][row] = name and f"{name} (copy {row // len(sites) + 1})"
        columns["identifier"][row] = ""
    listed = listed | {"device_sites": SiteList.of_columns(columns, sites.origin_degrees)}
    if links := listed.get("measured_links"):
        row = links.site_rows("device", sites)[links.codes["device"]]
        kept = np.flatnonzero(row >= 0)
        copied = (row[kept] + len(sites) * np.arange(1, copies)[:, None]).ravel().tolist()
        gateways = links.names_of("gateway")
        listed["measured_links"] = LinkList(
            links.names_of("device") + [columns["name"][each] for each in copied],
            gateways + [gateways[each] for each in kept.tolist()] * (copies - 1),
            np.vstack([links.values, *[links.values[kept]] * (copies - 1)]),
        )
    return listed


def _located(tables: dict[str, Table], has_links: bool) -> tuple[dict[str, Table], dict[str, Any]]:
    """Give the tables of the sites with a position and, if some may lack it, which those are."""
    if not has_links:
        return tables, dict.fromkeys(tables)
    parts = {subject: located_part(table) for subject, table in tables.items()}
    return (
        {subject: part for subject, (part, is_placed) in parts.items() if is_placed.any()},
        {subject: is_placed for subject, (_, is_placed) in parts.items()},
    )


def _read_tables(
    devices_file: Path | None, gateways_file: Path | None, choices: Choices, has_links: bool
) -> dict[str, Table]:
    """The gateways come first, since the first table fixes the origin."""
    files = {"gateway": gateways_file, "device": devices_file}
    lists_both = len({path and path.resolve() for path in files.values()}) == 1
    tables = {}
    with Mistakes() as mistakes:
        for subject, path in files.items():
            with mistakes.noting():
                if path:
                    own = choices.for_file(f"{subject}s")
                    tables[subject] = _read_site_table(path, subject, own, lists_both, has_links)
    if tables and lists_both:
        rows.check_told_apart(tables["device"], tables["gateway"])
    return tables


def _read_site_table(
    path: Path, subject: str, choices: Choices, lists_both: bool = False, has_links: bool = False
) -> Table:
    """Read the rows that are the devices or the gateways of one network."""
    kind = SITE_KINDS[subject]
    with ExitStack() as files:
        try:
            header = files.enter_context(open_table(path, kind, choices))
        except InputError:
            if not has_links:
                raise
            named = (*kind.required, ("name",), ("id",), ("eui",), ("site",), (f"{subject}_key",))
            header = files.enter_context(open_table(path, replace(kind, required=named), choices))
        may_be_mixed = header.columns.keys() & {"site_type", "layout"}
        table = read_table(header, sum(_MAX_ROWS.values()) if may_be_mixed else _MAX_ROWS[subject])
    rows.check_no_summary(table)
    rows.keep_subject(table, lists_both)
    rows.check_one_layout(table)
    rows.check_in_service(table)
    rows.check_one_site_each(table)
    if len(table.lines) > _MAX_ROWS[subject]:
        raise too_many_rows(path, _MAX_ROWS[subject])
    return table


def _sites_of(
    table: Table,
    positions_m: Array,
    region: Region | None,
    origin: tuple[float, float] | None = None,
    is_third_axis: bool = False,
    is_placed: Array | None = None,
) -> SiteList:
    """`positions_m` has a row for each site that is placed, which is every one unless told."""
    settings: dict[str, Any] = {}
    if is_placed is not None:
        settings["placed"], placed_m = is_placed.tolist(), positions_m
        positions_m = np.zeros((len(is_placed), 2))
        positions_m[is_placed] = placed_m
    rows.check_no_sum(table, positions_m)
    rows.check_no_repeats(table)
    x_m, y_m = positions_m.T.tolist()
    settings |= read_settings(table, region, is_third_axis)
    sites = SiteList.of_columns({"x_m": x_m, "y_m": y_m, **settings}, origin)
    check_nothing_overlooked(table, sites)
    return sites


def _check_altitudes(
    tables: dict[str, Table], sites: dict[str, SiteList], distance_m: Array, law_takes_heights: bool
) -> None:
    """Refuse altitudes that the two files count from different levels, and note idle ones."""
    altitudes_m = {subject: each.column("altitude_m") for subject, each in sites.items()}
    if law_takes_heights or len(sites) < 2 or any(np.isnan(m).any() for m in altitudes_m.values()):
        reason = "the law takes heights" if law_takes_heights else "some sites have none"
        for subject in sites:
            if not np.isnan(altitudes_m[subject]).all():
                tables[subject].remarks.append(f"The altitudes have no effect, since {reason}.")
        return
    low, high = sorted(sites, key=lambda subject: altitudes_m[subject].max())
    rise_m = altitudes_m[high].min() - altitudes_m[low].max()
    table, heading = tables[low], altitude_column(tables[low]).heading
    is_steep = rise_m > max(_STEEPEST_RISE_M, np.median(distance_m) / 2)
    if is_steep and altitudes_m[low].max() <= _STEEPEST_RISE_M and not table.is_named("altitude_m"):
        raise table.ask(
            f"as an altitude, {heading} puts every {low} over {rise_m:,.0f} m below every {high}.",
            table.holds("If it is the antenna's height above the ground", "height_m", heading),
            table.holds("If it is the altitude", "altitude_m", heading),
        )


def _check_same_plane(path: Path, tables: dict[str, Table], plane_m: dict[str, Array]) -> None:
    """Refuse candidates in degrees if the campaign itself reads other metres from its files."""
    as_campaign_m = on_plane_m(read_alike(tables))
    for subject, positions_m in as_campaign_m.items():
        if np.abs(positions_m - plane_m[subject]).max() > SAME_POSITION_M:
            raise InputError(
                f"{path} is in degrees, and the campaign reads {tables[subject].path} in metres. "
                "Give the candidates in those metres, or remove that file's columns of metres."
            )


def _too_far(
    tables: dict[str, Table],
    sites: dict[str, SiteList],
    positions: dict[str, Positions],
    distance_m: Array,
) -> InputError:
    is_far, subject = distance_m > MAX_DISTANCE_M, [*tables][-1]
    where, answers = str(tables[subject].path), []
    hint = "Give devices and gateways in the same coordinates; what has no file is centred on 0, 0."
    if subject == "device":
        far = np.flatnonzero(is_far).tolist()
        where += f", {name_rows(tables[subject], sites[subject], far)}"
        answers += [tables[subject].without(far)] if not is_far.all() else []
        if positions[subject].in_degrees:
            hint = "Check that latitude and longitude are not swapped, in either file."
    return tables[subject].choices.question(
        f"{where}: a device is {distance_m.max() / 1e3:,.0f} km from the nearest gateway. {hint}",
        *answers,
    )
