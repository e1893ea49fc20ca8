"""Every part of an image file is denoised, copied or named. Results are read by each format's own library."""

import struct
from pathlib import Path

import imagecodecs
import mrcfile
import netpbmfile
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image, ImageSequence, PngImagePlugin
from scenes import assert_clean, colour_shot, shot, truth

from clsgd_lightning import denoise, restore


@pytest.fixture
def denoised(clsgd):
    def run(name, *options, target=None):
        target = target or f"out{''.join(Path(name).suffixes)}"
        clsgd("denoise", name, "-o", target, *options)
        return target

    return run


def write_pages(name, *pages):
    with tifffile.TiffWriter(name) as writer:
        for values, options in pages:
            writer.write(values, metadata=None, **options)


def read_pages(name):
    with tifffile.TiffFile(name) as file:
        return [page.asarray() for page in file.pages]


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_a_smaller_page_is_an_image_of_its_own_unless_it_is_marked(denoised, factor):
    small = shot(2, shape=(48, 48))
    pages = [(shot(shape=(48 * factor,) * 2), {}), (small, {})]
    write_pages("in.tif", *pages, *([(small[::2, ::2], {"subfiletype": 1})] if factor == 2 else []))
    first, second, *level = read_pages(denoised("in.tif"))
    assert_clean(first)
    assert_clean(second, 2)
    for half in level:
        np.testing.assert_allclose(half, second.reshape(24, 2, 24, 2).mean(axis=(1, 3)), atol=0.51)


def test_sparse_pages_keep_their_scenes_and_their_empty_tiles(denoised):
    write_pages("in.tif", *((shot(phase), {"tile": (16, 16), "compression": "zlib"}) for phase in (0, 2, 4)))
    with tifffile.TiffFile("in.tif", mode="r+") as file:
        for tag in (page.tags[name] for page in file.pages for name in ("TileOffsets", "TileByteCounts")):
            tag.overwrite((0, *tag.value[1:]))
    for phase, page in zip((0, 2, 4), read_pages(denoised("in.tif")), strict=True):
        assert not page[:16, :16].any()
        assert_clean(page, phase, where=page > 0)


def test_pages_that_are_no_measurements_pass_through_beside_deep_ones(denoised, caplog):
    palette = np.random.default_rng(0).integers(0, 65536, (3, 256), np.uint16)
    others = [(truth() > 0.5, {"photometric": "minisblack"}), (shot(), {"colormap": palette}), (shot()[:3, :5], {})]
    write_pages("in.tif", (colour_shot(top=60_000, dtype="u2"), {}), *others)
    deep, *rest = read_pages(denoised("in.tif"))
    assert_clean(deep, top=60_000)
    assert all(np.array_equal(page, values) for page, (values, _) in zip(rest, others, strict=True))
    assert "page 2, page 3" in caplog.text and "too small" in caplog.text


def test_premultiplied_colours(denoised):
    alpha = np.full((64, 72, 1), 128, np.uint8)
    alpha[::9, ::7] = 0
    samples = np.dstack([np.uint8(colour_shot() * (alpha / 255) + 0.5), alpha])
    write_pages("in.tif", (samples, {"photometric": "rgb", "extrasamples": ["assocalpha"]}))
    assert_clean(np.array(Image.open(denoised("in.tif", target="out.png")))[..., :3], where=alpha > 0)
    for result in (tifffile.imread(denoised("in.tif")), denoise(samples)):
        assert (result[..., :3] <= alpha).all()
        assert_clean(result[..., :3], top=128, where=alpha > 0)


def test_a_resolution_along_one_axis_serves_for_both(denoised):
    write_pages("in.tif", (shot(), {"resolution": (300, 300), "compression": "lzw"}))
    content = Path("in.tif").read_bytes()
    Path("in.tif").write_bytes(content.replace(struct.pack("<HH", 283, 5), struct.pack("<HH", 287, 5), 1))
    with tifffile.TiffFile(denoised("in.tif")) as result:
        assert result.pages.first.resolution == (300, 300)


@pytest.mark.parametrize("codec", [None, "RICE_1", "HCOMPRESS_1", "GZIP_2"])
@pytest.mark.parametrize("dtype", ["u2", "i2", "f4"])
@pytest.mark.filterwarnings("error")
def test_fits_denoises_the_science_array_alone(denoised, caplog, codec, dtype):
    pixels = shot(top=30_000, dtype=dtype)
    header = fits.Header({"DATAMIN": 0, "DATAMAX": 1, "CRVAL1": 83.6})
    unit = fits.CompImageHDU(pixels, header, "SCI", codec) if codec else fits.ImageHDU(pixels, header, "SCI")
    others = [fits.ImageHDU(pixels, name=name) for name in ("QUALITY", "D2IMARR", "CHIP1.ERR", "")]
    others += [fits.CompImageHDU(shot(), name="MASK"), fits.ImageHDU(np.eye(2), name="MATRIX")]
    fits.HDUList([fits.PrimaryHDU(), unit, *others]).writeto("in.fits", checksum=True)
    with fits.open(denoised("in.fits"), checksum=True) as result, fits.open("in.fits") as original:
        science = result["SCI"]
        assert type(science) is type(unit) and science.data.dtype.name == pixels.dtype.name
        assert_clean(science.data, top=30_000)
        assert [science.header[name] for name in header] == pytest.approx(
            [science.data.min(), science.data.max(), 83.6]
        )
        rest = Path("in.fits").read_bytes()[original.fileinfo(2)["hdrLoc"] :]
    assert Path("out.fits").read_bytes().endswith(rest) and "QUALITY, D2IMARR" in caplog.text


def test_fits_mosaics_and_files_that_do_not_say(denoised, refused):
    units = [fits.ImageHDU(shot(phase), name=f"Q{phase}") for phase in (1, 2)]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto("in.fits")
    for phase in (1, 2):
        assert_clean(fits.getdata(denoised("in.fits"), f"Q{phase}"), phase)
    units[0].name = "OTHER"
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto("unclear.fits")
    assert "EXTNAME" in refused("denoise", "unclear.fits", "-o", "x.fits")


@pytest.mark.parametrize("name", ["in.fits", "in.fits.gz", "in.fits.fz"])
def test_scaled_fits_keeps_its_blanks(denoised, name):
    pixels = shot(top=1000, dtype="i2")
    pixels[::5, ::3] = -1
    unit = fits.CompImageHDU(pixels) if name.endswith("fz") else fits.ImageHDU(pixels)
    unit.header.update(BSCALE=0.5, BZERO=7, BLANK=-1)
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(name)
    result = fits.getdata(denoised(name))
    assert np.array_equal(np.isnan(result), pixels == -1)
    assert_clean(np.nan_to_num(result) - 7, top=500, where=pixels != -1)


@pytest.mark.parametrize(("dtype", "top"), [("u2", 60_000), ("u4", 4e9), ("u8", 100), ("i1", 120)])
def test_fits_integers_behave_as_in_a_tiff(denoised, dtype, top):
    pixels = shot(top=top, dtype=dtype)
    fits.writeto("in.fits", pixels)
    tifffile.imwrite("in.tif", pixels)
    options = [] if dtype == "u8" else ["--sigma", "0.04"]
    expected = tifffile.imread(denoised("in.tif", *options))
    assert_clean(expected, top=top)
    assert np.array_equal(fits.getdata(denoised("in.fits", *options)), expected)
    assert np.array_equal(tifffile.imread(denoised("in.fits", *options, target="converted.tif")), expected)


@pytest.mark.filterwarnings("ignore")
def test_a_card_that_breaks_the_standard_stays(denoised):
    fits.writeto("in.fits", shot(), fits.Header({"ODD": 2}), checksum=True)
    Path("in.fits").write_bytes(Path("in.fits").read_bytes().replace(b"ODD     =", b"odd one ="))
    assert b"odd one =" in Path(denoised("in.fits")).read_bytes()
    words = np.frombuffer(Path("out.fits").read_bytes(), ">u4")
    assert int(words.sum(dtype=np.uint64)) % (2**32 - 1) == 0  # the checksum's definition


@pytest.mark.parametrize(("flags", "dtype"), [(0, "u1"), (1, "i1")])
def test_imod_says_whether_bytes_are_signed(denoised, flags, dtype):
    offset = 128 * flags
    mrcfile.write("in.mrc", (shot().astype(int) - offset).astype(dtype).view("i1"))
    with open("in.mrc", "r+b") as file:
        file.seek(152)
        file.write(b"IMOD" + struct.pack("<i", flags))
    assert_clean(mrcfile.read(denoised("in.mrc")).view(dtype).astype(int) + offset)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_single_slice_is_denoised_in_its_own_plane(denoised, axis):
    nibabel.Nifti1Image(np.expand_dims(shot(), axis), np.eye(4)).to_filename("in.nii")
    assert_clean(nibabel.load(denoised("in.nii")).get_fdata().squeeze(axis))
    assert_clean(tifffile.imread(denoised("in.nii", target="out.tif")).squeeze().T)
    assert_clean(np.array(Image.open(denoised("in.nii", target="out.png"))).T)


def test_niftis_that_are_no_images_are_refused(refused):
    nibabel.Nifti1Image(shot().ravel(), np.eye(4)).to_filename("line.nii")
    labels = nibabel.Nifti1Image(shot(), np.eye(4))
    labels.header.set_intent("label")
    labels.to_filename("labels.nii")
    axes = nibabel.cifti2.SeriesAxis(0, 1, 64), nibabel.cifti2.BrainModelAxis.from_mask(np.ones(72), "cortex_left")
    nibabel.Cifti2Image(shot(), axes).to_filename("a.dtseries.nii")
    for name, cause in (("line.nii", "two axes"), ("labels.nii", "'label'"), ("a.dtseries.nii", "CIFTI")):
        assert cause in refused("denoise", name, "-o", "out.nii")


@pytest.mark.parametrize("version", [2, 3])
def test_a_dataset_keeps_its_coordinates_flags_and_missing_cells(denoised, rng, version):
    group = zarr.open_group("in.zarr", mode="w", zarr_format=version)
    missing = rng.random((64, 72)) < 0.12
    arrays = {
        "heat": (np.where(missing, -9, shot(top=900, dtype="f4")), {"coordinates": "northing"}),
        "northing": (shot(1, dtype="f4"), {}),
        "cloud": (shot(2), {"flag_values": [0, 1]}),
        "heat_error": (shot(3, dtype="f4"), {"units": "K"}),
        "kind": (shot(4), {}),
    }
    for name, (values, attributes) in arrays.items():
        if version == 2:
            options = {"fill_value": -9 if name == "heat" else None}
            attributes["_ARRAY_DIMENSIONS"] = ["row", "column"]
        else:
            options = {"dimension_names": ["row", "column"]}
            attributes |= {"_FillValue": "AAAAAAAAIsA="} if name == "heat" else {}
        group.create_array(name, data=values, attributes=attributes, **options)
    result = zarr.open_group(denoised("in.zarr"), mode="r")
    assert np.array_equal(result["heat"][:] == -9, missing)
    assert_clean(result["heat"][:], top=900, where=~missing)
    assert all(np.array_equal(result[name], arrays[name][0]) for name in list(arrays)[1:])


@pytest.mark.parametrize(("deep", "shallow"), [(10, 7), (10, 4), (9, 2), (7, 7)])
def test_a_level_spans_the_whole_depth(denoised, deep, shallow):
    group = zarr.open_group("in.zarr", mode="w")
    for name, depth, side in (("0", deep, 16), ("1", shallow, 8)):
        ramp = (np.arange(depth, dtype="f4") + 0.5)[:, None, None] / depth * np.ones((side, side), "f4")
        group.create_array(name, data=ramp, chunks=(2, 8, 8))
    scales = {"axes": list("zyx"), "datasets": [{"path": "0"}, {"path": "1"}]}
    group.attrs["ome"] = {"multiscales": [scales]}
    result = zarr.open_group(denoised("in.zarr", "--strength", "0"), mode="r")
    np.testing.assert_allclose(result["1"][:], group["1"][:], atol=1 / deep)


def test_a_store_of_any_name_is_written_as_one(denoised):
    zarr.create_array("stores/cells", data=shot())
    assert_clean(zarr.open(denoised("stores", target="out") + "/cells")[:])
    assert_clean(zarr.open(denoised("stores/cells", target="one"))[:])


def test_deep_jpeg_2000_after_long_boxes(denoised, caplog):
    content = imagecodecs.jpeg2k_encode(colour_shot(top=60_000, dtype="u2"), reversible=True)
    at = content.index(b"jp2c") - 4
    Path("in.jp2").write_bytes(content[:at] + struct.pack(">I4s9000x", 9008, b"uuid") + content[at:])
    assert_clean(imagecodecs.imread(denoised("in.jp2")), top=60_000)
    assert "uuid box" in caplog.text


def test_netpbm_keeps_counts_comments_and_further_images(denoised):
    header = b"P5\n# 12 bits\n72 64\n4095\n"
    Path("in.pgm").write_bytes(b"".join(header + shot(phase, 4095, ">u2").tobytes() for phase in (0, 2)))
    empty, *images = Path(denoised("in.pgm")).read_bytes().split(header)
    for phase, image in zip((0, 2), images, strict=True):
        assert_clean(np.frombuffer(image, ">u2").reshape(64, 72), phase, 4095)
    netpbmfile.imwrite("text.pgm", shot(top=1000, dtype="u2"), magicnumber="P2", maxval=1000)
    with netpbmfile.NetpbmFile(denoised("text.pgm")) as result:
        assert result.maxval == 1000
        assert_clean(result.asarray(), top=1000)


def test_colour_pfm_is_the_right_way_up(denoised):
    Path("in.pfm").write_bytes(b"PF\n72 64\n1.0\n" + colour_shot(top=1, dtype="f4")[::-1].astype(">f4").tobytes())
    assert_clean(netpbmfile.imread(denoised("in.pfm"))[::-1], top=1)
    assert_clean(tifffile.imread(denoised("in.pfm", target="out.tif")), top=1)
    assert_clean(netpbmfile.imread(denoised("out.tif", "--strength", "0", target="back.pfm"))[::-1], top=1)


def _private_chunks():
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"prVt", b"safe to copy")
    chunks.add(b"prVT", b"tied to the pixels")
    Image.fromarray(shot()).save("in.png", pnginfo=chunks)


def _gain_map():
    further = {"save_all": True, "append_images": [Image.fromarray(shot(1))]}
    Image.fromarray(colour_shot()).save("in.jpg", "MPO", xmp=b'<a hdrgm:Version="1.0"/>', **further)


DEEP = colour_shot(top=1023, dtype="u2")
SGI_HEADER = struct.pack(">hBBHHHH500x", 474, 0, 2, 2, 72, 64, 1)
LOSSES = {
    "prVT chunk": _private_chunks,
    "HDR gain map": _gain_map,
    "transfer 18": lambda: imagecodecs.imwrite("in.avif", DEEP, bitspersample=10, primaries=9, transfer=18),
    "16-bit depth: it": lambda: Path("in.sgi").write_bytes(SGI_HEADER + shot(0, 65_000, ">u2").tobytes()),
    "16-bit depth": lambda: Path("in.png").write_bytes(imagecodecs.apng_encode(np.stack([DEEP, DEEP[::-1]]) * 60)),
    "10-bit samples": lambda: tifffile.imwrite("in.tif", DEEP[..., 0], bitspersample=10, metadata=None),
    "CIELAB": lambda: tifffile.imwrite("in.tif", colour_shot(), photometric="cielab", metadata=None),
}


@pytest.mark.parametrize("name", LOSSES)
def test_what_is_lost_is_named(denoised, caplog, name):
    LOSSES[name]()
    result = Path(denoised(next(Path().glob("in.*")).name))
    assert name in caplog.text and (name != "prVT chunk" or b"safe to copy" in result.read_bytes())


@pytest.mark.parametrize(
    "suffix", ["png", "jpg", "gif", "webp", "bmp", "jp2", "avif", "tga", "qoi", "pcx", "tif", "npy"]
)
def test_trailing_bytes_are_named(denoised, caplog, suffix):
    name = f"in.{suffix}"
    if suffix == "npy":
        np.save(name, shot())
    else:
        options = {"compression": "tiff_lzw"} if suffix == "tif" else {"quality": 100}
        Image.fromarray(colour_shot() if suffix == "qoi" else shot()).save(name, **options)
    denoised(name, "--sigma", "0.04")
    assert "bytes after" not in caplog.text
    with open(name, "ab") as file:
        file.write(b"a payload " * 200)
    denoised(name, "--sigma", "0.04")
    assert "bytes after the image" in caplog.text


@pytest.mark.parametrize("suffix", ["gif", "png", "webp", "avif"])
def test_transparent_frames_do_not_pile_up(denoised, suffix):
    frames = [np.dstack([colour_shot(), np.zeros((64, 72), np.uint8)]) for _ in range(3)]
    for index, frame in enumerate(frames):
        frame[8:33, 24 * index : 24 * index + 20, 3] = 255
    first, *others = map(Image.fromarray, frames)
    first.save("in.png", save_all=True, append_images=others, duration=[50, 120, 70])
    with Image.open(denoised("in.png", target=f"out.{suffix}")) as result:
        shown = [(np.array(frame.convert("RGBA")), frame.info["duration"]) for frame in ImageSequence.Iterator(result)]
    assert [((frame[..., 3] > 127).sum(), duration) for frame, duration in shown] == [(500, 50), (500, 120), (500, 70)]


@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_a_masked_array_keeps_its_mask_and_what_it_hides_has_no_effect(rng, dtype):
    mask = rng.random((64, 72)) < 0.1
    first, second = (np.ma.masked_array(np.where(mask, hidden, shot(dtype=dtype)), mask) for hidden in (0, 140))
    result = denoise(first)
    assert np.array_equal(result.mask, mask) and not result.data[mask].any() and result.dtype == dtype
    assert_clean(result.data, where=~mask)
    assert np.ma.allequal(result, denoise(second))
    assert np.array_equal(restore(first, upscale=2, quality="fast").mask[::2, ::2], mask)
    assert np.array_equal(denoise(first.ravel() / 255, rate=8000).mask, mask.ravel())


def _save_frames(name, values):
    first, *others = map(Image.fromarray, values)
    first.save(name, save_all=True, append_images=others, lossless=True, duration=40)


def _read_frames(name):
    with Image.open(name) as image:
        return np.stack([np.array(frame) for frame in ImageSequence.Iterator(image)])


def _read_nifti(name):
    return np.asarray(nibabel.load(name).dataobj)


EVERY_TYPE = "u1 i1 u2 i2 u4 i4 u8 i8 f4 f8"
# Suffix: types, counts of channels, most pages, writer, reader.
FORMATS = {
    "tif": (EVERY_TYPE + " f2", (1, 3), 5, tifffile.imwrite, tifffile.imread),
    "tiff": (EVERY_TYPE, (1, 3), 5, lambda name, x: tifffile.imwrite(name, x, compression="zlib"), tifffile.imread),
    "npy": (EVERY_TYPE + " f2 >u2", (1, 2, 3), 5, np.save, np.load),
    "fits": (EVERY_TYPE, (1,), 5, fits.writeto, fits.getdata),
    "fits.gz": ("u2 f4", (1,), 3, fits.writeto, fits.getdata),
    "fz": ("u1 u2 i2 i4", (1,), 3, lambda name, x: fits.CompImageHDU(x).writeto(name), fits.getdata),
    "nii": (
        "u1 i2 u2 i4 f4 f8",
        (1, 3),
        5,
        lambda name, x: nibabel.Nifti1Image(x, None).to_filename(name),
        _read_nifti,
    ),
    "mrc": ("i1 i2 u2 f4", (1,), 5, mrcfile.write, mrcfile.read),
    "zarr": (EVERY_TYPE, (1, 3), 5, lambda name, x: zarr.create_array(name, data=x), lambda name: zarr.open(name)[:]),
    "png": ("u1 u2", (1, 2, 3, 4), 1, imagecodecs.imwrite, imagecodecs.imread),
    "jp2": ("u1 u2", (1, 3), 1, lambda name, x: imagecodecs.imwrite(name, x, reversible=True), imagecodecs.imread),
    "pnm": ("u1 u2", (1, 3), 1, netpbmfile.imwrite, netpbmfile.imread),
    "apng": ("u1", (1, 3, 4), 4, _save_frames, _read_frames),
    "webp": ("u1", (3,), 4, _save_frames, _read_frames),
    "gif": (
        "u1",
        (1,),
        1,
        lambda name, x: Image.fromarray(x).save(name),
        lambda x: np.array(Image.open(x).convert("L")),
    ),
    **{
        suffix: ("u1", channels, 1, lambda name, x: Image.fromarray(x).save(name), _read_frames)
        for suffix, channels in {"bmp": (1, 3), "tga": (1, 3, 4), "sgi": (1, 3, 4), "qoi": (3, 4), "pcx": (1,)}.items()
    },
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("suffix", FORMATS)
@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(data=st.data())
@pytest.mark.slow
def test_strength_0_gives_back_every_pixel(clsgd, tmp_path_factory, suffix, data):
    types, channel_counts, most_pages, write, read = FORMATS[suffix]
    dtype = np.dtype(data.draw(st.sampled_from(types.split())))
    pages, channels = data.draw(st.integers(1, most_pages)), data.draw(st.sampled_from(channel_counts))
    shape = (pages, data.draw(st.integers(8, 40)), data.draw(st.integers(8, 40)), channels)
    rng = np.random.default_rng(shape)
    if dtype.kind == "f":
        values = rng.normal(0, 100, shape).astype(dtype)
    else:
        values = rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype.name, True).astype(dtype)
    values = values[..., 0] if channels == 1 else values
    values = values[0] if pages == 1 and write is not _save_frames else values
    source, target = (str(tmp_path_factory.mktemp("round") / f"a.{suffix}") for _ in range(2))
    write(source, values)
    clsgd("denoise", source, "-o", target, "--strength", "0")
    result = read(target)
    assert result.dtype.name == dtype.name and result.shape == read(source).shape
    assert np.array_equal(result.squeeze(), values.squeeze())
