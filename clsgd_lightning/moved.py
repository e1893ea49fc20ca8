"""Names that have moved or changed since a release. The old ones still work, and warn with the new."""

import inspect
import sys
import warnings
from collections.abc import Callable
from functools import partial, wraps
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

# A module, gone or not → the modules that now hold what it has lost.
MOVED: dict[str, list[str]] = {
    **{name: [f"compute.{name}"] for name in ("cores", "dct", "jit", "progress", "ranks", "simd", "threads")},
    "arrays": ["formats.arrays"],
    "choices": ["priors.choices"],
    "files": ["formats.atomic", "compute.cache"],
    "storage": ["formats.container"],
    **{f"cli.{name}": [f"runs.pipeline.{name}"] for name in ("outcome", "recipe", "sketch", "stages")},
    "cli.building": ["runs.settings.building"],
    "cli.console": ["runs.console"],
    "cli.job": ["runs.job", "runs.launching.jobs", "runs.directory.resuming"],
    "cli.processes": ["runs.launching.processes"],
    "cli.tracking": ["runs.directory.tracking"],
    "cli.denoise": ["formats.outputs", "compute.progress"],
    "cli.priors": ["restoration.files"],
    "cli.scoring": ["evaluation.scoring"],
    "cli.train": ["runs.pipeline.training"],
    **{f"formats.{name}": [f"formats.images.{name}"] for name in ("bitmaps", "fits", "lazy", "mrc", "nifti", "npy")},
    **{f"formats.{name}": [f"formats.images.{name}"] for name in ("ome_zarr", "png", "raw", "tiff", "tiff_writing")},
    "formats.bitmap_writing": ["formats.images.bitmap_writing", "formats.images.bitmaps"],
    "formats.image_writing": ["formats.images.writing"],
    "formats.images": ["formats.images.reading"],
    "formats.picture": ["formats.images.picture", "formats.images.axes"],
    "formats.sound_tags": ["formats.sounds.tags"],
    "formats.sounds": ["formats.sounds.reading", "formats.sounds.writing"],
    "formats.table_writing": ["formats.tables.writing"],
    "formats.tables": ["formats.tables.reading"],
    "formats.tables.reading": ["formats.tables.frames"],
    "noise.curve": ["noise.level_function"],
    "noise.curve_fit": ["noise.level_function_fit"],
    "noise.held": ["noise.invalid_pixels"],
    "noise.likeness": ["noise.slice_correlation"],
    "noise.model": [],
    "noise.pooled": ["noise.collection"],
    "noise.spectrum": ["noise.power_spectrum"],
    "noise.spectrum_fit": ["noise.power_spectrum_fit"],
    "noise.transform": ["noise.stabilisation"],
    "noise.windows": ["noise.blocks"],
    "priors.mixture": [],
    "reporting.comparison": ["reporting.runs"],
    "reporting.metrics": ["evaluation.metrics"],
    "reporting.risk": ["evaluation.sure"],
    "reporting.tuning": ["evaluation.tuning", "evaluation.baselines"],
    **{f"restoration.{name}": [f"restoration.image.{name}"] for name in ("filters", "qualities", "stacks")},
    "restoration.denoising": [
        "restoration.options",
        "restoration.noise_choice",
        "restoration.image.diagnosis",
        "restoration.audio.recordings",
        "restoration.points",
    ],
    "restoration.grids": ["restoration.image.aggregation", "compute.progress"],
    "restoration.image.convolution": ["runs.retired"],
    "restoration.images": [
        "restoration.image.planes",
        "restoration.image.qualities",
        "restoration.vectors",
        "noise.model",
    ],
    "restoration.inverse": ["restoration.inverse.images", "restoration.inverse.admm", "restoration.inverse.operators"],
    "restoration.inverse.images": ["restoration.inverse.pixels"],
    "restoration.network_kernel": ["restoration.image.patches_kernel"],
    "restoration.operators": ["restoration.inverse.operators"],
    "restoration.patches": ["restoration.image.patches"],
    "restoration.pixels": ["restoration.image.channels", "restoration.image.diagnosis"],
    "restoration.pooling": ["restoration.image.non_local", "restoration.image.block_matching"],
    "restoration.pooling_kernel": ["restoration.image.non_local_kernel"],
    "restoration.recordings": ["restoration.audio.recordings"],
    "restoration.scales": ["restoration.image.pyramid"],
    "restoration.sounds": ["restoration.audio.frames"],
    "restoration.spectral": ["restoration.audio.wiener"],
    **{f"runs.{name}": [f"runs.pipeline.{name}"] for name in ("callbacks", "cluster", "inputs", "outcome", "recipe")},
    **{f"runs.{name}": [f"runs.pipeline.{name}"] for name in ("sampling", "sketch", "stages", "trainers")},
    "runs.trials": ["runs.pipeline.trials", "runs.retired"],
    **{f"runs.{name}": [f"runs.settings.{name}"] for name in ("building", "devices")},
    "runs.privacy": ["runs.settings.privacy", "runs.retired"],
    **{f"runs.{name}": [f"runs.launching.{name}"] for name in ("file_ranks", "learning", "processes")},
    **{f"runs.{name}": [f"runs.directory.{name}"] for name in ("failures", "snapshots", "tracking")},
    "runs.configs": ["runs.settings.files"],
    "runs.directory": ["runs.directory.record"],
    "runs.job": ["runs.launching.jobs", "runs.directory.resuming"],
    "runs.launch": ["runs.launching.python", "runs.launching.jobs"],
    "runs.overrides": ["runs.settings.overrides", "runs.settings.files", "runs.retired"],
    "runs.patch_size": ["runs.pipeline.trials", "runs.retired"],
    "runs.pipeline": ["runs.pipeline.training"],
    "runs.recipe_choice": ["runs.settings.recipes", "runs.retired"],
    "runs.scoring": ["evaluation.scoring", "runs.settings.building"],
    "runs.settings": ["runs.settings.unknown_keys"],
    "signals.dct": ["compute.dct"],
    "signals.folders": ["formats.folders", "signals.dataset"],
    "signals.image_files": ["formats.images.reading", "formats.images.png", "formats.images.bitmaps"],
    "signals.image_writing": ["formats.images.writing", "formats.images.bitmaps"],
    "signals.kind": ["restoration.kind"],
    "signals.layout": ["signals.rows", "runs.retired"],
    "signals.levels": ["formats.levels"],
    "signals.noise": ["noise.estimate", "noise.sounds", "signals.dataset"],
    "signals.sound_files": ["formats.sounds.reading", "formats.sounds.writing"],
    "signals.tables": ["formats.tables.reading", "formats.tables.frames", "formats.tables.writing"],
    "sketching.kernel": [],
    "sketching.simd": ["compute.simd"],
    "sketching.streaming": ["runs.retired"],
    "training.clsgd": ["training.model"],
    "training.naive": ["training.estimators"],
    "training.unbiased": ["training.estimators"],
}

# A function, class or constant → its present name. "module:name" is for a word that had several meanings.
RENAMED = {
    "Canvas": "Aggregation",
    "Curve": "NoiseLevelFunction",
    "Findings": "Summary",
    "Judge": "validator",
    "Quiet": "HomogeneousBin",
    "Round": "Iteration",
    "Spectrum": "NoisePowerSpectrum",
    "Treatment": "Options",
    "WINDOW": "BLOCK_SIDE",
    "Windows": "Blocks",
    "are_alike": "are_correlated",
    "checked_treatment": "checked_options",
    "choose_patch_size": "after_trials",
    "doubled": "upsample",
    "fit_curve": "fit_level_function",
    "held_pixels": "invalid_pixels",
    "like_runs": "correlated_runs",
    "loudness": "texture_energy",
    "noise.windows:halved": "bin_2x2",
    "point_sums": "fourier_sum",
    "pool_in_torch": "filter_in_torch",
    "pool_region": "filter_region",
    "pooled": "non_local_filter",
    "pooled_noise": "shared_noise",
    "quiet_bins": "homogeneous_bins",
    "quiet_power": "homogeneous_power",
    "restoration.scales:halved": "downsample",
    "tuned_peers": "tuned_baselines",
    "windows_of": "blocks_of",
    "without_wild_pixels": "without_outliers",
}

# A module → a class in it → its attributes and keyword arguments, old and new.
RENAMED_MEMBERS = {
    "noise.level_function": {
        "NoiseLevelFunction": {"is_level": "is_constant", "for_few_photons": "with_anscombe_offset"}
    },
    "noise.model": {"NoiseModel": {"curves": "level_functions"}},
    "noise.power_spectrum": {"NoisePowerSpectrum": {"halved": "downsampled"}},
    "restoration.image.block_matching": {"Iteration": {"group": "group_size", "window": "search"}},
    "training.clsgd": {"CLSGD": {"settle": "select_correction_weight"}},
    "training.targets": {"Targets": {"held": "held_back_indices"}},
}

_PACKAGE = "clsgd_lightning."


def _warn(old: str, new: str, stacklevel: int = 3) -> None:
    warnings.warn(f"{old} is deprecated. Use {new}.", DeprecationWarning, stacklevel)


def _looking_elsewhere(module: ModuleType) -> Callable[[str], Any]:
    """A module's `__getattr__`, which Python asks for the names that it does not hold."""
    path = module.__name__.removeprefix(_PACKAGE)
    own_getattr = vars(module).get("__getattr__")

    def find(name: str) -> Any:
        if own_getattr and name in module.__all__:
            return own_getattr(name)
        present = RENAMED.get(f"{path}:{name}") or RENAMED.get(name, name)
        is_submodule = "__path__" in vars(module) and PathFinder.find_spec(name, module.__path__)
        if not name.startswith("__") and not is_submodule:
            for home in (path, *MOVED.get(path, [])):
                names = vars(module if home == path else import_module(_PACKAGE + home))
                if present in names:
                    _warn(f"{module.__name__}.{name}", f"{_PACKAGE}{home}.{present}")
                    return names[present]
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    return find


def _keep_members(kind: Any, renamed: dict[str, str]) -> None:
    def member(old: str, self: Any) -> Any:
        _warn(f"{kind.__name__}.{old}", f"{kind.__name__}.{renamed[old]}")
        return getattr(self, renamed[old])

    def method(old: str) -> Callable[..., Any]:
        @wraps(getattr(kind, renamed[old]))
        def call(self: Any, *arguments: Any, **keywords: Any) -> Any:
            _warn(f"{kind.__name__}.{old}", f"{kind.__name__}.{renamed[old]}")
            return getattr(self, renamed[old])(*arguments, **keywords)

        return call

    for old, new in renamed.items():
        setattr(kind, old, method(old) if callable(getattr(kind, new, None)) else property(partial(member, old)))
    if not set(renamed.values()) & set(inspect.signature(kind).parameters):
        return
    construct = kind.__init__

    @wraps(construct)
    def accept_old_keywords(self: Any, *arguments: Any, **keywords: Any) -> None:
        for old in renamed.keys() & keywords.keys():
            _warn(f"{kind.__name__}({old}=)", f"{renamed[old]}=")
        construct(self, *arguments, **{renamed.get(key, key): value for key, value in keywords.items()})

    kind.__init__ = accept_old_keywords


def _keep_grouped_samples(kind: Any) -> None:
    """`MixturePrior.sample(sigma, generator)` is now `sample_groups`, and its name went to another method."""
    sample = kind.sample

    @wraps(sample)
    def either(self: Any, *arguments: Any, **keywords: Any) -> Any:
        is_old = "sigma" in keywords or (arguments and getattr(arguments[0], "ndim", 0) == 3)
        if is_old:
            _warn("MixturePrior.sample(sigma, generator)", "MixturePrior.sample_groups")
        return (kind.sample_groups if is_old else sample)(self, *arguments, **keywords)

    kind.sample = either


class _Surviving(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = _looking_elsewhere(module)
        for name, renamed in RENAMED_MEMBERS.get(module.__name__.removeprefix(_PACKAGE), {}).items():
            _keep_members(getattr(module, name), renamed)
        if module.__name__ == f"{_PACKAGE}priors.mixture":
            _keep_grouped_samples(module.MixturePrior)


class _Gone(Loader):
    def exec_module(self, module: ModuleType) -> None:
        homes = [import_module(_PACKAGE + home) for home in MOVED[module.__name__.removeprefix(_PACKAGE)]]
        _warn(module.__name__, " and ".join(home.__name__ for home in homes))
        vars(module)["__all__"] = [name for home in homes for name in vars(home) if not name.startswith("_")]
        vars(module)["__getattr__"] = _looking_elsewhere(module)


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(_PACKAGE) or name.removeprefix(_PACKAGE) not in MOVED.keys() | RENAMED_MEMBERS.keys():
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:
            return ModuleSpec(name, _Gone())
        spec.loader = _Surviving(name, spec.origin)
        return spec


def keep_old_names() -> None:
    sys.meta_path.insert(0, _Finder())
