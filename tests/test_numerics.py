"""Adjoints and gradients, on odd, even and oblong frames with an asymmetric PSF."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, signal

from dehalo._calibrate.quality import fill_holes
from dehalo._deconvolve.object_step import EdgePrior, object_step
from dehalo._detect import classic
from dehalo._numerics.arrays import Box, opposite, round_each
from dehalo._numerics.convolve import Grid, correlate, gradient, gradient_adjoint, smoothed
from dehalo._numerics.geometry import Geometry
from dehalo._numerics.noise import fit_noise
from dehalo._numerics.points import Source, Stamp, fwhm
from dehalo._numerics.robust import CAUCHY_GAMMA, Zones, cauchy_weight, median3
from dehalo._psf.prior import SmoothPrior, without_speckles
from dehalo._psf.step import Estimate, PsfProblem, psf_step

shapes = pytest.mark.parametrize("shape", [(32, 32), (33, 31), (24, 41)])
BODY = Box(8, 17, 11, 18)


def test_each_hole_is_filled_from_a_nearest_good_pixel():
    good = np.random.default_rng(0).random((20, 30)) > 0.2
    good[:6, 10:17] = False
    rows, columns = np.indices(good.shape)
    places = rows + 1j * columns
    np.testing.assert_allclose(abs(fill_holes(places, good) - places), ndimage.distance_transform_edt(~good))


def lopsided_psf(offsets, rng):
    return np.exp(rng.normal(0, 0.1, offsets.shape)) / (1 + (offsets.radius(0.6, -0.3) / 2) ** 2) ** 1.5


def psf_problem(shape, window=None):
    rng, grid = np.random.default_rng(0), Grid.of(window or Box.of(shape), BODY)
    prior = SmoothPrior(rng.uniform(1, 5, grid.shape), rng.normal(0, 0.1, grid.shape))
    start = Estimate(
        ndimage.gaussian_filter(lopsided_psf(grid.offsets, rng), 1), (Source(15.3, 12.6, 2.0, 1.0, 0.5),), 0.3
    )
    data, weight = rng.random((2, *grid.window.shape))
    return PsfProblem(grid, grid.spectrum(rng.random(BODY.shape)), start, 5 * data, weight, prior)


@shapes
def test_convolution_equals_the_direct_sum_and_does_not_wrap(shape):
    rng, grid = np.random.default_rng(1), Grid.of(Box.of(shape), BODY)
    body, psf = rng.random(BODY.shape), rng.random(grid.shape)
    direct = signal.convolve2d(psf, body)[grid.valid]
    np.testing.assert_allclose(grid.convolve(grid.spectrum(body), psf), direct, rtol=1e-10)


@shapes
def test_convolution_adjoint(shape):
    rng, grid = np.random.default_rng(2), Grid.of(Box.of(shape), BODY)
    body, psf, image = rng.random(BODY.shape), rng.random(grid.shape), rng.normal(size=shape)
    forward = np.vdot(grid.convolve(grid.spectrum(body), psf), image)
    assert np.vdot(psf, grid.correlate(grid.spectrum(body), image)) == pytest.approx(forward)
    assert np.vdot(body, grid.correlate(grid.spectrum(psf), image)[Box.of(BODY.shape).slices]) == pytest.approx(forward)


@shapes
def test_gradient_adjoint(shape):
    rng = np.random.default_rng(3)
    image, field = rng.normal(size=shape), rng.normal(size=(2, *shape))
    assert np.vdot(gradient(image), field) == pytest.approx(np.vdot(image, gradient_adjoint(field)))


def test_a_source_is_drawn_at_its_place_with_its_flux():
    grid = Grid.of(Box.of((25, 30)), BODY)
    psf, expected = np.exp(-((grid.offsets.radius() / 3.0) ** 2)), np.exp(-((grid.window.radius(15.3, 11.8) / 3) ** 2))
    np.testing.assert_allclose(Stamp(15.3, 11.8, grid.window, grid.offsets).image(psf), expected, atol=5e-3)
    plain, trailed = (
        grid.convolve(grid.with_sources(np.zeros(1), [Source(15.3, 11.8, 2.0, *trail)]), psf)
        for trail in ((), (6.0, 0.0))
    )
    np.testing.assert_allclose(plain, 2 * expected, atol=1e-4)
    assert trailed.sum() == pytest.approx(plain.sum(), rel=1e-4)
    assert np.average((np.arange(30) - 15.3) ** 2, weights=trailed.sum(0)) == pytest.approx(4.5 + 6**2 / 12, rel=0.01)


@shapes
@pytest.mark.parametrize("window", [None, Box(4, 21, 6, 24)])
def test_psf_step_adjoint_and_gradient(shape, window):
    problem, rng = psf_problem(shape, window), np.random.default_rng(5)
    descent = problem.descent(problem.residual(problem.start))
    step, image = rng.normal(size=descent.size), rng.normal(size=problem.data.shape)
    assert np.vdot(problem.forward(step), image) == pytest.approx(np.vdot(step, problem.adjoint(image)), rel=1e-6)
    for part in (slice(0, -4), *(slice(at, at + 1 or None) for at in range(-4, 0))):  # PSF, background, flux, x, y
        one = np.zeros_like(step)
        one[part] = step[part] * (1e-3 if part.start == 0 else 0.02)  # the frequencies are in single precision
        ahead, behind = (problem.cost(moved, problem.residual(moved)) for moved in map(problem.moved, (one, -one)))
        rounding = ahead * float(np.finfo(np.float32).eps) / 2
        assert (ahead - behind) / 2 == pytest.approx(-np.vdot(descent, one), rel=0.01, abs=rounding)


def test_preconditioner_is_symmetric_and_positive():
    problem = psf_problem((33, 31))
    apply, (a, b) = problem.preconditioner, np.random.default_rng(6).normal(size=(2, *problem.grid.shape))
    assert np.vdot(a, apply(b)) == pytest.approx(np.vdot(b, apply(a)), rel=1e-5)
    assert np.vdot(a, apply(a)) > 0


def test_psf_step_lowers_the_cost_and_keeps_the_psf_positive():
    problem = psf_problem((32, 32))
    after, before = psf_step(problem, 10), problem.start
    assert problem.cost(after, problem.residual(after)) < 0.5 * problem.cost(before, problem.residual(before))
    assert after.psf.min() > 0


def test_opposite_offsets_and_a_psf_without_its_speckles():
    offsets = Box(-30, 41, -35, 28)
    smooth, speckle = 1 / (1 + (offsets.radius() / 2) ** 2) ** 1.5, np.exp(-(offsets.radius(18, -9) ** 2) / 4)
    np.testing.assert_allclose(opposite(speckle, offsets), np.exp(-(offsets.radius(-18, 9) ** 2) / 4), atol=1e-6)
    np.testing.assert_allclose(without_speckles(smooth * (1 + 10 * speckle), offsets, 3.0), smooth, rtol=0.4)


@pytest.mark.parametrize("sigma", [1.5, 6.0, 11.0])
def test_binned_smoothing_is_a_gaussian_filter(sigma):
    image = np.exp(-(Box.of((101, 130)).radius(60.3, 48.1) ** 2) / 50)
    expected = ndimage.gaussian_filter(image, sigma, mode="constant")
    np.testing.assert_allclose(smoothed(image, sigma), expected, atol=0.03 * expected.max())


@shapes
@pytest.mark.parametrize("height", [0.2, 8.0])
def test_edge_prior_gradient(shape, height):
    rng = np.random.default_rng(7)
    prior, body, step = (
        EdgePrior(3.0, 0.01, rng.random(shape)),
        height * rng.random(shape),
        rng.normal(size=shape) * 1e-6,
    )
    slopes = gradient(body - prior.expected)
    slope = gradient_adjoint(prior.stiffness(slopes) * slopes)
    assert (prior.cost(body + step) - prior.cost(body - step)) / 2 == pytest.approx(np.vdot(slope, step), rel=1e-4)


def test_object_step_reaches_a_minimum_of_its_cost():
    rng, box = np.random.default_rng(8), Box(6, 26, 6, 26)
    grid, prior = Grid.of(Box.of((32, 33)), box), EdgePrior(5.0, 0.05)
    psf, truth = lopsided_psf(grid.offsets, rng) / 20, (box.radius(15, 16) < 6).astype(float)
    data, weight = grid.convolve(grid.spectrum(psf), truth) + rng.normal(0, 0.01, (32, 33)), np.full((32, 33), 1e4)
    body, _ = object_step(grid, np.full(box.shape, 0.5), psf, data, weight, np.ones(box.shape, bool), prior, 600)

    def cost(image):
        return 0.5 * (weight * (data - grid.convolve(grid.spectrum(psf), image)) ** 2).sum() + prior.cost(image)

    assert body.min() >= 0
    assert cost(body) < cost(truth)
    assert all(cost(np.maximum(body + rng.normal(0, 0.003, box.shape), 0)) > cost(body) for _ in range(10))


def test_cauchy_weight_is_the_slope_of_its_cost_over_the_residual():
    r = np.linspace(0.1, 9, 30)
    ahead, behind = (CAUCHY_GAMMA**2 / 2 * np.log1p(((r + step) / CAUCHY_GAMMA) ** 2) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(cauchy_weight(r), (ahead - behind) / 2e-6 / r, rtol=1e-6)


@shapes
def test_algorithm_1_equals_the_direct_sum(shape):
    rng = np.random.default_rng(9)
    residual, weight, psf = rng.normal(size=shape), rng.random(shape) * (rng.random(shape) > 0.1), rng.random(shape)
    unit, direct = np.pad(psf / psf.sum(), [(side, side) for side in shape]), np.zeros(shape)
    for y, x in np.ndindex(shape):
        moon = unit[Box.of(shape).moved(shape[0] + shape[0] // 2 - y, shape[1] + shape[1] // 2 - x).slices]
        direct[y, x] = (moon * weight * residual).sum() / np.sqrt((moon**2 * weight).sum())
    np.testing.assert_allclose(classic.paper_significance(residual, weight, psf), direct, atol=1e-5)


def test_algorithm_1_drops_isolated_outliers_and_those_by_the_body_but_not_a_moon():
    robust, vicinity = np.ones((20, 20)), np.zeros((20, 20), bool)
    robust[3, 3] = robust[9:14, 9:14] = robust[2:7, 13:18] = 0.05
    robust[16, 3], vicinity[:8, 12:] = 0.2, True
    weight = classic.paper_weight(np.ones((20, 20)), robust, vicinity)
    assert [weight[3, 3], weight[11, 11], weight[4, 15], weight[16, 3]] == [0, 1, 0, 1]


@shapes
def test_fast_filters_equal_scipy(shape):
    rng = np.random.default_rng(10)
    image, kernel = rng.normal(size=shape), rng.normal(size=(7, 9))
    np.testing.assert_array_equal(median3(image), np.pad(ndimage.median_filter(image, 3)[1:-1, 1:-1], 1, "edge"))
    np.testing.assert_allclose(correlate(image, kernel), ndimage.correlate(image, kernel, mode="constant"), atol=1e-10)
    expected = image - ndimage.median_filter(image, 7, mode="mirror")
    np.testing.assert_allclose(classic.median_subtracted(image, np.ones(shape, bool), 1.75), expected)


def test_noise_fit_recovers_both_terms_despite_outliers():
    rng = np.random.default_rng(11)
    light = 1e4 * rng.random(50000) ** 8
    residual = rng.normal(0, np.sqrt(0.25 * light + 81)) + 5000 * (rng.random(50000) < 0.01)
    noise = fit_noise(light, residual, floor=1e-3)
    assert (noise.eta, noise.read_variance) == pytest.approx((0.25, 81), rel=0.08)


def test_fwhm_of_a_gaussian():
    offsets = Box.around(0, 0, 30)
    assert fwhm(np.exp(-0.5 * (offsets.radius() / 2) ** 2), offsets) == pytest.approx(4.71, rel=0.02)


def test_distortion_moves_coordinates_and_can_be_undone():
    rows, columns = np.indices((50, 50))
    plain = Geometry(np.array([[-10.0, 0], [0, 10]]), np.array([20.0, 20]))
    bent, pixel = replace(plain, distortion=np.array([0.01 * columns, -0.02 * rows])), np.array([40.0, 30])
    np.testing.assert_allclose(bent.to_sky(pixel), [-202, 98])
    np.testing.assert_allclose(bent.to_pixels(bent.to_sky(pixel)), pixel, atol=1e-3)


@pytest.mark.parametrize("corners", [False, True])
def test_the_extreme_round_each_pixel_is_scipys(corners):
    image, near = np.random.default_rng(0).normal(size=(9, 12)), ndimage.generate_binary_structure(2, 1 + corners)
    for ours, theirs in ((np.minimum, ndimage.minimum_filter), (np.maximum, ndimage.maximum_filter)):
        np.testing.assert_array_equal(round_each(ours, image, corners=corners), theirs(image, footprint=near))


def test_zones_hold_their_pixels_in_order_of_the_coordinate():
    coordinate = np.random.default_rng(0).normal(0, 5, (40, 40)).astype(np.float32)
    zones = Zones.of(coordinate, np.ones(coordinate.shape, bool), least=50, width=1)
    ordered = np.concatenate([np.sort(values) for values in zones.samples(coordinate)])
    np.testing.assert_array_equal(ordered, np.sort(coordinate.ravel()))


@pytest.mark.parametrize("blur", [-1e-8, 1e-8, 1e-3])
def test_a_sources_blur_is_a_variance_on_both_sides_of_zero(blur):
    frequency = np.array([0.01, 0.02])
    loss = 1 - Source(0, 0, 1, blur=blur).spectrum(0 * frequency, frequency).real
    assert loss == pytest.approx(2 * np.pi**2 * blur * frequency**2, rel=0.01, abs=0)
