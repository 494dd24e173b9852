"""Which column of a table holds which quantity, and in what unit.

A heading is an alias of a quantity, between any qualifiers, and then perhaps a unit. For example,
"Antenna height [ft]" has the qualifier "antenna", the alias "height" and the unit "ft". Case and
punctuation do not matter. Site files, logs and the module's files all go through `columns_of`.
"""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from types import MappingProxyType
from typing import NamedTuple, TypeAlias

from analytic import InputError
from harness.io.cells import (
    ANGLES,
    COORDINATES,
    FREQUENCIES,
    LENGTHS,
    LEVELS,
    POWERS,
    SIZES,
    TIMES,
    Units,
)
from harness.io.choices import index_of


class Quantity(NamedTuple):
    """The spellings of something that a column can hold.

    Aliases are listed best first, in lower case and without punctuation. One that ends in + counts
    only if a unit follows it.
    """

    aliases: str
    loose_aliases: str = ""
    """People give these headings to other things too, so not every kind of table takes them."""
    units: Units = MappingProxyType({})


QUANTITIES = {
    # Identity
    "name": Quantity("name label sitename stationname"),
    "site": Quantity("site"),
    "eui": Quantity("eui eui64"),
    "id": Quantity("id siteid stationid"),
    "device_key": Quantity("device devices dev node sensor"),
    "gateway_key": Quantity("gateway gateways gw gtw"),
    "site_type": Quantity("type kind role"),
    "in_service": Quantity(
        "enabled isenabled active isactive inservice disabled isdisabled inactive status state"
    ),
    "copies": Quantity("quantity qty devicecount numberdevices numdevices"),
    "layout": Quantity(
        "layout scenario topology variant alternative replication realization realisation run seed"
    ),
    "device": Quantity(
        "deveui deviceeui eui deviceid devid device nodeid node devicename sensorid sensor "
        "sensorname meter meterid mote moteid nodename devname enddevice enddeviceid",
        "id dev ed edid",
    ),
    "label": Quantity("devicename devid deviceid"),
    "address": Quantity("session devaddr deviceaddress address"),
    "gateway": Quantity(
        "gatewayid gateway gwid gtwid gw gatewayeui gweui gatewayname hotspot lrrid",
        "id node nodeid system systemid",
    ),
    "cluster": Quantity("cluster clusterid"),
    # Position
    "x_m": Quantity("x easting east eastings pointx", units=COORDINATES),
    "y_m": Quantity("y northing north northings pointy", units=COORDINATES),
    "z_m": Quantity("z", units=LENGTHS),
    "latitude": Quantity("latitude lat latitud latitudine breitengrad breedtegraad", units=ANGLES),
    "longitude": Quantity(
        "longitude lon lng long longitud longitudine l\u00e4ngengrad lengtegraad", units=ANGLES
    ),
    "latitude, longitude": Quantity("latlon latlng latlong latitudelongitude", units=ANGLES),
    "longitude, latitude": Quantity("lonlat lnglat longlat longitudelatitude", units=ANGLES),
    "point": Quantity("wkt wktgeom geometry geom thegeom", units=COORDINATES),
    "gateway_latitude": Quantity("gatewaylatitude gatewaylat gwlatitude gwlat", units=ANGLES),
    "gateway_longitude": Quantity(
        "gatewaylongitude gatewaylon gatewaylng gwlongitude gwlon gwlng", units=ANGLES
    ),
    "gateway_distance_m": Quantity("distance dist", units=LENGTHS),
    "height_m": Quantity(
        "",
        "height agl heightagl heightaboveground heightabovegroundlevel altitudeagl altagl "
        "altitudeaboveground elevationagl elevationaboveground mast+ tower+ pole+",
        LENGTHS,
    ),
    "altitude_m": Quantity(
        "",
        "altitude alt asl amsl msl altitudeasl altitudeamsl altitudemsl heightasl heightamsl "
        "heightmsl heightabovesea heightabovesealevel altitudeabovesealevel masl "
        "altasl altamsl altmsl "
        "ellipsoidalheight ellipsoidheight",
        LENGTHS,
    ),
    "ground_m": Quantity(
        "",
        "groundelevation groundaltitude groundlevel groundheight elevationasl elevationamsl "
        "elevationmsl elevationabovesealevel terrainelevation terrainheight ele "
        "groundelevationasl groundelevationamsl groundelevationmsl groundlevelasl",
        LENGTHS,
    ),
    "elevation_m": Quantity("", "elevation elev", LENGTHS),
    "altitude_mode": Quantity("altitudemode"),
    "indoor": Quantity(
        "",
        "indoor indoors isindoor outdoor outdoors isoutdoor indooroutdoor outdoorindoor "
        "indoororoutdoor",
    ),
    # Radio
    "region": Quantity("region band frequencyplan frequencyplanid regionconfigid"),
    "sf": Quantity("sf spreadingfactor spreading spfact", "spreadfactor"),
    "data_rate": Quantity("datr datarate dr", "datarateindex drindex"),
    "bandwidth": Quantity("bandwidth bw", units=FREQUENCIES),
    "coding_rate": Quantity("codingrate coderate codr"),
    "frequency": Quantity("frequency freq", units=FREQUENCIES),
    "tx_power_dbm": Quantity("", "power pwr eirp powereirp outputpower tp ptx txp", POWERS),
    "gain_db": Quantity(""),
    "excess_loss_db": Quantity("excessloss excess+", units=LEVELS),
    "loss_db": Quantity("loss+ pathloss linkloss", units=LEVELS),
    "spread_db": Quantity("spread sigma+ std+ sd+", units=LEVELS),
    "uncertainty_db": Quantity("uncertainty", units=LEVELS),
    "error_db": Quantity("error standarderror", units=LEVELS),
    "loss_probability": Quantity("lossprobability"),
    "rssi": Quantity("rssi channelrssi gatewayrssi gwrssi lrrrssi", units=LEVELS),
    "snr": Quantity("snr lsnr gatewaysnr gwsnr lrrsnr", units=LEVELS),
    # Traffic and frames
    "time": Quantity("datetime time receivedat reportedat publishedat timestamp", "t", TIMES),
    "time_s": Quantity(
        "time t timestamp at offset elapsed elapsedtime seconds arrival", units=TIMES
    ),
    "server_time": Quantity("nstime servertime receivedat publishedat reportedat", units=TIMES),
    "date": Quantity("date"),
    "period_s": Quantity("period", "interval periodicity frequency freq", TIMES),
    "message_rate": Quantity(
        "",
        "messagesper+ uplinksper+ packetsper+ framesper+ msgsper+ msgper+ transmissionsper+",
        TIMES,
    ),
    "payload_bytes": Quantity(
        "payload+ payloadsize payloadlength",
        "payloadlen payload packetsize messagesize bytes",
        SIZES,
    ),
    "traffic_class": Quantity("trafficclass"),
    "confirmed": Quantity(
        "confirmed",
        "unconfirmed isconfirmed confirmeduplinks confirm confirmation ack acks acked acknowledged "
        "ackrequired ackrequested requiresack mtype messagetype",
    ),
    "counter": Quantity(
        "fcnt fcntup framecounter framecount counter sequence sequencenumber seqno seq "
        "fcntuplink uplinkcounter packetcounter upcounter frameno framenumber"
    ),
    "type": Quantity("mtype type frametype"),
    "direction": Quantity("direction"),
    "crc": Quantity("crcstatus crc"),
    "outcome": Quantity(""),
    # Totals of a simulation
    "sent": Quantity("sent tx transmitted"),
    "received": Quantity("received rx recv rcvd"),
    "frames": Quantity("frames sent tx transmitted"),
    "decoded": Quantity("decoded received rx recv rcvd"),
    "interference": Quantity("interference interfered"),
    "no_demodulator": Quantity(
        "nodemodulator nodemodulators nomoredemodulator nomoredemodulators noreceiver noreceivers "
        "nomorereceiver nomorereceivers nogw nomoregw nopath nopaths nomorepath nomorepaths"
    ),
    "sensitivity": Quantity("sensitivity sens undersensitivity undersens"),
    "gateway_tx": Quantity("gatewaytx gwtx becausetx losttx busygateway busygw"),
    "max_offered_erlang": Quantity("maxot maxoffered maxofferedtraffic maxofferederlang"),
    "offered_erlang": Quantity("ot offered offeredtraffic offerederlang"),
    "energy_j": Quantity("energy energyj"),
}

NUMBER_FORMATS = {".": "1,000.0", ",": "1.000,0"}
"""A user states a decimal mark by writing one of these beside a named column's unit."""

_MAX_HEADING_CHARACTERS = 100
_FILLER_WORDS = frozenset(["in", "of"])
_UNIT_BEFORE_DATUM = re.compile(
    r"(?<=\w)[\W_]+(m|ft)[\W_]*(a\.?[sg]\.?l|a?\.?m\.?s\.?l|above [a-z ]+)\W*$"
)
"""Matches the end of "height (m ASL)"."""
_WITH_UNIT = re.compile(r"(.*?)\s*\[([^\[\]]+)\]\s*", re.DOTALL)


@dataclass(frozen=True, eq=False)
class TableKind:
    """What one kind of table can hold, and what the user has said about its columns."""

    subject: str
    """What one row describes, such as "device"."""
    qualifiers: Mapping[str, str]
    """Maps each of its quantities to the words that may stand before or after an alias."""
    required: tuple[tuple[str, ...], ...] = ()
    """A header has a column for every quantity in one of these groups."""
    takes_loose_aliases: bool = True
    refused_units: frozenset[str] = frozenset()
    """Its reader cannot convert these units, so a heading with one of them is not recognised."""
    named: Mapping[str, str] = field(default_factory=dict)
    """The headings that the user has named, by quantity. An empty one turns its quantity off, and
    a unit may follow in brackets."""


class Rank(NamedTuple):
    """How plainly a heading names its quantity. The lower rank is the better one."""

    is_qualified: bool
    alias_index: int


class Meaning(NamedTuple):
    """What a heading says of its column."""

    quantity: str
    unit: str | None
    rank: Rank
    decimal_mark: str = ""
    """The mark that the user has stated, if any."""


Columns: TypeAlias = dict[str, dict[int, Meaning]]
"""Maps each quantity that has a column to its columns by index, best first."""


def columns_of(headings: Sequence[str], kind: TableKind) -> Columns:
    """Find the columns of each quantity. What the user has named overrides every alias."""
    columns: Columns = {}
    for quantity, text in kind.named.items():
        if found_at := named_column(text, headings):
            index, stated = found_at
            mark = next((each for each in NUMBER_FORMATS if NUMBER_FORMATS[each] in stated), "")
            stated = stated.replace(NUMBER_FORMATS.get(mark, ""), "").strip()
            unit = _named_unit(quantity, headings[index], stated, kind)
            columns[quantity] = {index: Meaning(quantity, unit, Rank(False, 0), mark)}
    taken = {index for each in columns.values() for index in each}
    found = [
        (meaning, index)
        for index, heading in enumerate(headings)
        for meaning in meanings_of(heading, kind).values()
        if index not in taken and meaning.quantity not in kind.named
    ]
    for meaning, index in sorted(found, key=lambda each: each[0].rank):
        columns.setdefault(meaning.quantity, {})[index] = meaning
    return columns


def named_column(text: str, headings: Sequence[str]) -> tuple[int, str] | None:
    """Find the column that "HEADING" or "HEADING [UNIT]" names. Give its index and that unit."""
    readings = [(text, "")]
    if match := _WITH_UNIT.fullmatch(text):
        readings.append((match[1], match[2]))
    for heading, unit in readings:
        if heading and (index := index_of(heading, headings)) is not None:
            return index, unit
    return None


def ending_unit(quantity: str, heading: str) -> str | None:
    """Give the unit of a quantity in which a heading of several words ends, if there is one."""
    return QUANTITIES[quantity].units.get("".join(words_of(heading)[1:][-1:]))


def is_header(columns: Columns, kind: TableKind) -> bool:
    """Tell whether a row with these columns is the header of this kind of table."""
    named = {quantity for quantity, heading in kind.named.items() if heading}
    return any(columns.keys() >= {*group, *named} for group in kind.required)


def meaning_of(heading: str, kind: TableKind) -> Meaning | None:
    """Give the best meaning of a heading, if it has any in this kind of table."""
    return min(meanings_of(heading, kind).values(), key=lambda each: each.rank, default=None)


@lru_cache(maxsize=4096)
def meanings_of(heading: str, kind: TableKind) -> Mapping[str, Meaning]:
    """Give every meaning of a heading by quantity. "id" may be a device's or a gateway's."""
    words = words_of(heading)
    if not any(word[0].isalpha() for word in words):
        return {}
    meanings = (_matches(words, quantity, kind) for quantity in kind.qualifiers)
    best = (min(each, key=lambda meaning: meaning.rank, default=None) for each in meanings)
    return {meaning.quantity: meaning for meaning in best if meaning}


def words_of(heading: str) -> list[str]:
    """Split a heading into lower-case words, at punctuation and inside camelCase."""
    text = unicodedata.normalize("NFKC", heading[:_MAX_HEADING_CHARACTERS])
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower().replace("\u00b0", " deg ")
    # After these words a slash means "per". Elsewhere it stands before a unit or a coordinate.
    text = re.sub(r"^(messages|uplinks|packets|frames|msgs?)\s*/", r"\1 per ", text)
    text = _UNIT_BEFORE_DATUM.sub(r" \2 \1", text)
    return [word for word in re.findall(r"[^\W_]+", text) if word not in _FILLER_WORDS]


def _named_unit(quantity: str, heading: str, stated: str, kind: TableKind) -> str | None:
    """Give the unit that the user has stated, or else the one in which the heading ends."""
    units = QUANTITIES[quantity].units
    if stated:
        unit = units.get("".join(words_of(stated)))
    elif known := meanings_of(heading, kind).get(quantity):
        return known.unit
    else:
        unit = ending_unit(quantity, heading)
    if unit in kind.refused_units or (stated and not unit):
        usable = ", ".join(
            each for each in dict.fromkeys(units.values()) if each not in kind.refused_units
        )
        hint = f"Give one of {usable} in brackets" if usable else "It takes no unit"
        raise InputError(f"{quantity} cannot be read from {heading!r} in {stated or unit}. {hint}.")
    return unit


def _matches(words: list[str], name: str, kind: TableKind) -> Iterator[Meaning]:
    """Yield each way in which the words are qualifiers, an alias of one quantity and a unit."""
    quantity, qualifiers = QUANTITIES[name], kind.qualifiers[name].split()
    strict = quantity.aliases.split()
    aliases = strict + quantity.loose_aliases.split() if kind.takes_loose_aliases else strict
    whole = "".join(words)
    # A qualifier may also interrupt an alias, as in "gateway.0.rssi".
    for text in dict.fromkeys([whole, "".join(word for word in words if word not in qualifiers)]):
        for index, alias in enumerate(aliases):
            stem = alias.rstrip("+")
            for rest in _after_alias(text, stem, qualifiers) if stem in text else ():
                unit = quantity.units.get(rest)
                if (unit or (not rest and stem == alias)) and unit not in kind.refused_units:
                    yield Meaning(name, unit, Rank(stem + rest != whole, index))


def _after_alias(text: str, alias: str, qualifiers: list[str]) -> Iterator[str]:
    """Yield what can remain of the text after qualifiers, the alias and more qualifiers."""
    for rest in _after_qualifiers(text, qualifiers):
        if rest.startswith(alias):
            yield from _after_qualifiers(rest.removeprefix(alias), qualifiers)


def _after_qualifiers(text: str, qualifiers: list[str]) -> Iterator[str]:
    """Yield the text, and what remains of it after each run of leading qualifiers."""
    yield text
    for qualifier in filter(text.startswith, qualifiers):
        yield from _after_qualifiers(text.removeprefix(qualifier), qualifiers)
