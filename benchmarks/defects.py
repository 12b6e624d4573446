"""False moons from faults of the detector and of an earlier reduction.

Each frame has a simulated body, no moon, and four faults of one kind. So a fault that seldom misleads still shows.
"""

import argparse
from itertools import product
from multiprocessing import Pool

from common import row

# isort: split
from reduction import reduce
from spoilt import FAULTS, RESAMPLINGS, spoilt_frame


def false_moons(fault: str, resampling: str, seed: int) -> int:
    return sum(peak.kind == "moon" for peak in reduce(spoilt_frame(fault, resampling, seed))[2].candidates)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=20, help="for each fault and each resampling")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    seeds = range(arguments.seed, arguments.seed + arguments.frames)
    row("Fault", *RESAMPLINGS, header=True)
    with Pool() as pool:
        for name in FAULTS:
            row(name, *(sum(pool.starmap(false_moons, product([name], [how], seeds))) for how in RESAMPLINGS))
