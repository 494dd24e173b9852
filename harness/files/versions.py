"""The version that every stored format states."""

from pathlib import Path

from analytic import InputError


def check_format(found: object, newest: int, source: Path) -> None:
    """Refuse a stored format that this release does not know. It reads every earlier one."""
    if type(found) is not int or found < 1:
        raise InputError(
            f"{source} states the format version {found!r}, which never existed. It is damaged; "
            "restore it, or make it again."
        )
    if found > newest:
        raise InputError(
            f"{source} has format version {found}, and this release reads up to version {newest}. "
            "Upgrade lorawan-harness."
        )
