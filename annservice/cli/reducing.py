"""`annservice project` and `lowrank`: from a file of vectors to a file of shorter ones."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from annservice.cli.flags import Reading, grouped
from annservice.cli.output import progress_bar, say
from annservice.cli.projection_flags import EPS, Delta, File, Seed, check_flags
from annservice.core.arrays import Array
from annservice.core.errors import InvalidInput
from annservice.core.metrics import METRICS
from annservice.core.projections import Projection, low_rank, min_dim
from annservice.core.projections.rows import squared_norms, stacked
from annservice.formats import Metadata, ReadOptions, Source, open_vectors, write_vectors
from annservice.formats.writing import destination
from annservice.model.records import Batch


@grouped
def project(
    file: File,
    output: Annotated[str, typer.Argument(help="The file to write, in the format of its name.")],
    to: Annotated[int | None, typer.Option(help="The projected dimension.")] = None,
    eps: Annotated[float | None, typer.Option(help=f"{EPS} Chooses the dimension.")] = None,
    delta: Delta = 0.01,
    kind: Annotated[
        str | None, typer.Option(help="By default fjlt; countsketch for a sparse file; gaussian with --eps.")
    ] = None,
    seed: Seed = None,
    save: Annotated[Path | None, typer.Option(help="Keep the projection in this file.")] = None,
    load: Annotated[Path | None, typer.Option(help="Apply a saved projection, as for queries.")] = None,
    *,
    reading: Reading,
) -> None:
    """Project a file of vectors into another, keeping ids and payloads."""
    if [to, eps, load].count(None) != 2:
        raise typer.BadParameter("Pass exactly one of --to, --eps and --load.")
    if load is not None and (kind, seed) != (None, None):
        raise typer.BadParameter("A saved projection is already drawn. Leave out --kind and --seed.")
    if save is not None and save.resolve() in (Path(file).resolve(), Path(output).resolve()):
        raise typer.BadParameter("That file is for the vectors. Name another file.", param_hint="--save")
    check_flags(reading, output=output, to=to, eps=eps, delta=delta, kind=kind, seed=seed)
    from annservice.kernels.projections import load_projection, make_projection

    with open_vectors(file, ReadOptions(**reading)) as source, progress_bar() as show:
        if load is not None:
            projection, batches = load_projection(load), source.batches()
            _check_fits(projection, load, source)
        else:
            rest = _some_batches(source)
            first = next(rest)
            kind, dim = _shape(source, kind, to, eps, delta)
            projection = make_projection(kind, source.dim, dim, seed, first.vectors)
            batches = chain([first], rest)

        def projected() -> Iterator[Batch]:
            for batch in batches:
                yield replace(batch, vectors=projection.transform(batch.vectors))
                show("Projecting", source.progress)
            # Here, so that neither file appears if the other cannot be written.
            if save is not None:
                with destination(save) as saved:
                    projection.save(saved)

        # Angles and inner products survive a linear projection, but bits do not stay bits.
        metric = source.metadata.metric if source.metadata else None
        if (metric is not None and METRICS[metric].is_binary) != (projection.kind == "mod2"):
            metric = None
        rows = write_vectors(output, projected(), Metadata(projection.dim_out, metric))
    say(
        f"Projected {rows:,} rows from {source.dim:,} to {projection.dim_out:,} dimensions by {projection.kind}."
    )
    _say_what_is_left_out(source)


@grouped
def lowrank(
    file: File,
    output: Annotated[
        str, typer.Argument(help="A .npz for u, s and vt, or another format for the rows' coordinates u·s.")
    ],
    rank: Annotated[int, typer.Option(help="The rank of the approximation.")],
    method: Annotated[str, typer.Option(help="power, projection or sampling.")] = "power",
    seed: Seed = None,
    *,
    reading: Reading,
) -> None:
    """Approximate a file of vectors by a matrix of low rank."""
    wants_factors = output.lower().endswith(".npz")
    check_flags(reading, output=None if wants_factors else output, rank=rank, method=method, seed=seed)
    with open_vectors(file, ReadOptions(**reading)) as source, progress_bar() as show:
        show("Approximating", None)
        batches = list(_some_batches(source))
        matrix = stacked([batch.vectors for batch in batches]) if source.matrix is None else source.matrix
        u, s, vt = low_rank(matrix, rank, method, seed)
        if wants_factors:
            with destination(output) as factors:
                np.savez(factors, u=u, s=s, vt=vt)
        else:
            write_vectors(output, _with_vectors(batches, (u * s).astype(np.float32)), Metadata(rank))
        total = squared_norms(matrix).sum()
    kept = np.square(s, dtype=float).sum() / total if total else 1
    say(
        f"Rank {rank:,} keeps {kept:.2%} of the squared Frobenius norm of {len(u):,} × {source.dim:,} values."
    )
    _say_what_is_left_out(source)


def _say_what_is_left_out(source: Source) -> None:
    if fields := source.metadata and source.metadata.fields:
        say(f"The further fields of {source.file.name} are left out: {', '.join(fields)}.")


def _check_fits(projection: Projection, path: Path, source: Source) -> None:
    if source.open_dim:
        source.dim = max(source.dim, projection.dim_in)
    if source.dim != projection.dim_in:
        raise InvalidInput(
            f"{source.file.name} has vectors of {source.dim:,} values, but {path} takes {projection.dim_in:,}. "
            "Pass the projection that was made for these vectors."
        )


def _shape(
    source: Source, kind: str | None, dim: int | None, eps: float | None, delta: float
) -> tuple[str, int]:
    """The kind and the size of a new projection. The size is given as `dim`, or by `eps` and `delta`."""
    if eps is None:
        return kind or ("countsketch" if source.sparse else "fjlt"), dim or 0
    dim = min_dim(max(2, source.rows or _counted_rows(source)), eps, delta, dim=source.dim)
    if kind not in (None, "gaussian"):
        say(f"Note: --eps chose the size that gaussian needs. Check {kind} with annservice distortion.")
    return kind or "gaussian", dim


def _counted_rows(source: Source) -> int:
    """By a pass of its own, since keeping the rows until all are counted would hold the file in memory."""
    file = source.file
    with open_vectors(file.path, file.options, name=file.name) as again:
        return sum(len(batch.vectors) for batch in again.batches())


def _some_batches(source: Source) -> Iterator[Batch]:
    if source.rows == 0:
        raise source.file.no_vectors()
    return source.batches()


def _with_vectors(batches: Iterable[Batch], vectors: Array) -> Iterator[Batch]:
    start = 0
    for batch in batches:
        yield replace(batch, vectors=vectors[start : start + len(batch.vectors)])
        start += len(batch.vectors)
