import warnings

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from conftest import psnr, run_process
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from scipy.ndimage import gaussian_filter
from skimage import data

from clsgd_lightning import DoubtfulResultWarning, denoise, estimate_noise, load_noise
from clsgd_lightning.noise.patterns import mosaic_period

SCENE = data.camera()[100:292, 150:342].astype(float)
Y, X = np.indices(SCENE.shape)


def gain(noisy, result, clean):
    return 10 * np.log10(np.mean((noisy - clean) ** 2.0) / np.mean((result - clean) ** 2.0))


def trusted(noisy, **options):
    with warnings.catch_warnings(action="error"):
        return denoise(noisy, **options)


def small_text():
    image = Image.new("L", (200, 200), 240)
    for row in range(16):
        ImageDraw.Draw(image).text(
            (3, 12 * row), "Sphinx of black quartz, judge my vow"[row % 5 :], 10, ImageFont.load_default(10)
        )
    return np.asarray(image)


def labels():
    seeds = np.random.default_rng(0).random(SCENE.shape) > 0.01
    return ndimage.label(~seeds)[0][*ndimage.distance_transform_edt(seeds, return_indices=True)[1]].astype("u2")


DRAWN = {
    "text": small_text,
    "labels": labels,
    "dithered": lambda: np.asarray(Image.fromarray(SCENE.astype("u1")).convert("1").convert("L")),
    "web colours": lambda: np.asarray(Image.fromarray(data.chelsea()[:200, :200]).convert("P").convert("RGB")),
    "code": lambda: np.kron(np.random.default_rng(0).integers(2, size=(40, 40)), np.full((2, 2), 255)).astype("u1"),
}


@pytest.mark.parametrize("kind", DRAWN)
def test_what_was_drawn_is_unchanged_and_named(kind):
    image = DRAWN[kind]()
    with pytest.warns(DoubtfulResultWarning, match="unchanged"):
        assert np.array_equal(denoise(image), image)


@pytest.mark.parametrize("cell", [1, 2])
def test_a_mosaic_keeps_its_colours(cell, rng):
    clean = 4 * SCENE * np.choose(Y // cell % 2 + X // cell % 2, [0.4, 1.0, 0.6])
    noisy = rng.normal(clean, 40)
    assert gain(noisy, trusted(noisy), clean) > 2


@pytest.mark.parametrize("pitch", [8, 10, 16, 20])
@pytest.mark.parametrize("lines", ["ruled", "squared", "text", "turned text"])
def test_lines_at_an_even_pitch_are_no_mosaic(lines, pitch, rng):
    page = Image.new("L", (256, 256), 230)
    for top in range(0, 256, pitch):
        if "text" in lines:
            ImageDraw.Draw(page).text((0, top), "".join(rng.choice(list("eaonsrum "), 80)), 30, font_size=0.9 * pitch)
        else:
            ImageDraw.Draw(page).line((0, top, 256, top), 60)
    clean = np.array(page)
    clean = {"squared": np.minimum(clean, clean.T), "turned text": clean.T}.get(lines, clean)
    assert mosaic_period(rng.normal(clean, 10)) == 1


@pytest.mark.parametrize(
    "sigmas", [5 + 25 * np.exp(-((Y - 90) ** 2 + (X - 90) ** 2) / 3000), np.where(X < 96, 5, 22), 15 * (Y > 50)]
)
def test_uneven_noise_is_mapped_and_the_map_is_saved(sigmas, rng):
    noisy = rng.normal(SCENE, sigmas)
    result = trusted(noisy)
    assert gain(noisy, result, SCENE) > gain(noisy, denoise(noisy, noise="white"), SCENE) + 1
    estimate_noise(noisy).save("noise.json")
    model = load_noise("noise.json")
    found = model.level_map.at_pixels(0)[0] * model.deviation(0, SCENE)
    assert np.median(np.abs(found - sigmas)) < 2
    assert gain(noisy, denoise(noisy, noise=model), SCENE) == pytest.approx(gain(noisy, result, SCENE), abs=0.05)


def test_the_ringing_in_a_resampled_background_does_not_set_the_noise(rng):
    inside = np.hypot(Y - 96, X - 96) < 60
    smooth = ndimage.gaussian_filter(SCENE, 2)
    noisy, clean = (ndimage.rotate(x * inside, 7, reshape=False) for x in (rng.normal(smooth, 15), smooth))
    assert gain(noisy, denoise(noisy), clean) > 3


def test_stripes_impulses_and_speckle(rng):
    striped = rng.normal(SCENE, 6) + rng.normal(0, 6, len(SCENE))
    assert gain(striped, trusted(striped), SCENE) > gain(striped, denoise(striped, noise="white"), SCENE) + 1.5
    peppered = np.where(rng.random(SCENE.shape) < 0.06, rng.choice([0, 255], SCENE.shape), SCENE)
    assert gain(peppered, trusted(peppered), SCENE) > 15
    radar = (SCENE / 255 + 0.05) ** 2
    speckled = radar * rng.gamma(4, 0.25, SCENE.shape)
    assert gain(speckled, trusted(speckled), radar) > 9


@pytest.mark.parametrize(("height", "decay"), [(3, 4), (6, 0.01), (20, 0.01), (20, 1)])
def test_traces_end_closer_to_the_truth(height, decay, rng):
    cells = [np.hypot(Y - row, X - column)[:64, :64] <= 4 for row in (12, 32, 52) for column in (12, 32, 52)]
    clean = np.zeros((24, 64, 64))
    for cell in cells:
        age = np.arange(24) - rng.integers(3, 20)
        clean[:, cell] = (1.5 + height * (age >= 0) * np.exp(-age.clip(0) / decay))[:, None]
    noisy = rng.normal(clean)
    movies = noisy, trusted(noisy, axes="TYX"), clean
    assert gain(*(np.array([movie[:, cell].mean(axis=1) for cell in cells]) for movie in movies)) > 0
    assert gain(*movies) > 10


@settings(max_examples=12)
@given(st.integers(-12, 0), st.integers(-8, 8), st.sampled_from([None, 1e-9, 1e-4]), st.sampled_from([1, 6]))
def test_finite_input_gives_finite_output(faintness, scale, sigma, slices):
    rng = np.random.default_rng(0)
    image = np.where(Y < 20, 0.5 + Y / 800, rng.normal(SCENE / 255, 0.06))[:64, :64]
    noisy = np.float32(10.0**scale * rng.normal(image, 10.0**faintness, (slices, 64, 64)))
    with warnings.catch_warnings(action="ignore"):
        assert np.isfinite(denoise(noisy, sigma=sigma and sigma * 10.0**scale, axes="ZYX")).all()


FORMATS = {
    "tif": (tifffile.imwrite, tifffile.imread),
    "npy": (np.save, np.load),
    "fits": (fits.writeto, fits.getdata),
    "mrc": (mrcfile.write, mrcfile.read),
    "nii.gz": (
        lambda path, x: nibabel.save(nibabel.Nifti1Image(x, np.eye(4)), path),
        lambda path: np.asarray(nibabel.load(path).dataobj),
    ),
}


@pytest.mark.parametrize("suffix", FORMATS)
def test_few_counts_come_back_as_floats(suffix, rng, clsgd, caplog):
    write, read = FORMATS[suffix]
    counts = rng.poisson(SCENE / 600).astype("u2")
    write(f"counts.{suffix}", counts)
    clsgd("denoise", f"counts.{suffix}", "-o", f"out.{suffix}")
    result = read(f"out.{suffix}")
    assert result.dtype.name == "float32"
    assert result.mean() == pytest.approx(counts.mean(), rel=0.02)
    assert gain(counts, result, SCENE / 600) > 12
    clsgd("denoise", f"counts.{suffix}", "-o", f"same.{suffix}", "--strength", 0, "--dtype", "float32")
    assert np.array_equal(read(f"same.{suffix}"), counts)
    assert read(f"same.{suffix}").dtype.kind == "f"


def test_few_counts_are_refused_in_a_format_of_integers_and_doubted_in_python(rng, refused, tmp_path):
    counts = rng.poisson(SCENE / 600).astype("u1")
    Image.fromarray(counts).save("counts.png")
    assert ".tif" in refused("denoise", "counts.png", "-o", "out.png")
    assert "cannot hold" in refused("denoise", "counts.png", "-o", "out.png", "--dtype", "float32")
    assert not (tmp_path / "out.png").exists()
    with pytest.warns(DoubtfulResultWarning, match="floats"):
        assert denoise(counts).dtype == np.uint8


@pytest.mark.slow
def test_a_folder_ends_with_its_doubts_and_the_report_starts_with_them(rng, tmp_path):
    (tmp_path / "in").mkdir()
    tifffile.imwrite("in/a.tif", np.float32(rng.normal(SCENE, np.where(X < 96, 5, 22))))
    tifffile.imwrite("in/z.tif", labels())
    printed = run_process("denoise", "in", "-o", "out", "--report", "report.html").stderr
    assert printed.splitlines()[-1] == "Warning: 1 of 2 results are doubtful: in/z.tif"
    page = (tmp_path / "report.html").read_text()
    assert page.index("z.tif") < page.index("a.tif")
    assert "with position" in page


@pytest.mark.parametrize(
    ("pattern", "sigma", "gain"), [("GRBG", 60, 2), ("RGGB", 500, 7), ("BGGR", 60, 2), ("GBRG", 200, 4)]
)
def test_a_bayer_mosaic_with_fine_detail_gains(pattern, sigma, gain, rng):
    scene = data.coffee()[:144, 100:292] / 255
    clean = np.empty(scene.shape[:2])
    for index, colour in enumerate(pattern):
        phase = np.s_[index // 2 :: 2, index % 2 :: 2]
        clean[phase] = 256 + 3839 * scene[*phase, "RGB".index(colour)]
    noisy = np.uint16(np.rint(rng.normal(clean, sigma)).clip(0, 4095))
    assert psnr(clean, denoise(noisy)) > psnr(clean, noisy) + gain


@pytest.mark.parametrize(("sigma", "smoothing"), [(18, 0.7), (8, 1.0), (5, 0)])
def test_dense_print_is_not_taken_for_noise(sigma, smoothing, rng):
    page = Image.new("L", (576, 576), 215)
    words = "\n".join("".join(rng.choice(list("etaoinshrdlu  "), 60)) for _ in range(16))
    ImageDraw.Draw(page).text((0, 0), words, 40, font_size=34, spacing=4)
    clean = np.array(page.reduce(3), float)
    noise = gaussian_filter(rng.standard_normal(clean.shape), smoothing)
    noisy = np.uint8(np.rint(clean + sigma * noise / noise.std()).clip(0, 255))
    assert psnr(clean, denoise(noisy)) > psnr(clean, noisy) + 1


@pytest.mark.parametrize("period", [2, 3, 8])
def test_a_grating_without_noise_stays(period):
    rows, columns = np.mgrid[:96, :96]
    grating = 0.5 + 0.3 * np.cos(2 * np.pi * (0.94 * columns + 0.34 * rows) / period)
    assert np.std(denoise(grating) - grating) < 0.05 * grating.std()
