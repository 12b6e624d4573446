"""Rule calibrate: one frame with its quality mask, background, body and first noise model."""

from dehalo._campaign.calibration import calibrate
from dehalo._formats.calibrated import write_calibrated
from dehalo._workflow.job import Job, run


def main(job: Job) -> dict:
    calibrated = calibrate(job.inputs, **job.settings["calibrate"])
    write_calibrated(job.folder / "calibrated.fits", calibrated, job.provenance)
    return {key: calibrated.facts[key] for key in ("warnings", "steps", "unverified")}


if __name__ == "__main__":
    run(main)
