"""One run from top to bottom, in each rank that takes part in it."""

from clsgd_lightning.compute import ranks
from clsgd_lightning.errors import UserError
from clsgd_lightning.runs.data import open_data
from clsgd_lightning.runs.directory import run_directory
from clsgd_lightning.runs.fitting import rehearse, run_stages
from clsgd_lightning.runs.results import report, validator_of
from clsgd_lightning.runs.run import Run
from clsgd_lightning.runs.settings import resolve
from clsgd_lightning.runs.sketch import saved_sketch
from clsgd_lightning.runs.tracking import check_logger, tracking


def execute(run: Run) -> None:
    """Sketches the data, trains each stage of the recipe, and writes the prior and its report."""
    if run.config.output is not None:
        raise UserError("output= is for `clsgd sketch`. Choose a run's directory with hydra.run.dir=.")
    run.data = open_data(run)
    run.config = resolve(run)

    # A bad setting or an unreadable example fails here, before the directory is touched.
    check_logger(run.config.logger)
    run.validator = validator_of(run)
    rehearse(run)

    with run_directory(run):
        # Before the tracking starts, whose clock would tell how much data a private sketch has read.
        sketch = saved_sketch(run)
        if run.data.is_sealed:
            run.data.unseal(sketch)
            run.validator = validator_of(run)

        with tracking(run) as tracker:
            stages = run_stages(run, sketch, tracker.loggers)  # the functions in stages.py
            if ranks.leave_to_first_rank():
                report(run, sketch, stages, tracker)
