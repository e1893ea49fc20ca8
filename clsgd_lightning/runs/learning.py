"""`clsgd denoise --learn`: a prior from the noisy inputs themselves, if it beats the packaged one on them."""

from pathlib import Path

from clsgd_lightning.errors import TrainingError
from clsgd_lightning.priors.file import default_prior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.runs.console import log
from clsgd_lightning.runs.launch import train


def learned_prior(files: list[Path], directory: Path) -> Prior:
    try:
        run = train("experiment=noisy", "logger=csv", data=files, directory=directory)
    except TrainingError as error:
        log.warning("Warning: learning failed, so the packaged prior is used. %s", error)
        return default_prior()
    own, packaged = run.metrics["validation_snr_gain_db"], run.metrics["packaged_validation_snr_gain_db"]
    log.info(
        "Estimated gain on these files: %.2f dB with the learned prior, %.2f dB with the packaged one.", own, packaged
    )
    if own <= packaged:
        log.info("The packaged prior is used. The learned one is %s.", directory / "prior.safetensors")
        return default_prior()
    log.info("The learned prior is used. For more such files: --prior %s", directory / "prior.safetensors")
    return run.prior
