"""A figure as bytes that depend on nothing but the figure."""

from __future__ import annotations

import base64
import io
from typing import Any

from multipanel.errors import import_extra

DOTS_PER_INCH = 200
# For the scripts that matplotlib's own font lacks.
FURTHER_FONTS = (
    *("Noto Sans CJK JP", "Noto Sans CJK SC", "Microsoft YaHei", "Yu Gothic", "Malgun Gothic"),
    *("Hiragino Sans", "Arial Unicode MS"),
)


def report_style() -> Any:
    """A context in which the caller's own style has no say."""
    style = import_extra("matplotlib.style", "report", "A report")
    fonts = import_extra("matplotlib.font_manager", "report", "A report").fontManager
    installed = set(fonts.get_font_names())
    families = ["DejaVu Sans", *(name for name in FURTHER_FONTS if name in installed)]
    return style.context(["default", {"font.size": 9, "font.family": families}])


def png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
    return buffer.getvalue()


def data_uri(figure: Any) -> str:
    return f"data:image/png;base64,{base64.b64encode(png(figure)).decode()}"
