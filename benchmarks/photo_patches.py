"""Lim and Durrant's result of 2017: on patches of photographs, `subspace` distorts like `gaussian`.

Each repeat draws 100 grey patches of 50 × 50 pixels from one of scikit-learn's two photographs, and new
projections. The ratios of all repeats are pooled, and the times are medians.
"""

import argparse
from pathlib import Path

import numpy as np
from sklearn.datasets import load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d

from annservice.cli.comparison import PCA, Trial, run_trial
from annservice.cli.picture import save_picture
from annservice.core.arrays import Array
from annservice.core.projections import Distortion
from annservice.core.projections.measures import Sample
from benchmarks.report import print_table

KINDS = ("gaussian", "achlioptas", "fjlt", "subspace", PCA)
DIMS = (5, 10, 20, 40, 80, 160, 320)
PATCHES, SIDE = 100, 50


def patch_samples(repeats: int) -> list[Sample]:
    photographs = [photograph.mean(axis=2, dtype=np.float32) for photograph in load_sample_images().images]

    def patches(seed: int) -> Array:
        drawn = extract_patches_2d(
            photographs[seed % 2], (SIDE, SIDE), max_patches=PATCHES, random_state=seed
        )
        return drawn.reshape(PATCHES, -1)

    return [Sample(patches(seed)) for seed in range(repeats)]


def pooled(kind: str, dim: int, samples: list[Sample]) -> Trial:
    trials = [run_trial(kind, dim, sample, sample.points, seed) for seed, sample in enumerate(samples)]
    ratios = np.concatenate([trial.distortion.ratios for trial in trials])
    return Trial(kind, dim, Distortion.of(ratios), float(np.median([trial.seconds for trial in trials])))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=40)
    parser.add_argument("--picture", type=Path, default=Path("docs/images/photo-patches.png"))
    options = parser.parse_args()
    samples = patch_samples(options.repeats)
    trials = {(kind, dim): pooled(kind, dim, samples) for kind in KINDS for dim in DIMS}

    def cell(trial: Trial) -> str:
        measured = trial.distortion
        return f"{measured.quantiles[0.05]:.3f} / {measured.mean:.3f} / {measured.quantiles[0.95]:.3f}"

    print("5th percentile / mean / 95th percentile. Target: subspace matches gaussian from k = 80.\n")
    print_table(["k", *KINDS], [[str(dim), *(cell(trials[kind, dim]) for kind in KINDS)] for dim in DIMS])
    extremes = [
        [kind, *(f"{trials[kind, 80].distortion.quantiles[end]:.2f}" for end in (0, 1))] for kind in KINDS
    ]
    print_table(["k = 80", "least ratio", "greatest ratio"], extremes)
    title = f"{PATCHES} patches of {SIDE} × {SIDE} pixels from photographs, {options.repeats} repeats"
    save_picture(list(trials.values()), options.picture, title)


if __name__ == "__main__":
    main()
