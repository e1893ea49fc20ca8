"""Denoising one image or a few correlated slices: what is noise in them, and whether the result can be trusted."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from clsgd_lightning.compute.progress import Progress, part_of
from clsgd_lightning.formats.arrays import rounded
from clsgd_lightning.noise.bayer import bayer_pattern, noise_of_bayer
from clsgd_lightning.noise.gratings import without_gratings
from clsgd_lightning.noise.impulses import without_impulses
from clsgd_lightning.noise.invalid_pixels import invalid_pixels, sample_of
from clsgd_lightning.noise.level_map_fit import with_level_map
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.patterns import drawn_kind, mosaic_period, phases_of
from clsgd_lightning.noise.quiet_steps import within_quiet_steps
from clsgd_lightning.noise.stripes import row_offsets
from clsgd_lightning.priors.file import packaged_on
from clsgd_lightning.restoration.image.channels import Removal, remove_noise, usable_prior
from clsgd_lightning.restoration.image.gauging import for_print, gauged
from clsgd_lightning.restoration.image.preparation import PreparedImage, prepare
from clsgd_lightning.restoration.noise_choice import NoiseRangeWarning, fitting_map, noise_of
from clsgd_lightning.restoration.options import Options

_MUCH_GIVEN_BACK = 0.12  # of the pixels
_ROUNDED_AWAY = 0.15  # of the result's variance
_FINE_NOISE = 2.0  # in steps of the integers; under stronger noise, rounding costs nothing that was measured
_LOPSIDED = 0.6  # skewness
_LOPSIDED_IF_CORRELATED = 0.35


@dataclass(frozen=True)
class Diagnosis:
    """`findings` are what was dealt with beside the model's noise. `doubts` each give a cause and a remedy."""

    model: NoiseModel
    findings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    is_lost_to_rounding: bool = False


def _is_lost_to_rounding(result: np.ndarray, sigma: float) -> bool:
    """Whether whole numbers would take much of a result's detail or of its brightness. A flat field has neither."""
    values = sample_of(result)
    error = np.square(values - np.rint(values)).mean()
    has_detail = values.var() > 0.02 * sigma**2
    is_dim = error > 0.01 * np.square(values).mean()
    return bool(error > _ROUNDED_AWAY * values.var() and (has_detail or is_dim))


def _without_defects(image: PreparedImage, slices: int, colour: bool) -> tuple[np.ndarray, tuple[str, ...]]:
    """The pixels without impulses and the offsets of rows and columns, and what was found. The same array if none."""
    pixels = image.pixels
    found: dict[str, str] = {}
    height = len(pixels) // slices
    planes = [(np.s_[top : top + height], c) for c in range(pixels.shape[2]) for top in range(0, len(pixels), height)]

    def mend(rows: slice, channel: int) -> None:
        nonlocal pixels
        original = plane = pixels[rows, :, channel]
        known = ~image.invalid[channel, rows]
        if mended := without_impulses(plane, known):
            plane = mended[0]
            found.setdefault("impulses", f"impulses in {mended[1]:.1%} of the pixels")
        for name, turned in (("rows", np.asarray), ("columns", np.transpose)):
            offsets = row_offsets(turned(plane), turned(known))
            if offsets is not None:
                plane = plane - known * turned(offsets[:, None])
                found.setdefault(name, f"offsets of σ = {offsets.std():.3g} in whole {name}")
        if plane is not original:
            pixels = pixels.astype(np.float64) if pixels is image.pixels else pixels
            pixels[rows, :, channel] = plane

    # Defects belong to the sensor, so one plane in each channel tells whether to look at the others.
    probes = planes[slices // 2 :: slices]
    probes = probes[1:2] if colour and len(probes) > 1 else probes
    for place in probes:
        mend(*place)
    for place in planes if found else ():
        if place not in probes:
            mend(*place)
    return pixels, tuple(found.values())


def _bounded(model: NoiseModel, image: PreparedImage, measured: PreparedImage, is_jpeg: bool) -> NoiseModel:
    """Returns the model within the quiet steps of the image, and of what is `measured`, which has no gratings."""
    model = within_quiet_steps(model, image.pixels, image.invalid, is_jpeg)
    if measured.pixels is image.pixels:
        return model
    return within_quiet_steps(model, measured.pixels, measured.invalid, is_jpeg)


def _doubts_about(removal: Removal, model: NoiseModel, options: Options) -> tuple[str, ...]:
    if all(spectrum.is_white for spectrum in model.spectra):  # photons and speckle are lopsided by nature
        is_lopsided = model.level_functions[0].is_constant and removal.misfit > _LOPSIDED
    else:
        is_lopsided = removal.misfit > _LOPSIDED_IF_CORRELATED
    if removal.given_back <= _MUCH_GIVEN_BACK and not is_lopsided:
        return ()
    remedy = "Check the report, and give --sigma" if options.sigma is None else "Check the report and --sigma"
    return (f"What was removed does not look like noise, so detail may be lost. {remedy}.",)


def _mixed_removal(
    image: PreparedImage,
    slices: int,
    model: NoiseModel,
    usual_model: NoiseModel,
    options: Options,
    dtype: np.dtype,
    progress: Progress | None,
) -> Removal:
    """The prior's share of the result, and the rest from the packaged prior with the `usual_model`."""
    share = options.prior.estimator.share
    if share == 1:
        return remove_noise(image, slices, model, options, dtype, progress)
    packaged = replace(options, prior=packaged_on(options.prior.device))
    if share == 0:
        return remove_noise(image, slices, usual_model, packaged, dtype, progress)
    floats = np.result_type(image.pixels, np.float32)
    own = remove_noise(image, slices, model, options, floats, part_of(progress, 0.7))
    other = remove_noise(image, slices, usual_model, packaged, floats, part_of(progress, 0.3)).pixels
    mean = np.where(np.isfinite(other) & (other != own.pixels), share * own.pixels + (1 - share) * other, other)
    return own._replace(pixels=rounded(mean, dtype))


def _denoise_bayer(plane: np.ndarray, options: Options, progress: Progress | None) -> tuple[np.ndarray, Diagnosis]:
    """The mean of two results: of its four planes apart, and of the whole without the pattern that those show."""
    values = plane.astype(np.result_type(plane, np.float32))
    invalid = invalid_pixels(plane[..., None])
    defects: tuple[str, ...] = ()
    for phase in phases_of(2) if options.sigma is None and options.noise == "auto" else ():
        mended, found = _without_defects(prepare(values[phase][..., None], "auto", None), 1, False)
        values[phase] += min(1.0, options.strength) * (mended[..., 0] - values[phase])
        defects = found or defects
    if options.sigma is not None or isinstance(options.noise, NoiseModel):
        model = replace(
            noise_of(plane[..., None], invalid, options.prior, options.sigma, options.noise, False), level_map=None
        )
    else:
        model = noise_of_bayer(values, invalid[0], plane.dtype.kind != "f")
    if model.is_noiseless:
        if progress:
            progress(1)
        return rounded(values, options.dtype or plane.dtype)[None, ..., None], Diagnosis(model, defects)
    known = replace(options, sigma=None, noise=model, dtype=values.dtype)

    def denoised(image: np.ndarray, share: float) -> tuple[np.ndarray, Diagnosis]:
        with warnings.catch_warnings(action="ignore", category=NoiseRangeWarning):  # one plane alone misleads
            result, diagnosis = _denoise(image[None, ..., None], known, False, None, part_of(progress, share), None)
        return result[0, ..., 0], diagnosis

    apart = np.empty_like(values)
    for phase in phases_of(2):
        apart[phase] = denoised(values[phase], 1 / 8)[0]
    pattern = bayer_pattern(apart, 0.7)
    whole, diagnosis = denoised(values - pattern, 1 / 2)
    apart += whole + pattern
    result = rounded(np.where(invalid[0], plane, apart / 2), options.dtype or plane.dtype)
    return result[None, ..., None], replace(diagnosis, findings=("a 2×2 mosaic", *defects))


def _denoise_mosaic(
    slices: np.ndarray,
    period: int,
    options: Options,
    no_data: float | None,
    progress: Progress | None,
    missing: np.ndarray | None,
) -> tuple[np.ndarray, Diagnosis]:
    result = np.empty(slices.shape, options.dtype or slices.dtype)
    diagnoses = []
    share = part_of(progress, 1 / period**2)
    if isinstance(options.noise, NoiseModel) and options.noise.level_map is not None:
        options = replace(options, noise=replace(options.noise, level_map=None))
    is_bayer = period == 2 and len(slices) == 1 and missing is None and no_data is None and np.isfinite(slices).all()
    if is_bayer and options.strength:
        return _denoise_bayer(slices[0, ..., 0], options, progress)
    for phase in phases_of(period):
        own_missing = None if missing is None else missing[:, *phase]
        result[:, *phase], diagnosis = _denoise(slices[:, *phase], options, False, no_data, share, own_missing)
        diagnoses.append(diagnosis)
    findings = f"a {period}×{period} mosaic, whose planes are denoised apart", *diagnosis.findings
    doubts = tuple(doubt for each in diagnoses for doubt in each.doubts)
    return result, Diagnosis(diagnosis.model, findings, doubts, any(each.is_lost_to_rounding for each in diagnoses))


def _denoise(
    slices: np.ndarray,
    options: Options,
    colour: bool,
    no_data: float | None,
    progress: Progress | None,
    missing: np.ndarray | None,
) -> tuple[np.ndarray, Diagnosis]:
    dtype = options.dtype or slices.dtype
    pixels = slices.reshape(-1, *slices.shape[2:])  # the noise is measured and stabilised as in one tall image
    image = original = prepare(pixels, options.noise, None if missing is None else missing.reshape(pixels.shape))
    findings: tuple[str, ...] = ()
    is_blind = options.sigma is None and options.noise == "auto"
    if is_blind:
        mended, findings = _without_defects(image, len(slices), colour)
        image = image._replace(pixels=mended)
    measured = image
    if options.sigma is None:
        measured = PreparedImage(*without_gratings(image.pixels, image.invalid), image.missing, image.channels)
    model = noise_of(measured.pixels, measured.invalid, options.prior, options.sigma, options.noise, colour)
    model = fitting_map(model, slices.shape[1:3])
    if is_blind:
        apart = measured.pixels.reshape(*slices.shape[:3], -1), measured.invalid.reshape(-1, *slices.shape[:3])
        model = with_level_map(model, *apart)

    usual_model = model
    prior = options.prior
    if is_blind and prior.measures_noise and prior.estimator.share:
        model, prior = gauged(measured, model, prior)
    elif is_blind and len(slices) == 1:
        model, prior = for_print(measured, model, usable_prior(1, prior, model))
    if is_blind:
        is_usual = model is usual_model
        usual_model = _bounded(usual_model, image, measured, is_jpeg=False)
        model = usual_model if is_usual else _bounded(model, image, measured, bool(prior.jpeg))
    artefacts = ("JPEG's artefacts",) if prior.jpeg else ()

    doubts: tuple[str, ...] = ()
    is_lost = False
    result = image.pixels
    if options.strength == 0 or model.is_noiseless:
        if progress:
            progress(1)
    else:
        is_coarse = dtype.kind != "f" and max(model.sigmas) < _FINE_NOISE
        own_type = np.result_type(result, np.float32) if findings or is_coarse else dtype
        removal = _mixed_removal(
            image, len(slices), model, usual_model, replace(options, prior=prior), own_type, progress
        )
        result = removal.pixels
        doubts = _doubts_about(removal, model, options)
        is_lost = is_coarse and _is_lost_to_rounding(result, max(model.sigmas))
    if findings:
        result = result + max(0, 1 - options.strength) * np.nan_to_num(original.pixels - image.pixels)
    if result is original.pixels:
        result = result.astype(dtype)
    elif findings or result.dtype != dtype:
        result = rounded(result, dtype)
        np.copyto(result, original.pixels, where=np.moveaxis(original.invalid, 0, 2))
    if no_data is not None:  # a measured pixel must not turn into a hole
        np.copyto(result, original.pixels, where=result == no_data)
    return image.with_all_channels(result).reshape(slices.shape), Diagnosis(
        model, findings + artefacts, doubts, is_lost
    )


def denoise_pixels(
    slices: np.ndarray,
    options: Options,
    colour: bool,
    no_data: float | None,
    progress: Progress | None,
    missing: np.ndarray | None = None,
) -> tuple[np.ndarray, Diagnosis]:
    """Correlated slices (Z, H, W, C) without alpha. Channels stay apart unless `colour`."""
    middle = slices[len(slices) // 2]
    if options.sigma is None and isinstance(options.noise, str):
        kinds = (drawn_kind(middle[..., channel]) for channel in range(middle.shape[2]))
        if (kind := next(kinds)) and all(kinds):
            if progress:
                progress(1)
            doubt = f"It looks like {kind}, with no noise, so it is unchanged. If you see some, give --sigma."
            return slices.astype(options.dtype or slices.dtype), Diagnosis(NoiseModel.white(0.0), (), (doubt,))
    period = mosaic_period(middle[..., 0]) if middle.shape[2] == 1 else 1
    if period > 1:
        return _denoise_mosaic(slices, period, options, no_data, progress, missing)
    return _denoise(slices, options, colour, no_data, progress, missing)
