"""annservice as a whole service: beside other services, beside a busy neighbour, and under too much load."""

import tempfile
from pathlib import Path

from benchmarks.datasets import load
from benchmarks.rest_queries import dataset_parser
from benchmarks.serving import fairness, rivals, soak


def main() -> None:
    parser = dataset_parser(__doc__)
    parser.add_argument("--measure", choices=["rivals", "fairness", "soak"], default="rivals")
    parser.add_argument("--only", nargs="+", choices=rivals.CONTENDERS, default=list(rivals.CONTENDERS))
    parser.add_argument("--cache", type=Path, help="keep each service's data, load time and tuning here")
    parser.add_argument("--connections", type=int, default=16)
    parser.add_argument("--seconds", type=int, default=3, help="of each load")
    parser.add_argument("--passes", type=int, default=3)
    parser.add_argument("--minutes", type=float, default=10, help="of the soak")
    options = parser.parse_args()
    dataset = load(options.file, options.points)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)  # PostgreSQL may run as another user.
        cache = (options.cache or Path(folder)).absolute() / dataset.name
        if options.measure == "rivals":
            rivals.compare(dataset, cache, options.only, options.connections, options.seconds, options.passes)
        elif options.measure == "fairness":
            fairness.measure(dataset, cache)
        else:
            soak.measure(dataset, 60 * options.minutes)


if __name__ == "__main__":
    main()
