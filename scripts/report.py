"""Rule report: the static pages of the campaign. It is the last job, so it also lists the finished ones."""

from dehalo._campaign.campaign import gather
from dehalo._report.pages import write_report
from dehalo._workflow.job import Job, run
from dehalo._workflow.register import write_register


def main(job: Job) -> None:
    write_report(job.folder, gather(job), intermediates=job.settings["keep_intermediates"])
    write_register(job.recipe["after"])


if __name__ == "__main__":
    run(main)
