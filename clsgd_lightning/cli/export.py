"""`clsgd export`."""

import argparse

from clsgd_lightning.cli.priors import prior_from
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import refuse_overwriting
from clsgd_lightning.formats.provenance import require_replaceable, stamp_result
from clsgd_lightning.priors.regularizer import export_regularizer


def run(arguments: argparse.Namespace) -> None:
    output, arguments.prior = arguments.output, arguments.inputs
    if output.suffix != ".pt2":
        raise UserError(f"{output} must end in .pt2, for torch.export.load.")
    refuse_overwriting([output], [arguments.prior] if arguments.prior else [])
    if not arguments.overwrite:
        require_replaceable([output])
    export_regularizer(prior_from(arguments) if arguments.prior else None, output)
    stamp_result(output)
    print(f"Wrote {output}.")
