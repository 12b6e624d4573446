"""The whole `dehalo run`, report included, on 16 unrelated frames of 384 px: on one core and on two."""

import tempfile
from dataclasses import replace
from pathlib import Path

from common import measured, row, unit_s

from dehalo._simulate.campaigns import moving_shots, write_sequence
from dehalo._simulate.optics import VISIBLE

FRAMES, CAMERA = 16, replace(VISIBLE, size=384)

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder, seconds = Path(scratch), {}
        for seed in range(FRAMES):
            write_sequence(
                folder, f"target{seed}", CAMERA, seed, moving_shots(CAMERA, seed, [(220, 40), (330, 20)], count=1)
            )
        row("Cores", "Seconds", "U per frame", "Speed-up", header=True)
        for cores in (1, 2):
            seconds[cores], _ = measured(
                "-m", "dehalo", "run", folder / "raw", "--out", folder / f"out{cores}", "--cores", cores
            )
            row(
                cores,
                f"{seconds[cores]:.0f}",
                f"{seconds[cores] / FRAMES / unit_s((384, 384)):.0f}",
                f"{seconds[1] / seconds[cores]:.2f}",
            )
