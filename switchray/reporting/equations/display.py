"""The equations of a model or of a fit, for a paper or a notebook."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from switchray import catalog
from switchray.errors import InputError
from switchray.reporting.equations.lines import equation_lines, latex
from switchray.spec.load import load_model
from switchray.spec.model import Model

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_POINTS = 12
_LEADING = 8  # points between lines, and around them


@dataclass(frozen=True, repr=False)
class Equations:
    """A model's equations, which print as LaTeX and are typeset in a notebook."""

    model: Model
    estimates: Mapping[str, float]

    def __repr__(self) -> str:
        return latex(self.model, self.estimates)

    _repr_latex_ = __repr__

    def figure(self) -> Figure:
        """The equations as a figure, drawn by Matplotlib, which needs no TeX."""
        from matplotlib.figure import Figure
        from matplotlib.font_manager import FontProperties
        from matplotlib.mathtext import MathTextParser

        lines = [f"${line}$" for line in equation_lines(self.model, self.estimates)]
        lines = [line.replace(r"\frac", r"\dfrac") for line in lines]
        font = FontProperties(size=_POINTS, math_fontfamily="cm")
        boxes = [MathTextParser("path").parse(line, dpi=72, prop=font) for line in lines]
        width = max(box.width for box in boxes) + 2 * _LEADING
        height = sum(box.height + _LEADING for box in boxes) + _LEADING
        figure, bottom = Figure(figsize=(width / 72, height / 72), dpi=150), height
        for line, box in zip(lines, boxes, strict=True):
            bottom -= box.height + _LEADING
            figure.text(_LEADING / width, (bottom + box.depth) / height, line, fontproperties=font)
        return figure


def equations(
    source: str | os.PathLike[str] | Mapping[str, Any] | xr.DataTree,
    dataset: str | None = None,
    *,
    cell: str | None = None,
    names: bool = False,
) -> Equations:
    """A model's equations, or those of a fit with its estimates filled in.

    Args:
        source: A model as for `fit`; or what `fit` or `load` returned, or a run's folder or URL.
        dataset: The fit's dataset, where there are several.
        cell: The fit's cell, where there are several.
        names: Keep the names of a fit's parameters. Those with `per: subject` always do.
    """
    if _is_model(source):
        if cell is not None or dataset is not None:
            raise InputError("a model has no cells or datasets; give a run, or leave them out")
        return Equations(load_model(source), {})  # type: ignore[arg-type]
    from switchray.reporting.stored.cells import cell_tree
    from switchray.reporting.stored.fit_view import FitView, dataset_labels

    tree = cell_tree(source, cell)  # type: ignore[arg-type]
    fit = FitView(tree, dataset_labels(tree)[0] if names and dataset is None else dataset)
    if names:
        return Equations(fit.model, {})
    shared = {k: v[0].estimate for k, v in fit.estimates.items() if v[0].subject is None}
    if fit.model.estimated and not fit.estimates:
        raise InputError(f"the fit of dataset `{fit.label}` failed, so it has no estimates")
    return Equations(fit.model.with_counts(fit.counts), shared)


def _is_model(source: Any) -> bool:
    if not isinstance(source, str | os.PathLike):
        return not hasattr(source, "children")
    name = os.fspath(source)
    is_run = "://" in name or os.path.isdir(name)
    return not is_run or (name in catalog.names() and not os.path.exists(f"{name}/run.json"))
