"""Ranks that torchrun or srun started, seen through Lightning's cluster environments."""

import os

from lightning_fabric.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from clsgd_lightning.compute import ranks


class _Srun(SLURMEnvironment):
    """Lightning's own refuses `srun --ntasks=N`, and gives all steps of a job one port and the job's first node."""

    @staticmethod
    def _validate_srun_variables() -> None:
        pass

    @property
    def main_address(self) -> str:
        if os.environ.get("SLURM_STEP_NUM_NODES") == "1":
            return os.environ.get("MASTER_ADDR", "127.0.0.1")
        nodes = os.environ.get("SLURM_STEP_NODELIST")
        return os.environ.get("MASTER_ADDR") or (
            self.resolve_root_node_address(nodes) if nodes else super().main_address
        )

    @property
    def main_port(self) -> int:
        job, step = (int(os.environ.get(name, "0")) for name in ("SLURM_JOB_ID", "SLURM_STEP_ID"))
        return int(os.environ.get("MASTER_PORT", 15_000 + (job + 101 * step) % 15_000))


def launched_ranks() -> ClusterEnvironment | None:
    """None unless this process is one of several that were started together."""
    if ranks.launcher() == "torchrun":
        return TorchElasticEnvironment()
    return _Srun(auto_requeue=False) if ranks.launcher() and SLURMEnvironment.detect() else None


class JoinedRanks(LightningEnvironment):
    """The process group that sketching has already used. Each rank counts as a node with one device."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def world_size(self) -> int:
        return ranks.world_size()

    def global_rank(self) -> int:
        return ranks.rank()

    node_rank = global_rank

    def local_rank(self) -> int:
        return 0

    def teardown(self) -> None:
        pass
