"""A PNG of a PDF's page. It takes a tenth of the time of drawing the figure a second time."""

import struct
import zlib
from contextlib import closing

import numpy as np
from numpy.typing import NDArray
from pypdfium2 import PdfDocument  # type: ignore[import-untyped]

POINTS_PER_INCH = 72
_CLEAR = 255, 255, 255, 0
_COMPRESSION = 3
"""Of zlib's nine levels. The higher ones take far longer, and save little."""
_BITS, _RGBA = 8, 6
"""As PNG's header names them."""
_NO_FILTER = b"\0"


def png_of(pdf: bytes, dpi: int) -> bytes:
    """For one thread at a time, which is all that PDFium serves."""
    # PDFium rounds the size up, even for an excess in the last bit of a float.
    scale = dpi / POINTS_PER_INCH * (1 - 1e-6)
    with closing(PdfDocument(pdf)) as document:
        bitmap = document[0].render(scale, fill_color=_CLEAR, rev_byteorder=True)
        return _encoded(bitmap.to_numpy(), dpi)


def _encoded(pixels: NDArray[np.uint8], dpi: int) -> bytes:
    """Pillow tries PNG's filters on every row, which takes thrice as long and shrinks no chart."""
    height, width, _ = pixels.shape
    packer = zlib.compressobj(_COMPRESSION)
    packed = [packer.compress(_NO_FILTER + row.tobytes()) for row in pixels]
    per_metre = round(dpi / 0.0254)
    chunks = (
        b"IHDR" + struct.pack(">2I2B3x", width, height, _BITS, _RGBA),
        b"pHYs" + struct.pack(">2IB", per_metre, per_metre, 1),
        b"IDAT" + b"".join(packed) + packer.flush(),
        b"IEND",
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        (len(each) - 4).to_bytes(4) + each + zlib.crc32(each).to_bytes(4) for each in chunks
    )
