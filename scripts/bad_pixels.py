"""Rule bad_pixels: map the pixels that a master dark and a master flat show to be bad."""

from dehalo._calibrate.detector import bad_pixels
from dehalo._campaign.exposures import read_master
from dehalo._formats.products import write_images
from dehalo._workflow.job import Job, run


def main(job: Job) -> None:
    bad = bad_pixels(read_master(job.inputs["dark"]), read_master(job.inputs["flat"]))
    write_images(job.folder / f"{job.name}.fits", {"BAD": bad}, job.provenance)


if __name__ == "__main__":
    run(main)
