"""HDF5, in ann-benchmarks' layout or any other. Only bytes of the file itself are ever read."""

import math
from typing import Any

import h5py

from annservice.core.arrays import Array
from annservice.core.scalars import shown
from annservice.formats.inputs import Input
from annservice.formats.metadata import Metadata
from annservice.formats.readers.matrices import MAX_ITEM_BYTES, bundle_source
from annservice.formats.source import Source

_METRICS = {
    "euclidean": "l2",
    "l2": "l2",
    "angular": "cosine",
    "cosine": "cosine",
    "dot": "dot",
    "ip": "dot",
    "hamming": "hamming",
}
# Any other filter would send the library looking for a plug-in to load.
_FILTERS = {
    getattr(h5py.h5z, f"FILTER_{name}")
    for name in ("DEFLATE", "SHUFFLE", "FLETCHER32", "SZIP", "NBIT", "SCALEOFFSET", "LZF")
}
_CACHE_BYTES = 64 << 20
_MAX_CHUNK_BYTES = 1 << 30


def read(file: Input) -> Source:
    root, datasets = _open(file)
    with file.parsing():
        if "size_train" in datasets:
            raise file.invalid(
                "holds ann-benchmarks' sets, for the Jaccard distance. Pass a file of vectors."
            )
        shapes = {name: dataset.shape or () for name, dataset in datasets.items()}
        source, name = bundle_source(file, shapes, lambda name: _checked(file, name, datasets[name]))
        distance = root.attrs.get("distance")
    if distance is not None:
        distance = (distance.decode("latin-1") if isinstance(distance, bytes) else str(distance)).lower()
        if distance in _METRICS:
            source.metadata = Metadata(source.dim, _METRICS[distance])
        else:
            source.foreign_metric = distance
    if name == "test" and "train" in shapes and shapes.get("neighbors", ())[:1] == (source.rows,):
        source.truth = lambda: _truth(file, datasets)
    return source


def _truth(file: Input, datasets: dict[str, Any]) -> tuple[int, Array, Array | None]:
    with file.parsing():
        neighbors = _checked(file, "neighbors", datasets["neighbors"])[:]
        known = "distances" in datasets and datasets["distances"].shape == neighbors.shape
        distances = _checked(file, "distances", datasets["distances"])[:] if known else None
        return len(datasets["train"]), neighbors.reshape(len(neighbors), -1), distances


def _open(file: Input) -> tuple[Any, dict[str, Any]]:
    """The root, and every dataset by its path."""
    file.expand()
    datasets, links = {}, []
    with file.parsing():
        root = file.resources.enter_context(
            h5py.File(file.path, "r", locking=False, rdcc_nbytes=_CACHE_BYTES)
        )
        # The walk follows hard links alone, so no soft link can lead it to an external one.
        root.visititems_links(lambda name, link: links.append((name, link)))
        for name, link in links:
            if isinstance(link, h5py.ExternalLink):
                raise _refers_outside(file, name)
            if isinstance(link, h5py.HardLink) and isinstance(item := root[name], h5py.Dataset):
                # Even asking a virtual dataset for its shape can open other files.
                if item.is_virtual or item.external:
                    raise _refers_outside(file, name)
                datasets[name] = item
    return root, datasets


def _refers_outside(file: Input, name: str) -> Exception:
    return file.invalid(
        f"keeps {shown(name)} in other files, which are never opened. Save the values in the file itself."
    )


def _checked(file: Input, name: str, dataset: Any) -> Any:
    properties = dataset.id.get_create_plist()
    if any(properties.get_filter(at)[0] not in _FILTERS for at in range(properties.get_nfilters())):
        raise file.invalid(f"compresses {shown(name)} with a plug-in. Save it with gzip, lzf or neither.")
    itemsize = dataset.dtype.itemsize
    if itemsize > MAX_ITEM_BYTES or (dataset.dtype.hasobject and not h5py.check_string_dtype(dataset.dtype)):
        raise file.invalid(f"holds {shown(name)} as {dataset.dtype}. Save numbers, or short text.")
    file.check_expanded(dataset.nbytes - file.size)
    if dataset.chunks is None:
        whole = dataset.id.get_storage_size() >= dataset.nbytes
    else:
        if math.prod(dataset.chunks) * itemsize > _MAX_CHUNK_BYTES:
            raise file.invalid(f"stores {shown(name)} in chunks of over 1 GiB. Save it in smaller ones.")
        sides = zip(dataset.shape, dataset.chunks, strict=True)
        whole = dataset.id.get_num_chunks() >= math.prod(-(-size // side) for size, side in sides)
    if not whole:
        raise file.truncated(f"{shown(name)} claims shape {dataset.shape}, but not all of it was written")
    return dataset
