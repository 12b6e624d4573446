"""Single frames, real and simulated: false moons, steadiness under re-cutting, dmag errors, and what each rule buys.

Give reduced frames that hold no moon. Each is also cut out, turned, shifted and degraded, and gets moons that are
images of the frame named by `--psf`, a star, so that they are not images of the fitted PSF.
"""

import argparse
from functools import partial
from multiprocessing import Pool

from common import row

# isort: split
import numpy as np
from cases import Case, Score, binaries, from_files, pairs, simulations
from scenes import hard_scenes
from switches import RULES, scores_without

Results = list[tuple[Case, dict[str, Score | None]]]
NEARLY = 0.2  # a false peak with a lower false_alarm is counted, which shows a trend that false moons are too few for


def by_frame(results: Results) -> None:
    heads = "Reduced", "False moons", "Diameter (px)", "FWHM (px)", "Diameters within 5%", "Moons found"
    row("Frame", *heads, "dmag error / quoted", header=True)
    for name in dict.fromkeys(case.name for case, _ in results):
        own = [(case, scores[""]) for case, scores in results if case.name == name]
        done = [score for _, score in own if score]
        sizes = [score.diameter for score in done], [score.width for score in done]
        ranges = (f"{min(values, default=np.nan):.1f} to {max(values, default=np.nan):.1f}" for values in sizes)
        found = f"{sum(score.found for score in done)} of {sum(len(case.moons) for case, _ in own)}"
        pulls = " ".join(f"{pull:+.1f}" for score in done for pull in score.pulls)
        right = [score and abs(score.diameter / case.diameter - 1) < 0.05 for case, score in own if case.diameter]
        sized = f"{sum(map(bool, right))} of {len(right)}" if right else ""
        row(name, f"{len(done)} of {len(own)}", sum(score.false for score in done), *ranges, sized, found, pulls)


def by_rule(results: Results, rules: list[str]) -> None:
    heads = "Failed", "False moons", f"False peaks under {NEARLY}", "Moons found", "S/N", "Mean dmag error"
    row("Switched off", *heads, "Off by 2 errors", "Mean diameter error", header=True)
    for rule in ("", *rules):
        done = [(case, own, usual) for case, scores in results if (own := scores[rule]) and (usual := scores[""])]
        gains = np.concatenate([np.maximum(own.heights, 3) / np.maximum(usual.heights, 3) for _, own, usual in done])
        sizes = [min(abs(own.diameter / case.diameter - 1), 1) for case, own, _ in done if case.diameter]
        row(
            rule or "nothing",
            sum(scores[rule] is None for _, scores in results),
            sum(own.false for _, own, _ in done),
            sum(chance < NEARLY for _, own, _ in done for chance in own.false_alarms),
            sum(own.found for _, own, _ in done),
            f"{np.exp(np.log(gains).mean()):.3f}" if gains.size else "",
            f"{np.mean([abs(miss) for _, own, _ in done for miss in own.misses] or [np.nan]):.3f}",
            sum(abs(pull) > 2 for _, own, _ in done for pull in own.pulls),
            f"{np.mean(sizes):.1%}" if sizes else "",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("frames", nargs="*", metavar="FITS")
    parser.add_argument("--psf", metavar="FITS")
    parser.add_argument("--simulated", type=int, default=2, help="frames of each size of body")
    parser.add_argument("--stars", nargs="*", default=[], metavar="FITS", help="centred cubes of stars, for binaries")
    parser.add_argument("--binaries", type=int, default=4, help="frames of each size of primary under each star")
    parser.add_argument(
        "--without", nargs="*", default=[], choices=[*RULES, "each"], help="rules to switch off in turn"
    )
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    every = [
        *from_files(arguments.frames, arguments.psf, arguments.seed),
        *simulations(arguments.simulated, arguments.seed),
        *binaries(arguments.stars, arguments.binaries, arguments.seed),
        *pairs(arguments.stars, arguments.binaries, arguments.seed),
        *hard_scenes(arguments.stars, arguments.binaries, arguments.seed),
    ]
    chosen = list(RULES) if "each" in arguments.without else arguments.without
    with Pool() as pool:
        outcomes = list(zip(every, pool.map(partial(scores_without, chosen), every, 1), strict=True))
    by_frame(outcomes)
    by_rule(outcomes, chosen)
