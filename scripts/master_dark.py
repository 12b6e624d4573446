"""Rule master_dark: combine darks, biases or lamp-off flats of one set-up."""

from dehalo._calibrate.detector import combine
from dehalo._campaign.exposures import read_exposures
from dehalo._formats.products import write_images
from dehalo._workflow.job import Job, run


def main(job: Job) -> None:
    dark = combine(read_exposures(job.inputs["frames"]))
    write_images(job.folder / f"{job.name}.fits", {"DARK": dark}, job.provenance)


if __name__ == "__main__":
    run(main)
