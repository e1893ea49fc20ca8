"""`clsgd denoise --learn`: a prior from the noisy inputs themselves, if it beats the packaged one on them."""

import json
import os
import time
from pathlib import Path

from clsgd_lightning.compute.console import log
from clsgd_lightning.errors import TrainingError, UserError
from clsgd_lightning.noise.collection import evenly
from clsgd_lightning.priors.file import default_prior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.files import signal_for
from clsgd_lightning.restoration.image.stacks import runs_of
from clsgd_lightning.runs.launch import train
from clsgd_lightning.signals.planes import pictures_in

_SLICES_OF_A_VOLUME = 8


def _is_mostly_volume(file: Path, axes: str | None) -> bool:
    with pictures_in(file, axes) as pictures:
        runs = [len(run) for run in runs_of(next(pictures[0].sequences()))]
    return 2 * sum(length for length in runs if length >= _SLICES_OF_A_VOLUME) > sum(runs)


def learned_prior(
    files: list[Path],
    axes: str | None = None,
    rate: float | None = None,
    device: str = "cpu",
    columns: list[str] | None = None,
) -> Prior:
    """Returns a prior of traces or images, or of cubes if the files are volumes or time series."""
    signals = {signal_for(file, default_prior(), axes) for file in files}
    if signals not in ({"images"}, {"traces"}):
        raise UserError(
            "--learn makes a prior from images, or from traces. Sounds need none, and points need `clsgd train`."
        )
    directory = Path("outputs", time.strftime("%Y-%m-%d"), f"learn-{time.strftime('%H-%M-%S')}-{os.getpid()}")
    accelerator, _, index = device.partition(":")
    settings = ["logger=csv", f"dataset.axes={axes or 'null'}", f"trainer.accelerator={accelerator}"]
    if index:
        settings.append(f"trainer.devices=[{index}]")
    if signals == {"traces"}:
        settings += ["dataset=traces", "dataset.noise_sigma=auto", f"dataset.rate={rate or 'null'}"]
        settings.append(f"dataset.columns={json.dumps(columns, ensure_ascii=False)}")
    else:
        are_volumes = all(_is_mostly_volume(file, axes) for file in evenly(files, 8))
        settings.append("experiment=noisy_volumes" if are_volumes else "experiment=noisy")
    usual = "the packaged prior" if signals == {"images"} else "the denoiser that needs no prior"
    try:
        run = train(*settings, data=files, directory=directory)
    except TrainingError as error:
        log.warning("Warning: learning failed, so %s is used. %s", usual, error)
        return default_prior()
    own = (run.metrics["blend"] or run.metrics)["validation_snr_gain_db"]
    packaged = run.metrics["packaged_validation_snr_gain_db"]
    log.info("Estimated gain on these files: %.2f dB with the learned prior, %.2f dB with %s.", own, packaged, usual)
    if own <= packaged:
        log.info("So %s is used. The learned prior is %s.", usual, directory / "prior.safetensors")
        return default_prior()
    log.info("The learned prior is used. For more such files: --prior %s", directory / "prior.safetensors")
    return run.prior
