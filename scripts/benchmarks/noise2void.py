"""CAREamics' Noise2Void for a given time: FRAMES.npy SECONDS RESULT.npy PERCENT_MASKED. learning.py runs it."""

import sys
import tempfile

import numpy as np
from careamics import CAREamist
from careamics.config.factories.n2v_factory import create_advanced_n2v_config

frames, seconds = np.load(sys.argv[1]).astype(np.float32), int(sys.argv[2])
config = create_advanced_n2v_config(
    "n2v",
    "array",
    "SYX",
    (64, 64),
    8,
    num_epochs=10_000,
    num_steps=50,
    masked_pixel_percentage=float(sys.argv[4]),
    num_workers=0,
    trainer_params={"max_time": {"seconds": seconds}},
    seed=1,
)
with tempfile.TemporaryDirectory() as folder:
    careamist = CAREamist(config, work_dir=folder, enable_progress_bar=False)
    careamist.train(train_data=frames)
    np.save(sys.argv[3], np.reshape(careamist.predict(frames, checkpoint="last")[0], frames.shape))
