"""Tables and numbers as the manual writes them."""

NOT_RECORDED = "not recorded"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def names(items):
    return ", ".join(f"`{item}`" for item in items)


def number(value, digits=3):
    """Significant digits, without an exponent. A record's None is a NaN."""
    if value is None:
        return "none"
    return f"{float(f'{value:.{digits}g}'):,.12f}".rstrip("0").removesuffix(".")


def span(values, form):
    low, high = format(min(values), form), format(max(values), form)
    return low if low == high else f"{low} to {high}"
