"""Which stage's prior a run keeps, and what the user should know about it."""

from typing import NamedTuple

from clsgd_lightning.evaluation.scoring import Results
from clsgd_lightning.reporting.figures import label
from clsgd_lightning.runs.fitting import Stages, listed_stages
from clsgd_lightning.runs.run import Run
from clsgd_lightning.training.model import POOR_SKETCH_ERROR, STEPS_TO_JUDGE

_CLEARLY_TOLD = 0.05  # in the classifier's AUC; between priors that are closer, denoising decides
_LOSS_WORTH_BETTER_ROWS_DB = 0.3  # and the autoregressive prior also fills in gaps
_NEGLIGIBLE_LOSS_DB = 0.05  # a later stage is the faster prior, so it wins a tie


class Verdict(NamedTuple):
    """docs/recipes.md explains each `status`. `kept` names the stage whose prior is the result."""

    status: str
    kept: str | None
    message: str | None = None


def _kept_stage(last: str, results: Results) -> str:
    """Returns the last finished stage, unless another is clearly better on validation data."""
    gains, aucs = results.validation_gains, results.classifier_aucs
    if aucs and max(aucs.values()) - min(aucs.values()) > _CLEARLY_TOLD:
        return min(aucs, key=aucs.__getitem__)
    allowed = _LOSS_WORTH_BETTER_ROWS_DB if aucs else _NEGLIGIBLE_LOSS_DB
    return max(gains, key=gains.__getitem__) if gains and gains[last] < max(gains.values()) - allowed else last


def _flaw(name: str, stages: Stages, results: Results) -> str | None:
    """Describes how a stage that ran to its end has failed all the same."""
    if (gain := results.validation_gains.get(name, 1)) <= 0:
        return f"{label(name)} does not denoise: it gains {gain:.2f} dB on validation data."
    if (error := stages.last_figures(name).get("sketch_error", 0)) > POOR_SKETCH_ERROR:
        return f"{label(name)} misses {error:.0%} of the held-back sketch."
    return None


def verdict(run: Run, stages: Stages, results: Results) -> Verdict:
    names, failure, gains = list(stages.priors), stages.failure, results.validation_gains
    if not names or (failure and not run.config.fallback):
        return Verdict("collapsed", None, failure or "No stage has made a prior.")
    last = names[-1]
    kept = _kept_stage(last, results) if run.config.fallback else last
    if gains.get(kept, 1) <= 0:
        message = failure or f"{_flaw(kept, stages, results)} Train for longer, or lower the learning rate."
        # A prior of a table is for drawing too, and its rows are judged on their own.
        has_had_its_time = stages.last_figures(kept)["step"] >= STEPS_TO_JUDGE and not stages.priors[kept].fills_gaps
        if failure or has_had_its_time:
            return Verdict("collapsed", None, message)
        return Verdict("underfitted", kept, message)

    instead = f"The prior is that of an earlier stage: {label(kept)}."
    flaws = [failure, *(_flaw(name, stages, results) for name in names[names.index(kept) + 1 :])]
    if late := [name for name, record in stages.records.items() if record.get("out_of_time") and not failure]:
        ends = ", and ".join(f"{label(name)} at step {stages.last_figures(name)['step']:,}" for name in late)
        return Verdict("underfitted", kept, f"trainer.max_time ended {ends}. Allow more time, or ask for fewer steps.")
    if any(flaws):
        return Verdict("recovered", kept, f"{next(filter(None, flaws))} {instead}")
    if flaw := _flaw(kept, stages, results):
        return Verdict("underfitted", kept, f"{flaw} Train for longer, or on larger batches.")
    if kept != last and gains.get(kept, 0) <= gains.get(last, 0):
        return Verdict("earlier_stage", kept, f"The rows of {label(last)} are easier to tell from real ones. {instead}")
    if kept != last:
        loss = gains[kept] - gains[last]
        return Verdict("earlier_stage", kept, f"{label(last)} lost {loss:.2f} dB on validation data. {instead}")
    if (planned := list(listed_stages(run))[-1]) != last:
        return Verdict("earlier_stage", kept, f"{label(planned)} has no steps, or cannot fit this sketch. {instead}")
    if stages.priors[kept].estimator.share == 0:
        message = "The network adds nothing on validation data, so this prior denoises as no --prior does."
        return Verdict("underfitted", kept, message)
    return Verdict("ok", kept)
