"""Running the simulator for a loop, with a new point for each worker as soon as it is free."""

from surrogate_rare.active_learning.dispatcher import Dispatcher
from surrogate_rare.active_learning.loop import Loop


def drive(loop: Loop) -> None:
    evaluator, batch_size = loop.job.evaluator, loop.job.settings.batch_size
    dispatcher = Dispatcher(loop)
    dispatcher.forget_pending()  # whatever an earlier process had under way is gone
    while not loop.finished or evaluator.n_pending:
        free = _slots(loop) - evaluator.n_pending
        if not loop.finished and free > 0:
            if not batch_size and evaluator.n_workers == 1:
                free = max(free, loop.parts.refinement.stride(loop.step))
            asked = dispatcher.ask(free, whole_batch=True)
            for level in dict.fromkeys(asked.levels.tolist()):
                points = asked.x[asked.levels == level]
                for block in [points] if batch_size else points[:, None]:
                    evaluator.submit(block, level)
        evaluator.collect()
        # With no workers to keep busy, a batch is a batch: finish it before learning. Nor is there
        # any point in learning while coarse runs are queueing for a worker.
        while evaluator.n_pending > (evaluator.n_workers > 1) * (batch_size or evaluator.n_workers):
            evaluator.collect()


def _slots(loop: Loop) -> int:
    """Once the interval is narrow enough, the runs under way can confirm it: add no more."""
    step, n_workers = loop.step, loop.job.evaluator.n_workers
    confirming = n_workers > 1 and step.is_narrow and max(step.widths[-5:]) > step.rtol
    slots = loop.job.settings.batch_size or n_workers
    return min(slots, 2) if confirming else slots
