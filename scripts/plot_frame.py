"""Rule plot_frame: the report's pictures of one frame."""

from pathlib import Path

from dehalo._formats.products import read_images
from dehalo._plots.frame import draw_cutouts, draw_panels
from dehalo._workflow.job import Job, run


def main(job: Job) -> None:
    source, figures = Path("frames", job.name), job.results("detect")[job.name]
    calibrated = read_images(source / "calibrated.fits", "SCI")
    images = calibrated.images | read_images(source / "deconvolved.fits").images
    images |= read_images(source / "detection.fits", "SIGMA", "MEDIAN_SUB", "OUTLINE").images
    draw_panels(job.folder / "panels.png", images, calibrated.state["facts"], figures)
    draw_cutouts(job.folder / "cutouts.png", images, figures)


if __name__ == "__main__":
    run(main)
