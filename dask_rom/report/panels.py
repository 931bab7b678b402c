"""What all the figures share: a grid of panels, plain text, and the way to a PNG."""

import io
from collections.abc import Iterable, Iterator

from matplotlib.axes import Axes
from matplotlib.figure import Figure

#: Two rows of three are as many as a page can show legibly.
_MOST_PANELS = 6


def panels_for(
    names: Iterable[str], height: float = 3.6
) -> tuple[Figure, Iterator[tuple[str, Axes]]]:
    """Return a figure with a panel for each of the first few names."""
    shown = list(names)[:_MOST_PANELS]
    columns = min(len(shown), 2 if len(shown) == 4 else 3)
    rows = -(-len(shown) // columns)
    figure = Figure(figsize=(max(7, 4.6 * columns), height * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(len(shown))]
    for axes in panels:
        axes.grid(alpha=0.3)
    return figure, zip(shown, panels, strict=True)


def as_plain_text(figure: Figure) -> Figure:
    """Keep a dollar sign in a user's name from starting a formula."""
    for axes in figure.axes:
        legend = axes.get_legend()
        for text in (
            axes.title,
            axes.xaxis.label,
            axes.yaxis.label,
            *(legend.get_texts() if legend else ()),
        ):
            text.set_parse_math(False)
    for text in figure.texts:
        text.set_parse_math(False)
    return figure


def png(figure: Figure) -> bytes:
    """Return a figure as the bytes of a PNG file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()
