"""The cell that a user means, in a tree of fits or in a run."""

import os

import xarray as xr

from switchray.errors import InputError, did_you_mean
from switchray.results.load import load

Run = str | os.PathLike[str]
Fits = xr.DataTree | Run


def cell_trees(fits: Fits) -> dict[str, xr.DataTree]:
    """Each cell's tree by the cell's name, from a loaded tree or a run's location."""
    tree = fits if isinstance(fits, xr.DataTree) else load(fits)
    trees = [node for node in (tree, *tree.children.values()) if "cell" in node.attrs]
    if not trees:
        raise InputError("no fits in this tree; give what switchray.fit or switchray.load returns")
    return {node.attrs["cell"]: node for node in trees}


def cell_tree(fits: Fits, cell: str | None) -> xr.DataTree:
    """The tree of the named cell, or of the only one."""
    trees = cell_trees(fits if isinstance(fits, xr.DataTree) else load(fits, cell))
    return trees[chosen_cell(list(trees), cell)]


def chosen_cell(names: list[str], cell: str | None) -> str:
    """`cell` if it is among the names, or the only name if it is None; else an InputError."""
    if cell is None and len(names) > 1:
        listed = ", ".join(f"`{name}`" for name in names[:20])
        raise InputError(f"there are {len(names):,} cells; name the `cell`, from {listed}")
    if cell is not None and cell not in names:
        raise InputError(f"no cell `{cell}`; {did_you_mean(cell, names)}")
    return cell or names[0]
