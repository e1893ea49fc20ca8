import os
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import soundfile
import tifffile
from conftest import psnr
from PIL import Image, ImageCms, ImageOps
from skimage import data

from clsgd_lightning.formats.images.png import pack_png_chunk
from clsgd_lightning.formats.sounds.reading import read_sound
from clsgd_lightning.formats.sounds.writing import write_sound

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.fixture
def pair(rng):
    clean = data.chelsea()[100:164, 150:230] / 255
    return clean, (clean + 0.06 * rng.standard_normal(clean.shape)).clip(0, 1)


def eight_bit(image):
    return Image.fromarray(np.uint8(np.rint(255 * image)))


@pytest.mark.parametrize(
    ("suffix", "mode"),
    [
        ("png", "L"),
        ("png", "P"),
        ("PNG", "RGB"),
        ("jpg", "RGB"),
        ("jpg", "CMYK"),
        ("tif", "CMYK"),
        ("tif", "P"),
        ("bmp", "RGB"),
        ("webp", "RGB"),
    ],
)
def test_eight_bit_formats_are_denoised_and_keep_their_brightness(clsgd, pair, suffix, mode):
    clean, noisy = pair
    image = eight_bit(noisy)
    (image.quantize() if mode == "P" else image.convert(mode)).save(
        f"in.{suffix}", **({"quality": 100} if suffix in ("jpg", "webp") else {})
    )
    clsgd("denoise", f"in.{suffix}", "-o", f"out.{suffix}")
    view = "L" if mode == "L" else "RGB"
    truth, before, after = (
        np.array(i.convert(view)) / 255
        for i in (eight_bit(clean), Image.open(f"in.{suffix}"), Image.open(f"out.{suffix}"))
    )
    assert Image.open(f"out.{suffix}").mode == ("RGB" if mode == "P" else mode)
    assert psnr(truth, after) > psnr(truth, before) + 2
    assert after.mean() == pytest.approx(before.mean(), abs=0.003)


@pytest.mark.parametrize("top", [65535, 4095])
@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_sixteen_bit_colour_keeps_its_depth_and_alpha(clsgd, pair, rng, top, suffix):
    clean, noisy = pair
    samples = np.dstack([np.uint16(top * noisy), rng.integers(0, 65536, noisy.shape[:2], np.uint16)])
    imagecodecs.imwrite(f"in.{suffix}", samples)
    clsgd("denoise", f"in.{suffix}", "-o", f"out.{suffix}")
    result = imagecodecs.imread(f"out.{suffix}")
    assert result.dtype == np.uint16 and len(np.unique(result[..., 0])) > 256
    assert np.array_equal(result[..., 3], samples[..., 3])
    assert psnr(clean, result[..., :3] / top) > psnr(clean, noisy) + 5


def test_float_stack_keeps_pages_and_range(clsgd, refused, pair):
    clean, noisy = (np.float32(np.moveaxis(image, 2, 0) * 900 - 300) for image in pair)
    tifffile.imwrite("in.tif", noisy, imagej=True, metadata={"axes": "ZYX"}, resolution=(2.5, 2.5))
    clsgd("denoise", "in.tif", "-o", "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        result = file.asarray()
        assert (result.shape, result.dtype, file.series[0].axes) == (clean.shape, np.float32, "ZYX")
        assert file.pages[0].resolution == (2.5, 2.5)
    assert np.std(result - clean) < 0.65 * np.std(noisy - clean)
    assert "Use .tif" in refused("denoise", "in.tif", "-o", "out.png")


@pytest.mark.parametrize(
    ("source", "target"), [("jpg", "png"), ("png", "jpg"), ("jpg", "tif"), ("tif", "webp"), ("jpg", "bmp")]
)
def test_orientation_and_profile_survive(clsgd, pair, source, target):
    exif = Image.Exif()
    exif[274] = 6
    eight_bit(pair[1]).save(f"in.{source}", exif=exif, icc_profile=PROFILE)
    clsgd("denoise", f"in.{source}", "-o", f"out.{target}", "--sigma", "0.05")
    result = Image.open(f"out.{target}")
    assert target == "bmp" or result.info["icc_profile"] == PROFILE
    assert psnr(np.rot90(pair[0], -1), np.array(ImageOps.exif_transpose(result)) / 255) > 28


def test_losses_are_announced(pair):
    from clsgd_lightning.formats.images.picture import Picture
    from clsgd_lightning.formats.images.writing import check_format

    page = Picture(np.zeros((4, 4, 4), np.uint16), "YXC", "RGB", 3)
    depth, alpha = check_format(Path("x.jpg"), [page])
    assert "16 bits" in depth and "alpha" in alpha and not check_format(Path("x.png"), [page])


def test_a_batch_goes_on_past_bad_files(refused, pair):
    names = ["a b, [c].PNG", "deep/er/写真.jpg", "deep/x.png", "x.png", "x.bmp"]
    for name in names:
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        eight_bit(pair[1]).save(Path("in", name))
    for stray in (".DS_Store", "._x.png", "Thumbs.db"):
        Path("in", stray).write_bytes(b"\0\5")
    Path("in/cut.png").write_bytes(Path("in/x.png").read_bytes()[:300])
    message = refused("denoise", "in", "-o", "out", "--fast")
    assert "1 of 6 inputs failed" in message and "cut.png" in message
    assert {str(path.relative_to("out")) for path in Path("out").rglob("*") if path.is_file()} == set(names)


def test_outputs_never_collide_or_replace_an_input(clsgd, refused, photos):
    Path("other").mkdir()
    (Path("other") / "0.png").write_bytes((photos / "1.png").read_bytes())
    clsgd("denoise", photos / "0.png", "other/0.png", "-o", "out", "--sigma", "0.02")
    assert sorted(os.listdir("out")) == ["0-2.png", "0.png"]
    os.symlink(photos / "0.png", "link.png")
    for source, target in ((photos / "0.png", "link.png"), (photos, photos)):
        assert "replace the input" in refused("denoise", source, "-o", target)


def test_other_signals_and_absurd_sizes_are_refused(refused):
    np.save("points.npy", np.ones((500, 3)))
    assert "dataset=array" in refused("denoise", "points.npy", "-o", "b.npy", "--sigma", "0.1")
    header = pack_png_chunk(b"IHDR", (10**5).to_bytes(4) * 2 + bytes([8, 0, 0, 0, 0]))
    Path("huge.png").write_bytes(b"\x89PNG\r\n\x1a\n" + header + pack_png_chunk(b"IDAT", b""))
    assert "the limit is" in refused("denoise", "huge.png", "-o", "b.png")


@pytest.mark.parametrize(
    ("suffix", "subtype"),
    [("wav", "PCM_U8"), ("wav", "PCM_16"), ("wav", "PCM_24"), ("wav", "FLOAT"), ("flac", "PCM_16"), ("ogg", "VORBIS")],
)
def test_sounds_keep_their_encoding_and_do_not_wrap(suffix, subtype):
    wave = 0.8 * np.sin(np.arange(3001)[:, None] * [0.05, 0.08])
    soundfile.write(f"in.{suffix}", wave, 22_050, subtype)
    sound = read_sound(Path(f"in.{suffix}"))
    write_sound(Path(f"out.{suffix}"), sound)
    result, rate = soundfile.read(f"out.{suffix}")
    assert (rate, soundfile.info(f"out.{suffix}").subtype) == (22_050, subtype)
    np.testing.assert_allclose(result, sound.samples, atol=0.1 if suffix == "ogg" else 0)
    sound.samples[:] *= 2
    write_sound(Path(f"loud.{suffix}"), sound)
    assert soundfile.read(f"loud.{suffix}")[0][wave > 0.6].min() > 0.8


def test_a_mixed_folder(clsgd, photos, rng, caplog):
    soundfile.write(photos / "take.wav", 0.1 * rng.standard_normal(8000), 8000)
    for stray in ("labels.npy", "app.js.map", "shot.nef"):
        (photos / stray).write_text("not an image")
    clsgd("denoise", photos, "-o", "blind")
    clsgd("denoise", photos, "-o", "given", "--sigma", "0.1")
    assert set(os.listdir("blind")) - {"take.wav"} == set(os.listdir("given")) and len(os.listdir("blind")) == 7
    assert "1 sounds are skipped" in caplog.text and "camera RAW" in caplog.text
