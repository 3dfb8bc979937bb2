"""A figure as PGF commands, which need no file beside the document and no TeX to write."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable
from typing import Any

from multipanel.errors import import_extra


def write_figure(figure: Any, escape: Callable[[str], str]) -> str:
    base = import_extra("matplotlib.backend_bases", "report", "A plot").RendererBase
    backend = import_extra("matplotlib.backends.backend_pgf", "report", "A plot")
    output = io.StringIO()

    class Renderer(backend.RendererPgf):  # type: ignore[name-defined,misc]
        """matplotlib's own runs TeX to measure text, and lets text act as TeX."""

        get_text_width_height_descent = base.get_text_width_height_descent

        def draw_text(
            self, gc: Any, x: float, y: float, s: str, prop: Any, angle: float, *_: Any, **__: Any
        ) -> None:
            # Centred in the room that matplotlib measured, since TeX's letters are narrower.
            width = self.get_text_width_height_descent(s, prop, False)[0] / self.dpi
            colour = ",".join(f"{part:.2f}" for part in gc.get_rgb()[:3])
            size = prop.get_size_in_points()
            font = rf"\color[rgb]{{{colour}}}\sffamily\fontsize{{{size:.1f}}}{{0}}\selectfont"
            text = escape(s).replace(r"\ensuremath{-}", "--")
            place = f"x={x / self.dpi:.3f}in,y={y / self.dpi:.3f}in,left,base,rotate={angle:g}"
            output.write(rf"\pgftext[{place}]{{{font}\makebox[{width:.3f}in]{{{text}}}}}%" + "\n")

        def draw_quad_mesh(self, gc: Any, transform: Any, *mesh: Any) -> None:
            # One short line for each cell: whole paths would exhaust TeX's memory.
            height, width, coordinates, colours = mesh[1], mesh[0], mesh[2], mesh[5]
            corners = transform.transform(coordinates.reshape(-1, 2)) * 72 / self.dpi
            corners = corners.reshape(height + 1, width + 1, 2)
            starts = corners[:-1, :-1].reshape(-1, 2)
            ends = corners[1:, 1:].reshape(-1, 2)
            output.write("\\begin{pgfscope}%\n")
            for start, end, (*colour, opacity) in zip(starts, ends, colours, strict=True):
                if opacity:
                    low, size = map(min, start, end), abs(end - start) + OVERLAP
                    numbers = [*colour, *(f"{part:.2f}bp" for part in (*low, *size))]
                    output.write(CELL.format(*numbers))
            output.write("\\end{pgfscope}%\n")

    width, height = figure.get_size_inches()
    renderer = Renderer(figure, output)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # TeX's fonts set the text
        figure.draw(renderer)
    box = rf"\pgfpathrectangle{{\pgfpointorigin}}{{\pgfqpoint{{{width:.3f}in}}{{{height:.3f}in}}}}"
    opening = f"%\n\\begin{{pgfpicture}}%\n{box}%\n\\pgfusepath{{use as bounding box, clip}}%\n"
    return f"{opening}{output.getvalue()}\\end{{pgfpicture}}"


# In points. Without it, viewers show hairlines between the cells.
OVERLAP = 0.25
CELL = (
    r"\pgfsys@color@rgb@fill{{{:.3f}}}{{{:.3f}}}{{{:.3f}}}"
    r"\pgfsys@rect{{{}}}{{{}}}{{{}}}{{{}}}\pgfsys@fill%" + "\n"
)
