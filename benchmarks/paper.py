"""Tables 2 to 19 of Jackson, Jaimungal and Surkov, by their plain scheme on this engine."""

import argparse
import itertools
import math

from common import CASES, reference

import fstjax as fst
from fstjax.cli.support import print_table

Ladder = list[tuple[int, int | None]]

SPACE: Ladder = [(2**k, None) for k in range(11, 16)]
BOTH: Ladder = [(2048 * 2**k, 128 * 4**k) for k in range(5)]
PLANE: Ladder = [(2**k, None) for k in range(9, 14)]
IN_TIME = [[(points, 512 * 2**k) for k in range(4)] for points in (4096, 8192, 16384)]

# table: (reference case, the paper's ladders of (points, steps), its last printed value if not the case's)
TABLES: dict[int, tuple[str, list[Ladder], float | None]] = {
    **{number: (f"table{number}", [SPACE], None) for number in (2, 7, 8, 9)},
    **{number: (f"table{number}", [BOTH], None) for number in (3, 4, 6, 10, 11, 12)},
    5: ("table5", [BOTH[:4]], None),
    13: ("table11", IN_TIME, 35.52408731),
    14: ("table3", IN_TIME, 9.22532453),
    15: ("table4", IN_TIME, 0.25417284),
    16: ("table12", IN_TIME, 8.89030435),
    17: ("table17", [PLANE], None),
    18: ("table18", [PLANE], None),
    19: ("table19", [[(512 * 2**k, 64 * 4**k) for k in range(4)]], None),
}


def affordable(ladder: Ladder, assets: int, large: bool) -> Ladder:
    """The rungs to run. Two-asset ladders start lower than the paper's, whose last rungs exceed the memory limit."""
    if assets == 2:
        shrink = 2 if large else 4
        return [(points // shrink, steps) for points, steps in ladder][: None if large else -1]
    return ladder if large else [(points, steps) for points, steps in ladder if points * (steps or 1) <= 2**25]


def reproduce(number: int, large: bool) -> None:
    name, ladders, printed = TABLES[number]
    inputs, value = reference(name)
    rows = []
    for ladder in ladders if large else ladders[:1]:
        values: list[float] = []
        for points, steps in affordable(ladder, inputs[2].spot.size, large):
            values.append(float(fst.price(*inputs, accuracy=fst.Grid(points, steps, plain=True))))
            changes = [abs(new - old) for old, new in itertools.pairwise(values)]
            ratio = f"{math.log2(changes[-2] / changes[-1]):.4f}" if len(changes) > 1 else None
            rows.append([points, steps, f"{values[-1]:.8f}", f"{changes[-1]:.2e}" if changes else None, ratio])
    title = f"Table {number}: printed {printed or CASES[name]['printed']:.8f}"
    title += f", default {fst.price(*inputs):.8f}, reference {value:.8f}"
    print_table(title, ["points", "steps", "value", "change", "log2 ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", type=int, help="default: all of 2 to 19")
    parser.add_argument("--large", action="store_true", help="go on to the finest grids, which takes about an hour")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"there are tables 2 to 19, not {sorted(unknown)}")
    for number in options.tables or sorted(TABLES):
        reproduce(number, options.large)


if __name__ == "__main__":
    main()
