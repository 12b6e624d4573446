"""The columns of every table that dehalo writes. docs/products.md describes them."""

from dehalo._formats.tables import columns

_OFFSETS = "east_mas north_mas east_err_mas north_err_mas separation_mas pa_deg dmag dmag_err"
_VELOCITY = "v_east_mas_min v_north_mas_min v_east_err_mas_min v_north_err_mas_min"
_TOTAL_ERRORS = "east_total_err_mas north_total_err_mas"

CANDIDATES = columns(
    f"x y dx_px dy_px x_err_px y_err_px {_OFFSETS} snr kind:str limb_px false_alarm rival:str odds trail_px size_px"
)
OUTLINE = columns("part:int x y east_mas north_mas")
LIMITS = columns("separation_px separation_mas dmag_50 dmag_95 coverage")
EPOCH_LIMITS = LIMITS | columns("dmag_5sigma")
INJECTIONS = columns("x y separation_px dmag completeness found:bool snr dmag_found")
FRAMES = columns(
    "id:str path:str status:str message:str target:str epoch:str mjd scale_mas up_pa_deg kind:str instrument:str"
    " filter:str"
    " exposure_s extension:int plane:int flags:str moons:int candidates:int x y diameter_px diameter_mas psf_fwhm_px"
    " psf_fwhm_mas residual_spread eta read_variance converged:bool alternations:int log:str"
    " wavelength_um centre_x centre_y centre_east_mas centre_north_mas planes:int extensions:str"
    " scale_err north_err_deg sources:str model:str"
)
MOONS = columns(
    f"track:int mjd {_OFFSETS} {_VELOCITY} snr false_alarm kind:str note:str flags:str frames:int frames_detected:int"
    " dx_px dy_px centre_east_mas centre_north_mas filter:str scale_err north_err_deg"
)
PHOTOMETRY = columns("track:int kind:str filter:str wavelength_um dmag dmag_err contrast contrast_err snr frames:int")
MEASUREMENTS = columns(f"track:int frame:str mjd x y {_OFFSETS} contrast contrast_err snr detected:bool")
ASTROMETRY = (
    columns("target:str epoch:str moon:int")
    | MOONS
    | columns("separation_km pipeline_kind:str verdict:str verdict_note:str")
)
_SIZES = "diameter diameter_err diameter_limit major major_err minor minor_err"
_FIGURE = "figure_east figure_east_err figure_north figure_north_err"
BODY = columns(
    "body:int span:str mjd first_mjd last_mjd filter:str wavelength_um frames:int model:str flags:str "
    + " ".join(f"{name}_{unit}" for unit in ("mas", "km") for name in f"{_SIZES} {_FIGURE} psf_fwhm".split())
    + " major_pa_deg major_pa_err_deg distance_au phase_deg sun_pa_deg"
    " diameter_px diameter_err_px diameter_limit_px psf_fwhm_px"
)
BODY_OUTLINE = columns(
    "body:int east_mas north_mas radius_err_mas east_km north_km radius_err_km dx_px dy_px radius_err_px"
)
FROM_FIGURE = columns(
    "east_of_figure_mas north_of_figure_mas east_of_figure_err_mas north_of_figure_err_mas measured_from:str"
)
SIZE = columns(
    "size_from:str epochs:int diameter_km diameter_err_km unseen_axis_err volume_km3 volume_err_km3 mass_kg"
    " mass_err_kg density_g_cm3 density_err_g_cm3"
)
ORBITS = columns(
    "moon:int kind:str origin:str period_d period_err_d a_km a_err_km e e_err i_deg i_err_deg node_deg node_err_deg"
    " peri_deg"
    " peri_err_deg mean_longitude_deg mean_longitude_err_deg reference_mjd pole_ra_deg pole_dec_deg mass_kg"
    " mass_err_kg rms_mas"
    " chi2 points:int dmag snr false_alarm note:str name:str probability errors:str a_fit_err_km mass_fit_err_kg"
    " own_mass_kg apse_rate_deg_d apse_rate_err_deg_d node_rate_deg_d node_rate_err_deg_d j2_r2_km2 j2_r2_err_km2"
    " j2 j2_err primary_pole_ra_deg primary_pole_ra_err_deg primary_pole_dec_deg primary_pole_dec_err_deg"
    " measured_from:str"
)
SAMPLES = columns(
    "moon:int row:int period_d a_km e i_deg node_deg peri_deg mean_longitude_deg mass_kg"
    " apse_rate_deg_d node_rate_deg_d"
)
NEXT_DATES = columns("moon:int mjd decided")
RESIDUALS = (
    columns(
        "moon:int mjd east_mas north_mas east_err_mas north_err_mas east_residual_mas north_residual_mas separation_km"
        f" used:bool instrument:str {_TOTAL_ERRORS}"
    )
    | FROM_FIGURE
)
PREDICTIONS = columns("moon:int mjd east_mas north_mas east_err_mas north_err_mas separation_mas pa_deg separation_km")
TARGET_LIMITS = columns("epoch:str mjd separation_mas separation_km dmag_50 dmag_95 diameter_50_km diameter_95_km")
EPHEMERIS = columns("mjd ra_deg dec_deg distance_au phase_deg sun_pa_deg sun_distance_au target:str centre:str")

# For a failed job, whose tables are written empty.
BY_FILE = {
    "candidates": CANDIDATES,
    "limits": LIMITS,
    "outline": OUTLINE,
    "injections": INJECTIONS,
    "moons": MOONS,
    "measurements": MEASUREMENTS,
    "photometry": PHOTOMETRY,
    "orbits": ORBITS,
    "body": BODY,
    "body_outline": BODY_OUTLINE,
    "size": SIZE,
}
