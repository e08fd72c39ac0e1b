"""Draw recall against queries a second, a panel for each results file of `benchmarks.compare`."""

import argparse
import math
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from benchmarks.comparison.results import TITLES, Results, Trial

# The Okabe-Ito colours, which most colour-blind readers can tell apart.
STYLES = {
    "proven": {"color": "black", "marker": "*", "markersize": 13, "linestyle": "", "zorder": 4},
    "calibrated": {"color": "#D55E00", "marker": "o", "linewidth": 2.5, "markersize": 5, "zorder": 3},
    "symphonyqg": {"color": "#0072B2", "marker": "s"},
    "rabitq-ivf": {"color": "#56B4E9", "marker": "D"},
    "hnswlib": {"color": "#009E73", "marker": "^"},
    "faiss-ivfpq": {"color": "#CC79A7", "marker": "v"},
    "faiss-binary-hnsw": {"color": "#E69F00", "marker": "P"},
    "faiss-scan": {"color": "#777777", "marker": "X", "markersize": 7, "linestyle": ""},
    "faiss-binary-scan": {"color": "#777777", "marker": "x", "markersize": 7, "linestyle": ""},
}
TICKS = {0.9: "0.9", 0.99: "0.99", 0.999: "0.999", 0.9999: "≥ 0.9999"}
COLUMNS = 3


def nines(recall: float) -> float:
    """The horizontal position: 1 for 0.9, 2 for 0.99, and so on up to the last tick."""
    return -math.log10(1 - min(recall, max(TICKS)))


def frontier(trials: list[Trial]) -> list[Trial]:
    """The trials that no other beats in both recall and speed."""
    best: list[Trial] = []
    for trial in sorted(trials, key=lambda trial: (trial.recall, trial.rate), reverse=True):
        if not best or trial.rate > best[-1].rate:
            best.append(trial)
    return best


def draw_panel(axes: Axes, results: Results) -> None:
    for key, style in STYLES.items():
        if key in results.builds:
            trials = [results.at(key)] if key == "proven" else frontier(results.of(key))
            points = [nines(trial.recall) for trial in trials], [trial.rate for trial in trials]
            axes.plot(*points, label=TITLES[key], **{"linewidth": 1.3, "markersize": 4} | style)
    axes.set_title(f"{results.name}, {results.points:,} points", fontsize=10)
    axes.set(yscale="log", xlim=(0.8, 4.25), xlabel="recall@10")
    axes.set_xticks([nines(recall) for recall in TICKS], TICKS.values())
    axes.yaxis.set(
        major_locator=LogLocator(subs=(1, 2, 5)),
        major_formatter=EngFormatter(sep=""),
        minor_formatter=NullFormatter(),
    )
    axes.grid(color="#e6e6e6")
    axes.spines[["top", "right"]].set_visible(False)


def draw(sets: list[Results]) -> Figure:
    """The legend takes the place after the last panel."""
    places = len(sets) + 1
    rows, columns = math.ceil(places / COLUMNS), min(places, COLUMNS)
    figure = Figure((4.3 * columns, 3.7 * rows), layout="constrained")
    lines = {}
    for place, results in enumerate(sets):
        axes = figure.add_subplot(rows, columns, place + 1)
        draw_panel(axes, results)
        axes.set_ylabel("" if place % columns else "queries a second")
        lines |= {line.get_label(): line for line in axes.lines}
    key = figure.add_subplot(rows, columns, places)
    key.set_axis_off()
    ordered = [lines[TITLES[name]] for name in STYLES if TITLES[name] in lines]
    key.legend(handles=ordered, loc="center", frameon=False, title="One thread, one query a call")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", nargs="+", type=Path, metavar="RESULTS.json")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="PICTURE")
    options = parser.parse_args()
    # Real-valued sets come first, so that they share a row.
    sets = sorted(map(Results.load, options.results), key=lambda results: "hamming" in results.name)
    options.output.parent.mkdir(parents=True, exist_ok=True)
    draw(sets).savefig(options.output, dpi=120)


if __name__ == "__main__":
    main()
