"""Rule master_flat: combine the flats of one set-up, less their dark."""

from dehalo._calibrate.detector import master_flat
from dehalo._campaign.exposures import read_exposures, read_master
from dehalo._formats.products import write_images
from dehalo._workflow.job import Job, run


def main(job: Job) -> None:
    flat = master_flat(read_exposures(job.inputs["frames"]), read_master(job.inputs["dark"]))
    write_images(job.folder / f"{job.name}.fits", {"FLAT": flat}, job.provenance)


if __name__ == "__main__":
    run(main)
