"""The noise of an image: each channel's level function, each plane's power spectrum, and their file."""

import json
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from clsgd_lightning.compute.dct import frame_basis
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import write_atomically
from clsgd_lightning.noise.level_function import NoiseLevelFunction
from clsgd_lightning.noise.level_map import NoiseLevelMap
from clsgd_lightning.noise.power_spectrum import NoisePowerSpectrum

_VERSION = 2


def colour_basis(channels: int, colour: bool = True) -> np.ndarray:
    """(C, C), orthonormal: brightness first, then colour differences. Other channels stay apart."""
    basis = np.eye(channels, dtype=np.float32)
    if colour and channels in (3, 4):
        basis[:3, :3] = frame_basis(3).numpy()
    return basis


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The noise of an image, in the units that its pixels are stored in.

    Parameters
    ----------
    level_functions
        One for each channel, whose variance it stabilises.
    spectra
        One for each plane. Planes are `basis` times the stabilised channels.
    colour
        Whether the first three planes are brightness and two colour differences.
    typical
        Each channel's median brightness, for describing it.
    level_map
        A factor on all of that, where the noise varies with position.

    Examples
    --------
    >>> photons = NoiseLevelFunction(levels=(1, 100), variances=(1, 100))
    >>> NoiseModel((photons,), (NoisePowerSpectrum.white(),)).deviation(0, 49).item()
    7.0
    """

    level_functions: tuple[NoiseLevelFunction, ...]
    spectra: tuple[NoisePowerSpectrum, ...]
    colour: bool = False
    typical: tuple[float, ...] = ()
    level_map: NoiseLevelMap | None = None

    def __post_init__(self) -> None:
        if not self.typical:
            object.__setattr__(self, "typical", tuple(function.levels[0] for function in self.level_functions))
        if not 0 < len(self.level_functions) == len(self.spectra) == len(self.typical):
            raise ValueError("a noise model needs one level function and one spectrum for each channel")
        if not np.isfinite(self.typical).all():
            raise ValueError("a noise model needs a finite typical brightness")
        if self.level_map is not None and len(self.level_map.factors) not in (1, len(self.spectra)):
            raise ValueError("a noise model needs one map, or one for each channel")

    @classmethod
    def white(cls, sigma: float, channels: int = 1, colour: bool = False) -> "NoiseModel":
        level_function = NoiseLevelFunction((0.0,), (sigma**2 or 1.0,))
        spectrum = NoisePowerSpectrum.white(float(sigma > 0))
        return cls((level_function,) * channels, (spectrum,) * channels, colour)

    @property
    def basis(self) -> np.ndarray:
        return colour_basis(len(self.level_functions), self.colour)

    @property
    def is_noiseless(self) -> bool:
        return not any(spectrum.sigma for spectrum in self.spectra)

    def stabilised_sigma(self, channel: int) -> float:
        return math.sqrt(self.basis[:, channel] ** 2 @ np.square([spectrum.sigma for spectrum in self.spectra]))

    def deviation(self, channel: int, brightness: ArrayLike) -> np.ndarray:
        """The noise's standard deviation in one pixel of a channel."""
        variance = self.level_functions[channel].variance(np.asarray(brightness, float))
        return self.stabilised_sigma(channel) * np.sqrt(variance)

    @property
    def sigmas(self) -> list[float]:
        """Each channel's deviation at its typical brightness."""
        return [float(self.deviation(channel, level)) for channel, level in enumerate(self.typical)]

    def _describe(self, channels: range) -> str:
        level_functions = self.level_functions[channels.start : channels.stop]
        spectra = self.spectra[channels.start : channels.stop]
        if not any(spectrum.sigma for spectrum in spectra):
            return "no noise"
        sigma = math.sqrt(np.mean([self.sigmas[channel] ** 2 for channel in channels]))
        white = all(spectrum.is_white for spectrum in spectra)
        kind = "white noise" if white else "correlated noise"
        if all(level_function.is_constant for level_function in level_functions):
            return f"{kind} of σ = {sigma:.3g}"
        ends = [self.deviation(c, level) for c in channels for level in self.level_functions[c].levels]
        span = f"σ = {sigma:.3g} ({min(ends):.3g} to {max(ends):.3g} with brightness)"
        if white and len(level_functions) == 1 and len(level_functions[0].levels) == 2:
            dark, bright = level_functions[0].levels
            low, high = np.square(ends)
            gain = (high - low) / (bright - dark)
            offset = dark - low / gain
            return f"Poisson–Gaussian photon noise with gain {gain:.3g} and effective offset {offset:.4g}, {span}"
        return f"{kind} of {span}"

    def __str__(self) -> str:
        count = len(self.level_functions)
        if self.colour or count == 1:
            text = self._describe(range(count))
        else:
            text = "; ".join(f"channel {n + 1}: {self._describe(range(n, n + 1))}" for n in range(count))
        if self.level_map is not None:
            text += ", times {:.2g} to {:.2g} with position".format(*self.level_map.span)
        return text

    def save(self, path: str | Path) -> None:
        content = {
            "format": "noise",
            "version": _VERSION,
            "summary": str(self),
            "colour": self.colour,
            "typical": self.typical,
            "curves": [{"levels": f.levels, "variances": f.variances} for f in self.level_functions],
            "spectra": [spectrum.tables.tolist() for spectrum in self.spectra],
        }
        if self.level_map is not None:
            factors = self.level_map.factors.astype(float).round(4)
            content["map"] = {"size": self.level_map.size, "factors": factors.tolist()}
        write_atomically(path, json.dumps(content) + "\n")


def load_noise(path: str | Path) -> NoiseModel:
    """Opens a file from `clsgd noise -o` or `NoiseModel.save`.

    Parameters
    ----------
    path
        A .json file.

    Returns
    -------
    NoiseModel
        For `denoise(noise=…)`.

    Examples
    --------
    >>> NoiseModel.white(0.1).save("noise.json")
    >>> print(load_noise("noise.json"))
    white noise of σ = 0.1
    """
    try:
        content = json.loads(Path(path).read_bytes())
        newer = content["version"] > _VERSION
        if not newer:
            level_functions = tuple(NoiseLevelFunction(f["levels"], f["variances"]) for f in content["curves"])
            spectra = tuple(NoisePowerSpectrum(tables) for tables in content["spectra"])
            level_map = NoiseLevelMap(**content["map"]) if "map" in content else None
            typical = tuple(map(float, content["typical"]))
            return NoiseModel(level_functions, spectra, bool(content["colour"]), typical, level_map)
    except OSError as error:
        raise UserError(f"Cannot read the noise file {path}: {error.strerror}. Give auto, white or a file.") from error
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise UserError(f"{path} is damaged, or is not a noise file. Make one with `clsgd noise -o`.") from error
    raise UserError(f"{path} was written by a newer release. Upgrade clsgd-lightning.")
