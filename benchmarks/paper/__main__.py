"""Redraw the paper's five data figures, and print its numbers beside ours."""

import argparse
from pathlib import Path

from benchmarks.paper import figures, monte_carlo, printed

IMAGES = Path(__file__).parents[2] / "docs" / "images"
SHORT_MOVES = 10**5


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--out", type=Path, default=IMAGES, help="the folder for the figures")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--full", action="store_true", help="also make the run of 10^7 moves")
    size.add_argument("--quick", action="store_true", help="coarse curves and few moves")
    arguments = parser.parse_args(argv)
    points, runs = (4, [500]) if arguments.quick else (201, [SHORT_MOVES])
    if arguments.full:
        runs.append(monte_carlo.PAPER_MOVES)
    arguments.out.mkdir(parents=True, exist_ok=True)

    print(printed.table(), flush=True)
    for moves in runs:
        chain, *costs = monte_carlo.measure(moves)
        print("\n" + monte_carlo.report(moves, chain, *costs), flush=True)
    drawn = {
        "no-loss": figures.no_loss(points),
        "monte-carlo": figures.monte_carlo_paths(chain, moves),
        "objectives": figures.objectives(points),
        "background": figures.background(points),
        "two-body": figures.two_body(points),
    }
    for name, figure in drawn.items():
        figure.savefig(arguments.out / f"paper-{name}.png", dpi=110)
    print(f"\nwrote {len(drawn)} figures to {arguments.out}")


if __name__ == "__main__":
    main()
