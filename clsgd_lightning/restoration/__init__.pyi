from .denoising import denoise as denoise
from .inverse.images import restore as restore
from .noise_choice import NoiseRangeWarning as NoiseRangeWarning
