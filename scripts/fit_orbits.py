"""Rule fit_orbits: a target's orbits, masses, predictions and limits, or a note on what is missing for them."""

from dehalo._campaign.targets import finish_target, samples
from dehalo._formats.targets import write_target
from dehalo._formats.vetting import judged_epochs
from dehalo._workflow.job import Job, run


def main(job: Job) -> dict:
    tables = finish_target(
        job.inputs["target"],
        judged_epochs(job.results("combine_epoch"), job.inputs["verdicts"]),
        job.results("link_orbits").get(job.name),
        list(job.results("search_orbits").values()),
        job.inputs["ephemeris"] and job.inputs["ephemeris"]["path"],
        job.settings["orbits"],
    )
    write_target(job.folder, tables, samples(tables["orbits"]), job.provenance)
    return tables


if __name__ == "__main__":
    run(main)
