"""Rule link_orbits: link a target's detections across epochs, and fit the orbits that they give."""

from dehalo._campaign.targets import link_target
from dehalo._formats.astrometry import read_astrometry
from dehalo._formats.vetting import judged_epochs
from dehalo._workflow.job import Job, run


def main(job: Job) -> dict:
    published = read_astrometry(job.inputs["positions"]["path"]) if job.inputs["positions"] else []
    return link_target(
        judged_epochs(job.results("combine_epoch"), job.inputs["verdicts"]),
        job.inputs["ephemeris"]["path"],
        job.settings["orbits"],
        published,
    )


if __name__ == "__main__":
    run(main)
