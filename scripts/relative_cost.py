"""Time whole runs of an input with and without some settings, in turns.

python scripts/relative_cost.py inputs/liquid-water.yaml --with xc=vdW-DF
"""

import argparse
from functools import partial
from pathlib import Path

from measuring import add_arguments, run_kspy, save, take_turns

from fits import ratio


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("input", type=Path)
    parser.add_argument("--with", dest="more", nargs="+", required=True, metavar="KEY=VALUE")
    add_arguments(parser)
    options = parser.parse_args()
    settings = {"without": options.set, "with": [*options.set, *options.more]}
    programs = {name: partial(run_kspy, options.input, own) for name, own in settings.items()}
    programs["with"]()  # it may have a basis or a table to make
    figures = {
        name: {key: runs[0][key] for key in ("n_basis", "scf_iterations", "mesh", "timings")}
        | {"seconds": [run["timings"]["total"] for run in runs]}
        for name, runs in take_turns(programs, 3).items()
    }
    print(ratio(figures["with"]["seconds"], figures["without"]["seconds"]))
    save(options, options.name or options.input.stem, figures)


if __name__ == "__main__":
    main()
