from .metrics import psnr as psnr
from .metrics import snr_gain as snr_gain
from .sure import estimated_gain as estimated_gain
