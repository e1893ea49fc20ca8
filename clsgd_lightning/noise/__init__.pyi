from .collection import estimate_noise as estimate_noise
from .level_function import NoiseLevelFunction as NoiseLevelFunction
from .level_map import NoiseLevelMap as NoiseLevelMap
from .model import NoiseModel as NoiseModel
from .model import load_noise as load_noise
from .power_spectrum import NoisePowerSpectrum as NoisePowerSpectrum
