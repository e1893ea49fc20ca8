"""Many files: while one is denoised, the next is read and the one before is written."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from clsgd_lightning.errors import UserError
from clsgd_lightning.restoration.files import FileTask
from clsgd_lightning.restoration.options import Request


def _failure(task: FileTask, step: Callable[[], object]) -> str | None:
    try:
        step()
    except (UserError, MemoryError) as error:
        cause = str(error) if isinstance(error, UserError) else "There is not enough memory for it."
        return cause if str(task.source) in cause else f"{task.source}: {cause}"
    return None


def denoise_files(pairs: list[tuple[Path, Path]], request: Request) -> Iterator[tuple[FileTask, str | None]]:
    """Each file's task once its output is written, or with the reason why it is not, in order."""

    def load(index: int) -> tuple[FileTask, str | None]:
        task = FileTask(*pairs[index], request)
        return task, _failure(task, task.load)

    def save(task: FileTask, failure: str | None) -> tuple[FileTask, str | None]:
        return task, failure or _failure(task, task.save)

    def finished(saving: Future[tuple[FileTask, str | None]] | None) -> Iterator[tuple[FileTask, str | None]]:
        if saving is not None:
            with saving.result()[0].files:
                yield saving.result()

    saving = None
    being_saved = None
    with ThreadPoolExecutor(2) as pool:
        try:
            loading = pool.submit(load, 0) if pairs else None
            for index in range(len(pairs)):
                assert loading is not None
                task, failure = loading.result()
                if index + 1 < len(pairs):
                    loading = pool.submit(load, index + 1)
                failure = failure or _failure(task, task.denoise)
                yield from finished(saving)
                being_saved = task
                saving = pool.submit(save, task, failure)
            yield from finished(saving)
        finally:
            if being_saved is not None:  # after an interrupt, its thread removes what it has written
                being_saved.cancelled = True
