"""Each file is written, and read back, by its format's own library."""

import re
import subprocess
import sys
from pathlib import Path

import imagecodecs
import mrcfile
import nibabel
import numpy as np
import pillow_heif
import pytest
import tifffile
import zarr
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, PngImagePlugin
from skimage import data

from clsgd_lightning import sketch_dataset
from clsgd_lightning.formats.images import lazy
from clsgd_lightning.formats.images.picture import Picture
from clsgd_lightning.signals.images import ImageDataset

CORNERS = [(100, 180), (60, 100), (250, 200), (150, 300), (300, 50), (20, 250)]
CLEAN = np.stack([data.camera()[y : y + 96 : 2, x : x + 128 : 2] for y, x in CORNERS]) * 12.0 + 900
NOISY = np.uint16(CLEAN + 180 * np.random.default_rng(0).standard_normal(CLEAN.shape))
PHOTO = data.chelsea()[100:164, 150:230]
NOISY_PHOTO = np.uint8((PHOTO + 15 * np.random.default_rng(0).standard_normal(PHOTO.shape)).clip(0, 255))
GREEN = np.uint8([np.zeros(256), np.arange(256), np.zeros(256)])
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/">5 stars</x:xmpmeta>'


def assert_denoised(result, count=6):
    errors = (np.reshape(result, CLEAN[:count].shape) - CLEAN[:count]).std(axis=(1, 2))
    assert errors.max() < 0.7 * 180


@pytest.fixture
def denoised(clsgd):
    def run(name, *options, target=None):
        clsgd("denoise", name, "-o", target := target or f"out{''.join(Path(name).suffixes)}", *options)
        return target

    return run


@pytest.fixture(params=["in memory", "on disk"])
def both_scratches(request, monkeypatch):
    if request.param == "on disk":
        monkeypatch.setattr(lazy, "_MOST_BYTES_IN_MEMORY", 0)


@given(st.permutations("STZCYX"), st.sets(st.sampled_from("STZC")))
def test_frames_cover_an_array_with_any_axes_once(order, absent):
    axes = "".join(letter for letter in order if letter not in absent)
    shape = [{"S": 2, "T": 3, "Z": 4, "C": 5, "Y": 6, "X": 7}[letter] for letter in axes]
    array, out = np.arange(1, np.prod(shape) + 1).reshape(shape), np.zeros(shape, int)
    for frames in Picture(array, axes).sequences():
        block = frames.read(0, len(frames))
        assert block.shape == (4 if "Z" in axes else 3 if "T" in axes else 1, 6, 7, 5 if "C" in axes else 1)
        frames.write(out, 0, block)
    assert np.array_equal(out, array)


@pytest.mark.parametrize(
    ("count", "interleaved", "options"),
    [
        (6, False, {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}}),
        (6, False, {"truncate": True}),
        (6, False, {"metadata": None, "compression": "lzw", "predictor": True, "byteorder": ">"}),
        (6, False, {"bigtiff": True, "tile": (16, 32), "compression": "zstd"}),
        (6, False, {"volumetric": True, "tile": (2, 16, 16)}),
        (3, False, {"photometric": "rgb", "planarconfig": "separate"}),
        (4, False, {"photometric": "rgb", "planarconfig": "separate"}),
        (5, False, {"photometric": "minisblack", "planarconfig": "separate"}),
        (2, True, {"photometric": "minisblack", "planarconfig": "contig"}),
        (4, True, {"photometric": "rgb", "extrasamples": ["unspecified"], "metadata": None}),
        (6, True, {"photometric": "minisblack", "planarconfig": "contig"}),
        (1, False, {"photometric": "miniswhite"}),
    ],
    ids=str,
)
def test_every_plane_of_a_tiff_is_denoised_in_its_own_layout(denoised, both_scratches, count, interleaved, options):
    tifffile.imwrite("in.tif", np.dstack(NOISY[:count]) if interleaved else NOISY[:count], **options)
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile(denoised("in.tif")) as after:
        assert (after.series[0].shape, after.series[0].axes) == (before.series[0].shape, before.series[0].axes)
        for name in ("photometric", "planarconfig", "extrasamples", "compression", "description"):
            assert getattr(after.pages[0], name) == getattr(before.pages[0], name)
        assert_denoised(np.moveaxis(after.asarray(), 2, 0) if interleaved else after.asarray(), count)


def test_imagej_keeps_its_display(denoised):
    display = {"mode": "composite", "LUTs": [GREEN, GREEN[[1, 0, 2]]], "Ranges": (0.0, 3000.0, 100.0, 2000.0)}
    display |= {"axes": "ZCYX", "Labels": list("abcdef"), "Info": "Objectif = 60×", "unit": "um", "spacing": 0.5}
    tifffile.imwrite("in.tif", NOISY.reshape(3, 2, 48, 64), imagej=True, metadata=display, resolution=(9.26, 9.26))
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile(denoised("in.tif")) as after:
        np.testing.assert_equal(after.imagej_metadata, before.imagej_metadata)
        assert after.pages[0].resolution == (9.26, 9.26) and after.series[0].dataoffset is not None
        assert_denoised(after.asarray())
    for pixels, gain in ((np.uint8(NOISY // 20), 20.0), (NOISY, 1.0)):
        tifffile.imwrite("in.tif", pixels, imagej=True, colormap=GREEN * np.uint16(256))
        with tifffile.TiffFile(denoised("in.tif")) as after:
            assert np.array_equal(after.pages[0].colormap, GREEN * np.uint16(256))
            assert_denoised(after.asarray() * gain)


def test_geotiff_keeps_its_place_and_its_holes(denoised):
    tags = [(33550, "d", 3, (10, 10, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)), (42113, "s", 0, "2500")]
    pixels = NOISY[0].copy()
    pixels[::7, ::9] = 2500
    tifffile.imwrite("in.tif", pixels, metadata=None, description="site 4", extratags=tags)
    with tifffile.TiffFile(denoised("in.tif")) as after:
        assert [after.pages[0].tags[code].value for code, *_ in tags] == [tag[3] for tag in tags]
        assert after.pages[0].description == "site 4" and np.array_equal(after.asarray() == 2500, pixels == 2500)


def test_what_a_format_cannot_keep_is_named(denoised, caplog):
    tifffile.imwrite("in.tif", NOISY[0], imagej=True, photometric="minisblack", extratags=[(33550, "d", 3, (1, 1, 0))])
    denoised("in.tif", target="out.png")
    assert "does not keep the input's GeoTIFF tags, ImageJ metadata" in caplog.text


def test_min_is_white_looks_the_same_in_another_format(denoised):
    tifffile.imwrite("in.tif", NOISY[0], photometric="miniswhite")
    assert_denoised(65535.0 - np.array(Image.open(denoised("in.tif", target="out.png"))), 1)


@pytest.mark.parametrize("subifds", [1, None])
def test_a_pyramid_is_rebuilt_from_the_result(denoised, subifds):
    with tifffile.TiffWriter("in.ome.tif", ome=bool(subifds)) as writer:
        stack = NOISY[:2] if subifds else NOISY[0]
        metadata = {"axes": "CYX", "PhysicalSizeX": 0.1, "Channel": {"Name": ["DAPI", "µ"]}} if subifds else None
        writer.write(stack, subifds=subifds, tile=(32, 32), metadata=metadata)
        writer.write(stack[..., ::2, ::2], subfiletype=1, tile=(32, 32), metadata=None)
    with tifffile.TiffFile("in.ome.tif") as before, tifffile.TiffFile(denoised("in.ome.tif")) as after:
        full, half = (level.asarray() for level in after.series[0].levels)
        assert after.ome_metadata == before.ome_metadata
    assert_denoised(full, 2 if subifds else 1)
    np.testing.assert_allclose(half.ravel(), full.reshape(-1, 2, 32, 2).mean(axis=(1, 3)).ravel(), atol=0.5)


def test_pages_of_different_sizes_keep_their_own_tags(denoised):
    with tifffile.TiffWriter("in.tif") as writer:
        for index, page in enumerate((NOISY[0], NOISY[1, :40], NOISY[2])):
            writer.write(page, description=f"page {index}", metadata=None)
    with tifffile.TiffFile(denoised("in.tif")) as after:
        assert [page.description for page in after.pages] == ["page 0", "page 1", "page 2"]
        for page, clean in zip(after.pages, (CLEAN[0], CLEAN[1, :40], CLEAN[2]), strict=True):
            assert np.std(page.asarray() - clean) < 0.7 * 180


@pytest.mark.parametrize(
    "options",
    [{"imagej": True, "truncate": True}, {"imagej": True}, {}, {"compression": "zlib", "metadata": None}],
    ids=str,
)
def test_a_cut_stack_is_refused_and_not_shortened(refused, options):
    tifffile.imwrite("whole.tif", NOISY, **options)
    Path("in.tif").write_bytes(Path("whole.tif").read_bytes()[:20_000])
    assert "in.tif" in refused("denoise", "in.tif", "-o", "out.tif") and not Path("out.tif").exists()


@pytest.mark.parametrize("chain", ["jpg jpg", "jpg png webp", "jpg tif tif jpg", "jpg tif png", "jpg avif heic jpg"])
def test_exif_and_xmp_travel(denoised, chain):
    pillow_heif.register_heif_opener()
    exif = Image.Exif()
    exif.update({271: "Maker", 34665: {34855: 6400}, 34853: {1: "N"}})
    Image.fromarray(NOISY_PHOTO).save(name := "0.jpg", exif=exif, xmp=XMP, quality=98)
    for index, suffix in enumerate(chain.split()[1:], 1):
        name = denoised(name, "--sigma", "0.02", target=f"{index}.{suffix}")
        with Image.open(name) as image:
            found = image.getexif()
            assert (found[271], found.get_ifd(34665)[34855], found.get_ifd(34853)[1]) == ("Maker", 6400, "N")
            assert image.info["xmp"] == XMP


def test_texts_and_animations_are_kept(denoised):
    text, image = PngImagePlugin.PngInfo(), Image.fromarray(NOISY_PHOTO)
    text.add_text("Copyright", "me")
    text.add_itxt("Title", "猫", zip=True)
    image.save("in.png", pnginfo=text)
    assert Image.open(denoised("in.png")).text == {"Copyright": "me", "Title": "猫"}
    image.save("in.jpg", comment="hello", extra=b"\xff\xed\0\x07IPTC!")
    assert Image.open(denoised("in.jpg")).info["comment"] == b"hello" and b"IPTC!" in Path("out.jpg").read_bytes()
    image.save("in.png", save_all=True, append_images=[image.rotate(180)], duration=[40, 90])
    with Image.open(denoised("in.png")) as result:
        result.seek(1)
        assert result.info["duration"] == 90 and np.std(np.array(result) * 1.0 - PHOTO[::-1, ::-1]) < 10


@pytest.mark.parametrize("suffix", ["jfif", "ppm", "avif", "heic", "jp2", "tga", "qoi", "sgi", "pcx"])
def test_what_pillow_reads(denoised, suffix):
    pillow_heif.register_heif_opener()
    Image.fromarray(NOISY_PHOTO).save(f"in.{suffix}", quality=98)
    before, after = (
        np.std(np.array(Image.open(name)) * 1.0 - PHOTO) for name in (f"in.{suffix}", denoised(f"in.{suffix}"))
    )
    assert after < 0.8 * before


def test_deep_pixels_are_not_rounded_on_the_way_in(denoised):
    Image.fromarray(NOISY[0]).save("in.pgm")
    assert_denoised(np.array(Image.open(denoised("in.pgm"))), 1)
    deep = np.dstack(NOISY[:3])
    Path("in.ppm").write_bytes(b"P6\n# deep\n64 48\n65535\n" + deep.astype(">u2").tobytes())
    Path("in.jp2").write_bytes(imagecodecs.jpeg2k_encode(deep, reversible=True))
    for name in ("in.ppm", "in.jp2"):
        assert np.array_equal(tifffile.imread(denoised(name, "--strength", "0", target="out.tif")), deep)


def test_arrays_take_their_axes_from_the_option(denoised, refused):
    np.save("in.npy", np.asfortranarray(NOISY.transpose(1, 0, 2).astype(">f4")))
    assert_denoised(np.load(denoised("in.npy", "--axes", "YCX")).transpose(1, 0, 2))
    assert_denoised(tifffile.imread(denoised("in.npy", "--axes", "YSX", target="out.tif")).transpose(1, 0, 2))
    assert "names 2 axes" in refused("denoise", "in.npy", "-o", "out.npy", "--axes", "YX")


@pytest.mark.parametrize("name", ["in.nii", "in.nii.gz"])
def test_nifti(denoised, both_scratches, name):
    image = nibabel.Nifti1Image(np.int16(NOISY.T), np.diag([0.5, 0.5, 2, 1]))
    image.header.set_slope_inter(0.5, 10)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a note"))
    image.to_filename(name)
    result = nibabel.load(denoised(name))
    assert result.header == nibabel.load(name).header and result.header.extensions[0].get_content() == b"a note"
    assert_denoised(2 * (result.get_fdata().T - 10))
    np.testing.assert_allclose(tifffile.imread(denoised(name, target="out.tif")), result.get_fdata().T)


def test_mrc(denoised):
    mrcfile.write("in.mrc", np.float32(NOISY), voxel_size=1.7)
    assert mrcfile.validate(denoised("in.mrc"))
    with mrcfile.open("out.mrc") as result:
        assert result.voxel_size.x == pytest.approx(1.7)
        assert_denoised(result.data)


@pytest.mark.filterwarnings("error")
def test_fits(denoised):
    science = fits.ImageHDU(NOISY, fits.Header({"CRVAL1": 83.6}), "SCI")
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5])])
    fits.HDUList([fits.PrimaryHDU(), science, fits.ImageHDU(NOISY, name="ERR"), table]).writeto(
        "in.fits", checksum=True
    )
    with fits.open(denoised("in.fits"), checksum=True) as result:
        assert result["SCI"].header["CRVAL1"] == 83.6 and result[3].data["flux"] == [1.5]
        assert np.array_equal(result["ERR"].data, NOISY) and result["SCI"].data.dtype == np.uint16
        assert_denoised(result["SCI"].data)
        assert np.array_equal(np.load(denoised("in.fits", target="out.npy")), result["SCI"].data)


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr(denoised, refused, both_scratches, version):
    root, stack = zarr.open_group("in.zarr", mode="w", zarr_format=version), NOISY.reshape(2, 3, 48, 64)
    for name, level in (("0", stack), ("1", stack[..., ::2, ::2]), ("labels/cells/0", stack[0] // 999)):
        root.create_array(name, data=level, chunks=(1, 2, 16, 16)[-level.ndim :])
    scales = {
        "multiscales": [{"axes": [{"name": name} for name in "czyx"], "datasets": [{"path": "0"}, {"path": "1"}]}]
    }
    root.attrs.update({"ome": scales} if version == 3 else scales)
    for _ in range(2):  # the second replaces the first
        result = zarr.open_group(denoised("in.zarr"), mode="r")
    assert result.attrs.asdict() == root.attrs.asdict() and np.array_equal(result["labels/cells/0"], stack[0] // 999)
    assert_denoised(result["0"][:])
    np.testing.assert_allclose(result["1"][:], result["0"][:].reshape(2, 3, 24, 2, 32, 2).mean(axis=(3, 5)), atol=0.5)
    assert sorted(path.name for path in Path().iterdir()) == ["in.zarr", "out.zarr"]
    for target in ("in.zarr", "in.zarr/0/x.zarr"):
        assert "replace the input" in refused("denoise", "in.zarr", "-o", target)


def test_what_cannot_be_read_comes_with_a_way_out(refused, monkeypatch):
    Path("scan").write_bytes(bytes(128) + b"DICM")
    for name in ("a.CR2", "a.nii"):
        Path(name).write_bytes(b"II*\0")
    assert "dcm2niix" in refused("denoise", "scan", "-o", "x.tif") and "dcraw" in refused(
        "denoise", "a.CR2", "-o", "x.tif"
    )
    monkeypatch.setitem(sys.modules, "nibabel", None)
    monkeypatch.delitem(sys.modules, "clsgd_lightning.formats.images.nifti", raising=False)
    assert ".[formats]" in refused("denoise", "a.nii", "-o", "x.nii")


def test_training_reads_the_same_files():
    tifffile.imwrite("a.tif", NOISY, imagej=True, truncate=True, metadata={"axes": "ZYX"})
    nibabel.Nifti1Image(NOISY.T, np.eye(4)).to_filename("b.nii.gz")
    np.save("c.npy", NOISY)
    first, *others = (sketch_dataset(ImageDataset(name, 3, None, False), 20) for name in ("a.tif", "b.nii.gz", "c.npy"))
    assert first.count == 6 * 46 * 62
    assert all(np.array_equal(first.values, other.values) for other in others)
    assert sketch_dataset(ImageDataset("a.tif", 3, None, vectors="cubes"), 20).count == 4 * 46 * 62


@pytest.mark.slow
def test_a_kill_leaves_nothing_under_the_final_name():
    tifffile.imwrite("in.tif", NOISY, compression="zlib")
    program = (
        "import os, tifffile; from clsgd_lightning.cli.main import main; write = tifffile.TiffWriter.write;"
        "tifffile.TiffWriter.write = lambda *a, **k: (write(*a, **k), os.kill(os.getpid(), 9));"
        "main(['denoise', 'in.tif', '-o', 'out/clean.tif'])"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == -9
    assert [path.name[:9] for path in Path("out").iterdir()] == [".partial-"]


def test_ome_xml_follows_the_new_name(denoised):
    tifffile.imwrite("in.ome.tif", NOISY[0], ome=True)
    xml = tifffile.tiffcomment("in.ome.tif")
    uuid = re.search('UUID="(.*?)"', xml)[1]
    tifffile.tiffcomment(
        "in.ome.tif", re.sub("(<TiffData.*?)/>", rf'\1><UUID FileName="in.ome.tif">{uuid}</UUID></TiffData>', xml)
    )
    assert 'FileName="out.ome.tif"' in tifffile.tiffcomment(denoised("in.ome.tif"))
    assert_denoised(tifffile.imread("out.ome.tif"), 1)
