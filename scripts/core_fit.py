"""Rule core_fit: a flat object under a Moffat core, as the start of the deconvolution."""

from dehalo._core_fit.moffat import fit_core
from dehalo._formats.calibrated import read_calibrated
from dehalo._formats.core import write_core
from dehalo._workflow.job import Job, run


def main(job: Job) -> None:
    calibrated = read_calibrated(job.folder / "calibrated.fits")
    write_core(job.folder / "core.fits", fit_core(calibrated.frame), calibrated, job.provenance)


if __name__ == "__main__":
    run(main)
