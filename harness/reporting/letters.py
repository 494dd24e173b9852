"""Which fonts and letters a figure can show."""

from matplotlib import rcParams
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font


def missing_letters(text: str) -> set[str]:
    """Those that none of the chosen fonts has, and that would come out as boxes."""
    letters = {each for each in text if not each.isascii()}
    if not letters:
        return letters
    families = [each for each in rcParams["font.family"] if _is_installed(each)]
    for family in families or [fontManager.defaultFamily["ttf"]]:
        font = get_font(findfont(FontProperties(family=[family])))
        letters = {each for each in letters if not font.get_char_index(ord(each))}
    return letters


def missing_families() -> list[str]:
    """Those of `font.family` that are not installed."""
    return [family for family in rcParams["font.family"] if not _is_installed(family)]


def _is_installed(family: str) -> bool:
    try:
        findfont(FontProperties(family=[family]), fallback_to_default=False)
    except ValueError:
        return False
    return True
