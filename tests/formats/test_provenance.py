"""Only earlier results are replaced, and nothing partial is left behind."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import zarr
from conftest import FIXTURES
from PIL import Image
from scenes import shot

from clsgd_lightning.formats.images import npy, tiff_writing
from clsgd_lightning.formats.sounds import writing as sound_writing


def save(name, phase=0.0):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(shot(phase)).save(name)
    return Path(name).read_bytes()


@pytest.fixture(params=["attributes", "hidden folder"])
def either_disk(request, monkeypatch):
    if request.param == "hidden folder":
        monkeypatch.delattr(os, "setxattr", raising=False)


def test_an_output_folder_among_the_inputs(clsgd, refused, either_disk):
    save("d/a.png")
    own = save("d/sub/a.png", 2)
    for flags in ([], ["--overwrite"]):
        assert "replace the input" in refused("denoise", "d", "-o", "d/sub", *flags)
    assert Path("d/sub/a.png").read_bytes() == own
    shutil.rmtree("d/sub")
    for strength in ("1", "0"):
        clsgd("denoise", "d", "-o", "d/sub", "--strength", strength)
    assert [str(path) for path in Path("d/sub").rglob("[!.]*/*.png") if ".clsgd" not in str(path)] == []
    assert np.array_equal(Image.open("d/sub/a.png"), shot())


def test_a_file_of_the_users_own_needs_overwrite(clsgd, refused, either_disk):
    save("in.png")
    own = save("own.png", 1)
    assert "--overwrite" in refused("denoise", "in.png", "-o", "own.png")
    assert "--overwrite" in refused("restore", "in.png", "-o", "own.png", "--upscale", "2")
    assert Path("own.png").read_bytes() == own
    clsgd("denoise", "in.png", "-o", "own.png", "--overwrite")
    clsgd("denoise", "in.png", "-o", "own.png")
    save("own.png", 2)  # an edited result is the user's own again
    assert "--overwrite" in refused("denoise", "in.png", "-o", "own.png")
    Path("reserved.png").touch()
    clsgd("denoise", "in.png", "-o", "reserved.png")


def test_an_unrelated_or_extended_store_is_not_deleted(clsgd, refused, either_disk):
    for name, phase in (("in.zarr", 0), ("other.zarr", 1)):
        zarr.create_array(name, data=shot(phase))
    assert "--overwrite" in refused("denoise", "in.zarr", "-o", "other.zarr")
    assert np.array_equal(zarr.open("other.zarr"), shot(1))
    for _ in range(2):
        clsgd("denoise", "in.zarr", "-o", "out.zarr")
    zarr.open("out.zarr", mode="r+").attrs["note"] = "mine"
    assert "--overwrite" in refused("denoise", "in.zarr", "-o", "out.zarr")


def test_pages_noise_files_and_sketches_replace_only_their_own_kind(clsgd, refused):
    save("in.png")
    shutil.copy(FIXTURES / "v1" / "relu.safetensors", "prior.safetensors")
    Path("page.html").write_text("<p>mine</p>")
    Path("settings.json").write_text("{}")
    commands = {
        "page.html": ["denoise", "in.png", "-o", "out.png", "--report"],
        "settings.json": ["noise", "in.png", "-o"],
        "prior.safetensors": ["merge", FIXTURES / "v1" / "sketch.safetensors", "-o"],
    }
    for taken, command in commands.items():
        assert "exists, and is not" in refused(*command, taken)
        for _ in range(2):
            clsgd(*command, f"new-{taken}")


@pytest.mark.parametrize(("module", "name"), [(tiff_writing, "out.tif"), (npy, "out.npy")])
@pytest.mark.parametrize("fault", ["cut", "page"])
def test_a_result_that_does_not_read_back_gets_no_name(refused, monkeypatch, module, name, fault):
    np.save("in.npy", np.stack([shot(phase) for phase in range(5)]))
    write = module.write

    def faulty(partial, path, pictures):
        if fault == "page":
            pictures = [type(pictures[0])(pictures[0].array[:4], pictures[0].axes)]
        write(partial, path, pictures)
        if fault == "cut":
            os.truncate(partial, partial.stat().st_size - 300)

    monkeypatch.setattr(module, "write", faulty)
    assert "did not read back" in refused("denoise", "in.npy", "-o", name, "--strength", "0")
    assert os.listdir() == ["in.npy"]


@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg", "mp3", "aiff"])
def test_a_disk_that_fills_at_a_sounds_last_flush(clsgd, refused, rng, suffix):
    resource = pytest.importorskip("resource")
    soundfile.write("in.wav", 0.1 * rng.standard_normal(16_000), 16_000)
    clsgd("denoise", "in.wav", "-o", f"whole.{suffix}", "--strength", "0")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(sound_writing.UserError, match="[Dd]isk"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize(f"whole.{suffix}") - 600, limits[1]))
        try:
            with sound_writing.open_sound(Path("in.wav")) as reader:
                sound_writing.write_sound(Path(f"out.{suffix}"), reader.header, [reader.read(16_000)])
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert sorted(name for name in os.listdir() if name != ".clsgd-results") == ["in.wav", f"whole.{suffix}"]


@pytest.mark.slow
def test_sigterm_leaves_no_partial_store():
    zarr.create_array("in.zarr", data=np.stack([shot(phase) for phase in range(20)]), chunks=(1, 64, 72))
    program = """if True:
        import os, time, zarr
        from clsgd_lightning.cli.main import main
        write = zarr.Array.__setitem__
        zarr.Array.__setitem__ = lambda *given: (write(*given), os.kill(os.getpid(), 15), time.sleep(0.3))
        main(["denoise", "in.zarr", "-o", "out/clean.zarr", "--strength", "0"])
    """
    assert subprocess.run([sys.executable, "-c", program], timeout=120).returncode == 128 + signal.SIGTERM
    assert os.listdir("out") == []


@pytest.mark.parametrize("name", ["kept.csv", "elsewhere/rows.csv", "rows.csv"])
def test_a_copy_of_a_result_and_a_read_only_one_are_the_users(name, clsgd, refused):
    command = "sample", FIXTURES / "v1" / "mixture.safetensors", "-o"
    clsgd(*command, "rows.csv")
    Path("elsewhere").mkdir()
    if name == "rows.csv":
        Path(name).chmod(0o444)
    else:
        subprocess.run(["cp", "-a", "rows.csv", name], check=True)
    assert "--overwrite" in refused(*command, name)
    clsgd(*command, name, "--overwrite")
