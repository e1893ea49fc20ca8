# The paper's random Fourier moments.
_target_: clsgd_lightning.sketching.Fourier
