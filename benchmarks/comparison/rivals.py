"""The indexes that annservice is compared with."""

import math
import os
from abc import abstractmethod
from typing import Any, ClassVar

# OpenMP reads this as it loads. Its threads would otherwise spin, and on a busy machine starve each other.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")

import faiss
import hnswlib
import numpy as np
import rabitqlib

from annservice.core.arrays import Array
from benchmarks.comparison.contenders import Contender, Search, Setting
from benchmarks.datasets import Dataset, unit_rows
from benchmarks.measuring import THREADS

_LINKS, _BUILD_BREADTH = 16, 200
_MOST_BREADTH = 16_384
_LEAST_BLAS_QUERIES = 20


class Rival(Contender):
    """`knob` names the setting that trades speed for recall; an exact scan has none.

    Cosine sets are given to rivals as unit vectors, whose Euclidean order is the same.
    """

    knob: ClassVar[str | None] = None
    variants: ClassVar[tuple[Setting, ...]] = ({},)
    """The values of any other setting, under each of which the knob is searched."""

    @classmethod
    def suits(cls, dataset: Dataset) -> bool:
        return dataset.metric != "hamming"

    def prepared(self, vectors: Array) -> Array:
        return unit_rows(vectors) if self.dataset.metric == "cosine" else vectors

    @property
    def space(self) -> str:
        return "ip" if self.dataset.metric == "dot" else "l2"

    def knob_range(self, k: int) -> tuple[int, int]:
        return k, _MOST_BREADTH

    @abstractmethod
    def save(self, path: str) -> None: ...

    @abstractmethod
    def load(self, path: str) -> None: ...


class Hnswlib(Rival):
    key, knob = "hnswlib", "ef"

    def build(self, points: Array) -> None:
        self.index = hnswlib.Index(self.space, self.dim)
        self.index.init_index(self.count, M=_LINKS, ef_construction=_BUILD_BREADTH)
        self.index.add_items(points, num_threads=THREADS)

    def searcher(self, setting: Setting, k: int, threads: int) -> Search:
        self.index.set_ef(setting["ef"])
        knn_query = self.index.knn_query

        def search(queries: Array) -> Any:
            try:
                return knn_query(queries, k, threads)
            except RuntimeError:
                # It refuses the whole call if one query reaches fewer than k points, as among many duplicates.
                if len(queries) == 1:
                    return np.full((1, k), -1), None
                return np.concatenate([self.ids(search(query[None])) for query in queries]), None

        return search

    def ids(self, answer: Any) -> Array:
        return answer[0].astype(np.int64)

    def save(self, path: str) -> None:
        self.index.save_index(path)

    def load(self, path: str) -> None:
        self.index = hnswlib.Index(self.space, self.dim)
        self.index.load_index(path)


class FaissScan(Rival):
    key = "faiss-scan"

    def build(self, points: Array) -> None:
        faiss.omp_set_num_threads(THREADS)
        self.index = self.empty_index()
        self.index.train(points)
        self.index.add(points)

    def empty_index(self) -> Any:
        return self.from_recipe("Flat")

    def from_recipe(self, recipe: str) -> Any:
        metric = faiss.METRIC_INNER_PRODUCT if self.space == "ip" else faiss.METRIC_L2
        return faiss.index_factory(self.dim, recipe, metric)

    def searcher(self, setting: Setting, k: int, threads: int) -> Search:
        faiss.omp_set_num_threads(threads)
        # Counted in coordinates. By default Faiss would keep its matrix products for larger batches than ours.
        faiss.cvar.distance_compute_blas_threshold = _LEAST_BLAS_QUERIES * self.dim
        search = self.index.search
        return lambda query: search(query, k)

    def save(self, path: str) -> None:
        faiss.write_index(self.index, path)

    def load(self, path: str) -> None:
        self.index = faiss.read_index(path)


class FaissIvfPq(FaissScan):
    """Fast scan of 4-bit codes for each two coordinates; the best `k_factor` · k are re-ranked exactly."""

    key, knob = "faiss-ivfpq", "nprobe"
    variants = tuple({"k_factor": factor} for factor in (2, 4, 10, 30))

    @property
    def cells(self) -> int:
        return round(1.5 * math.sqrt(self.count))

    def empty_index(self) -> Any:
        codes = self.dim if self.dim % 2 else self.dim // 2
        return self.from_recipe(f"IVF{self.cells},PQ{codes}x4fs,RFlat")

    def knob_range(self, k: int) -> tuple[int, int]:
        return 1, self.cells

    def searcher(self, setting: Setting, k: int, threads: int) -> Search:
        self.index.k_factor = setting["k_factor"]
        faiss.extract_index_ivf(self.index).nprobe = setting["nprobe"]
        return super().searcher(setting, k, threads)


class FaissBinaryScan(FaissScan):
    key = "faiss-binary-scan"

    @classmethod
    def suits(cls, dataset: Dataset) -> bool:
        return dataset.metric == "hamming"

    def prepared(self, vectors: Array) -> Array:
        return np.packbits(vectors, axis=1)

    @property
    def bits(self) -> int:
        return 8 * self.queries.shape[1]

    def empty_index(self) -> Any:
        return faiss.IndexBinaryFlat(self.bits)

    def save(self, path: str) -> None:
        faiss.write_index_binary(self.index, path)

    def load(self, path: str) -> None:
        self.index = faiss.read_index_binary(path)


class FaissBinaryHnsw(FaissBinaryScan):
    key, knob = "faiss-binary-hnsw", "efSearch"

    def empty_index(self) -> Any:
        index = faiss.IndexBinaryHNSW(self.bits, _LINKS)
        index.hnsw.efConstruction = _BUILD_BREADTH
        return index

    def knob_range(self, k: int) -> tuple[int, int]:
        # Unlike hnswlib's, this search gets faster still below k.
        return max(1, k // 4), _MOST_BREADTH

    def searcher(self, setting: Setting, k: int, threads: int) -> Search:
        self.index.hnsw.efSearch = setting["efSearch"]
        return super().searcher(setting, k, threads)


class SymphonyQg(Rival):
    """rabitqlib's graph, with that library's defaults: degree 32, breadth 200, float32 vectors."""

    key, knob = "symphonyqg", "ef_search"

    @classmethod
    def suits(cls, dataset: Dataset) -> bool:
        return super().suits(dataset) and dataset.train.shape[1] >= 64

    def build(self, points: Array) -> None:
        self.index = self.empty_index()
        self.index.add(points, num_threads=THREADS)

    def empty_index(self) -> Any:
        return rabitqlib.SymqgIndex(self.dim, metric=self.space)

    def searcher(self, setting: Setting, k: int, threads: int) -> Search:
        search, knob = self.index.search, setting[self.knob]
        if threads == 1:
            # One thread is the default, and a keyword argument would slow each call.
            return lambda query: search(query, k, knob)
        return lambda query: search(query, k, knob, num_threads=threads)

    def ids(self, answer: Any) -> Array:
        return answer[0]

    def save(self, path: str) -> None:
        self.index.save(path)

    def load(self, path: str) -> None:
        self.index = self.empty_index().load(path)


class RabitqIvf(SymphonyQg):
    """One-bit codes, re-ranked from float32 vectors so that every recall is within reach."""

    key, knob = "rabitq-ivf", "nprobe"

    @property
    def cells(self) -> int:
        return round(2 * math.sqrt(self.count))

    def empty_index(self) -> Any:
        return rabitqlib.IvfIndex(self.dim, self.cells, nbits=32, metric=self.space)

    def knob_range(self, k: int) -> tuple[int, int]:
        return 1, self.cells


RIVALS = (FaissScan, Hnswlib, FaissIvfPq, RabitqIvf, SymphonyQg, FaissBinaryScan, FaissBinaryHnsw)
