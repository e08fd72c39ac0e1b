"""`annservice min-dim` and `distortion`: what size a projection needs, by the bounds and by measurement."""

import re
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer

from annservice.cli.flags import Json, Reading, grouped
from annservice.cli.output import print_json, print_table, progress_bar, say
from annservice.cli.projection_flags import EPS, Delta, File, Seed, check_flags
from annservice.core.errors import InvalidInput, NotFound
from annservice.core.projections import pairs
from annservice.core.projections.bounds import BOUNDS, SUBSPACE_BOUNDS, needed_dim
from annservice.core.projections.measures import random_rows, spikiness_warning
from annservice.formats import read_vectors

_SMOOTHNESS_SAMPLE = 200
_PURPOSES = {
    "exact": "gaussian",
    "indyk_motwani": "gaussian, rademacher, achlioptas",
    "dasgupta_gupta": "the same, but promises only probability 1/n",
    "chernoff": "gaussian",
    "dot": "inner products with one vector",
    "hoeffding": "subspace",
    "serfling": "subspace",
}


@grouped
def min_dim(
    points: Annotated[str, typer.Argument(help="The number of points, or a file of them.")],
    eps: Annotated[float, typer.Option(help=EPS)] = 0.1,
    delta: Delta = 0.01,
    bound: Annotated[str | None, typer.Option(help="One bound, instead of all that apply.")] = None,
    smoothness: Annotated[
        float | None, typer.Option(help="For the bounds of subspace. A file's is measured.")
    ] = None,
    as_json: Json = False,
    *,
    reading: Reading,
) -> None:
    """Say how many dimensions a projection needs. With a number of points, --dim is their dimension."""
    check_flags(reading, eps=eps, delta=delta, bound=bound, smoothness=smoothness)
    dim, c = reading.get("dim"), smoothness
    try:
        count = _count(points)
    except ValueError:
        rows = pairs.check_points(read_vectors(points, **reading))
        count, dim = rows.shape
        say(f"{count:,} points in {dim:,} dimensions.")
        if c is None and bound in (None, *SUBSPACE_BOUNDS):
            c = pairs.smoothness(random_rows(rows, _SMOOTHNESS_SAMPLE, seed=0))
            say(f"Their smoothness is {'at least ' * (count > _SMOOTHNESS_SAMPLE)}{c:,.1f}.")
    unusable = SUBSPACE_BOUNDS if c is None else () if dim else ("serfling",)
    records = []
    for name in [bound] if bound else [name for name in BOUNDS if name not in unusable]:
        k = needed_dim(count, eps, delta, name, c, dim)
        records.append(
            {"bound": name, "dim": min(k, dim or k), "needed": k, "reduces": dim is None or k < dim}
        )
    if as_json:
        for record in records:
            print_json(record)
        return
    lines = [
        [r["bound"], r["dim"], _PURPOSES[str(r["bound"])] if r["reduces"] else _no_reduction(r)]
        for r in records
    ]
    print_table(["bound", "dimensions", "for"], lines)


@grouped
def distortion(
    file: File,
    kind: Annotated[
        list[str] | None, typer.Option(help="A kind of projection, pca, or all. Repeat it, or use commas.")
    ] = None,
    to: Annotated[list[int] | None, typer.Option(help="A projected dimension. May be repeated.")] = None,
    sample: Annotated[int, typer.Option(help="Measure all pairs of this many rows.")] = 500,
    picture: Annotated[Path | None, typer.Option(help="Also draw the result, as .png, .svg or .pdf.")] = None,
    seed: Seed = None,
    as_json: Json = False,
    *,
    reading: Reading,
) -> None:
    """Compare what kinds of projection, and PCA, do to the distances in a file."""
    if picture is not None and picture.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise typer.BadParameter("Pass a name that ends with .png, .svg or .pdf.", param_hint="--picture")
    kinds = [name.strip() for names in kind or [] for name in names.split(",")]
    check_flags(reading, compared=kinds, to=to, sample=sample, seed=seed)
    from annservice.cli.comparison import Comparison

    if picture is not None and find_spec("matplotlib") is None:
        raise InvalidInput('--picture needs matplotlib. In the clone, run: pip install ".[plot]"')
    if picture is not None and not picture.parent.is_dir():
        raise NotFound(f"There is no folder {picture.parent} to write {picture.name} in. Create it first.")
    comparison = Comparison(pairs.check_points(read_vectors(file, **reading)), kinds, to or [], sample, seed)
    for note in comparison.notes:
        say(note)
    trials = []
    with progress_bar() as show:
        for trial in comparison.trials():
            trials.append(trial)
            show("Measuring", len(trials) / len(comparison))
    warnings = [spikiness_warning(trial.kind, trial.dim, trial.distortion.spread) for trial in trials]
    records: list[dict[str, Any]] = [trial.record() for trial in trials]
    if as_json:
        for record, warning in zip(records, warnings, strict=True):
            print_json({**record, "warning": warning})
    else:
        cells = [[f"{v:.3f}" if isinstance(v, float) else v for v in record.values()] for record in records]
        print_table(list(records[0]), cells)
    for warning in {trial.kind: text for trial, text in zip(trials, warnings, strict=True) if text}.values():
        say(f"Warning: {warning}")
    if picture is not None:
        from annservice.cli.picture import save_picture

        save_picture(trials, picture, Path(file).name)


def _count(text: str) -> int:
    """Such as 1000000, 1,000,000 or 1e6."""
    return int(float(text)) if re.fullmatch(r"\d+(\.\d+)?[eE]\+?\d\d?", text) else int(text.replace(",", ""))


def _no_reduction(record: dict[str, Any]) -> str:
    return f"no reduction is possible: the bound is {record['needed']:,}"
