"""Rule publish_target: the detection limits of all a target's epochs, for a paper."""

from dehalo._formats.vetting import judged_epochs
from dehalo._plots.paper import draw_limits
from dehalo._workflow.job import Job, run


def main(job: Job) -> None:
    epochs = judged_epochs(job.results("combine_epoch"), job.inputs["verdicts"])
    draw_limits(job.folder / "limits", [epoch for epoch in epochs.values() if epoch])


if __name__ == "__main__":
    run(main)
