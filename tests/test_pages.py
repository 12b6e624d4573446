import pytest

from dehalo._report.pages import with_error


@pytest.mark.parametrize(
    ("value", "error", "form", "shown"),
    [
        (1150.84, 0.62, ".1f", "1150.8 ± 0.6"),
        (0.04012, 0.00038, ".3f", "0.0401 ± 0.0004"),
        (3.6411997, 1.97e-6, ".5f", "3.641200 ± 0.000002"),
        (1.3781e19, 2.07e16, ".2e", "1.378e+19 ± 2e+16"),
        (1.36e19, 2.46e17, ".2e", "1.36e+19 ± 2.46e+17"),
        (7.25, None, ".2f", "7.25"),
        (7.25, float("nan"), ".2f", "7.25"),
        (None, 0.1, ".2f", ""),
    ],
)
def test_an_error_is_never_rounded_to_zero(value, error, form, shown):
    assert with_error(value, error, form) == shown
