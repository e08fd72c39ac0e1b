from pathlib import Path

import numpy as np
import pytest
import yaml

from benchmarks.ann_benchmarks import module
from benchmarks.datasets import METRICS, score, with_neighbors

CONFIG = yaml.safe_load(Path(module.__file__).with_name("config.yml").read_text())


@pytest.mark.parametrize("metric", ["euclidean", "angular", "hamming"])
def test_every_configured_run_answers_as_the_runner_expects(metric):
    points = np.random.default_rng(0).standard_normal((320, 32), np.float32)
    points = points > 0 if metric == "hamming" else points
    dataset = with_neighbors("noise", METRICS[metric], points[:300], points[300:])
    (definition,) = CONFIG["bit"][metric] if metric == "hamming" else CONFIG["float"]["any"]
    names = []
    for group in definition["run_groups"].values():
        (settings,), (sweep,) = group["args"][0], group["query_args"]
        algorithm = getattr(module, definition["constructor"])(metric, 10, settings)
        assert algorithm.get_memory_usage() > 0
        algorithm.fit(dataset.train)
        for options in sweep:
            algorithm.set_query_arguments(options)
            ids = np.array([algorithm.query(query, 10) for query in dataset.test])
            algorithm.batch_query(dataset.test, 10)
            # So few points are scanned exactly, whatever the options.
            assert score(dataset, ids, 10, eps=0) == (1, 0)
            assert score(dataset, np.array(algorithm.get_batch_results()), 10, eps=0) == (1, 0)
            names.append(str(algorithm))
        algorithm.done()
    assert len(set(names)) == len(names)


def test_fewer_points_than_asked_for_are_not_padded():
    algorithm = module.AnnService("euclidean", 10)
    algorithm.fit(np.array([[0.0], [1.0]]))
    algorithm.batch_query(np.array([[0.9]]), 10)
    assert [ids.tolist() for ids in algorithm.get_batch_results()] == [[1, 0]]
