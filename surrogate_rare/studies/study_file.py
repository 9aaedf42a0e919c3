"""A study file, as the problem and settings that the Python interface takes."""

import math
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from surrogate_rare import api
from surrogate_rare.active_learning.method import ActiveLearning
from surrogate_rare.epistemic import bounds
from surrogate_rare.epistemic.box import Box
from surrogate_rare.errors import InputError, SimulatorError, require_extra
from surrogate_rare.files.text import missing_file
from surrogate_rare.job import Job, Settings
from surrogate_rare.methods import build_method, refuse_if_blind_to_coarse, resolve_method
from surrogate_rare.problem import Problem
from surrogate_rare.progress import Progress
from surrogate_rare.result import Result, Status
from surrogate_rare.simulators.command import Command
from surrogate_rare.simulators.evaluator import Evaluator, NotInJournalError
from surrogate_rare.simulators.identity import digest
from surrogate_rare.simulators.journal import Journal, JournalFile
from surrogate_rare.simulators.levels import NO_GRADIENTS, ONE_NUMBER
from surrogate_rare.simulators.models import fingerprint, with_gradient
from surrogate_rare.simulators.outputs import checked_length
from surrogate_rare.simulators.runs import Runs
from surrogate_rare.simulators.stand_in import varied
from surrogate_rare.studies.columns import expected_outputs
from surrogate_rare.studies.copulas import build_copulas
from surrogate_rare.studies.functions import load_callable, load_function
from surrogate_rare.studies.laws import build_input
from surrogate_rare.studies.provenance import noting_the_solver
from surrogate_rare.studies.schema import ModelSection, journal_path, read_schema

SECONDS_TO_CONNECT = 30

_ANSWER = ("probability", "value", "interval", "status", "warnings", "n_calls", "n_crashes")
_OBJECTIONS = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, OSError)


class StudyFile:
    """Reading it checks all that can be checked without a run. The options are `Journal`'s."""

    def __init__(
        self,
        path: str | PathLike[str],
        *,
        accept_changes: bool = False,
        retry_crashes: bool = False,
        recheck: bool = False,
    ) -> None:
        self.path = Path(path)
        self.schema = read_schema(self.path)
        self._folder = self.path.parent.resolve()
        self.journal = Journal(
            journal_path(self.path, self.schema),
            accept_changes=accept_changes,
            retry_crashes=retry_crashes,
            recheck=recheck,
        )
        self.notes: list[str] = []  # on the lines of data files that were left out
        self.problem = self._build_problem()
        self.outputs = expected_outputs(self.problem, self._listed_outputs())
        if self.problem.coarse and self.outputs:
            raise InputError(f"{self.path} has [outputs], and {ONE_NUMBER}")
        if self.problem.coarse and any(
            e.gradient for e in (self.schema.model, *self.schema.coarse)
        ):
            raise InputError(f"{self.path}: {NO_GRADIENTS}")
        run = self.schema.run
        with self._blame("[run] "):
            options = run.options | ({"as_published": True} if run.as_published else {})
            built = build_method(run.method, **options)
            self._method: Any = built if options else run.method
            self._solver = resolve_method(self._method)[0]
            refuse_if_blind_to_coarse(self._solver, run.method, self.problem)
            self.budget = run.budget or self._solver.default_budget
            self._options: dict[str, Any] = {
                "budget": self.budget,
                "rtol": run.rtol,
                "seed": run.seed,
                "device": run.device,
            }
            self._options |= run.model_dump(include={"target", "target_beta"}, exclude_none=True)
            probability = self.schema.failure.probability
            self._settings = Settings.checked(**self._options, probability=probability)
            self._extras = run.model_dump(include={"verify", "thresholds"}, exclude_none=True)
            verifying = api.with_verify(self._solver, run.method, run.verify)
            if run.thresholds is not None:
                api.checked_thresholds(self.problem, run.thresholds, verifying, self._settings)
        self._intervals: dict[str, Any] = {}
        for name, entry in self.schema.intervals.items():  # TOML reads load.mean as a table
            nested = isinstance(entry, dict)
            self._intervals |= {f"{name}.{k}": entry[k] for k in entry} if nested else {name: entry}
        self.run_problem = self.problem  # in which a constant with an interval is free to vary
        if self._intervals:
            with self._blame("[intervals] "):
                if self.schema.failure.side or not isinstance(self._solver, ActiveLearning):
                    raise InputError("need a threshold, and a surrogate method such as 'auto'.")
                if self._extras or self._settings.target:
                    raise InputError("do not go with a target, thresholds or verify.")
                if self.problem.coarse:
                    raise InputError("do not go with [[coarse]].")
                self.run_problem = Box(self.problem, self._intervals).joint

    def run(self, progress: Progress = None) -> Result:
        """Start the study, or resume it from its journal."""
        if self.problem.model is None:
            raise InputError(
                f"{self.path} has no command or function under [model]. Give one, or make the "
                "runs by hand with `surrogate-rare ask` and `tell`."
            )
        with self._cluster() as client, self._noting_the_solver():
            workers = self.schema.run.workers if client is None else None
            result = self._solve(self.journal, executor=client, workers=workers, progress=progress)
        if not isinstance(self._solver, ActiveLearning):
            # Elsewhere a replay may depart, and the study would then look unfinished.
            answer = {name: getattr(result, name) for name in _ANSWER}
            with (
                suppress(InputError, SimulatorError),
                Evaluator(self.run_problem, budget=None, journal=self.journal.path) as evaluator,
            ):
                evaluator.save_state(self._answer_key, {"version": 1, **answer})
        return result

    @property
    def _answer_key(self) -> str:
        later = {"target", "target_beta", "thresholds", "verify"} - self.schema.run.model_fields_set
        left_out: Any = {"run": {"workers", "scheduler", "as_published", *later}, "model": True}
        question = self.schema.model_dump(exclude=left_out)
        question |= {"copula": self.schema.copula} if self.schema.copula else {}
        return f"answer {digest(repr(question))}"

    def result_so_far(self) -> Result:
        """What the journal says now. It runs nothing, writes nothing and takes no lock."""
        journal = replace(self.journal, read_only=True, retry_crashes=False, recheck=False)
        if not os.path.exists(journal):
            raise InputError(f"{self.path} has no runs yet: there is no {journal.path}.")
        if self.problem.model is not None:
            with suppress(NotInJournalError):
                return self._solve(journal, progress=False)
        if isinstance(self._solver, ActiveLearning) and not self._intervals:
            with self.by_hand(journal) as study:
                result = replace(study.result(), method=self.schema.run.method)
            return replace(result, status=Status.IN_PROGRESS) if self._extras else result
        with Evaluator(self.run_problem, budget=None, journal=journal) as evaluator:
            evaluator.adopt_journal()
            job = Job(evaluator, self._settings, self.schema.run.method)
            if (saved := evaluator.load_state(self._answer_key)) and saved["version"] == 1:
                answer = {name: saved[name] for name in _ANSWER}
                answer["status"] = Status(saved["status"])
                answer["interval"] = saved["interval"] and tuple(saved["interval"])
                answer["warnings"] = tuple(saved["warnings"])
                return replace(job.result(probability=0, interval=None, status=None), **answer)
            return job.result(
                probability=math.nan,
                interval=None,
                status=Status.IN_PROGRESS,
                warnings=("This method has no estimate until it has finished.",),
            )

    def by_hand(self, journal: Journal | None = None) -> api.Study:
        with self._blame("[run] "):
            if not isinstance(self._solver, ActiveLearning):
                raise InputError(f"method {self.schema.run.method!r} cannot be driven by hand.")
        if self._intervals:
            raise InputError(f"{self.path} has [intervals], and bounds cannot be driven by hand.")
        for key in () if journal and journal.read_only else self._extras:
            raise InputError(f"{self.path}: [run] {key} cannot be driven by hand. Leave it out.")
        return api.Study(
            self.problem,
            self._method,
            probability=self.schema.failure.probability,
            journal=journal or self.journal,
            **self._options,
        )

    @contextmanager
    def trial(self, notes: Path | None = None) -> Iterator[Evaluator]:
        """For one run, made as the study's would be. A command says in `notes` what it read."""
        model = self.problem.model
        noting = model.noting(notes) if notes and isinstance(model, Command) else model
        if not os.path.isdir(folder := Path(self.journal).parent):
            raise missing_file(folder, "folder for the journal:")
        workers = min(self.schema.run.workers or 1, 2)
        with self._cluster() as client:
            where: dict[str, Any] = {"budget": None, "executor": client, "workers": workers}
            if os.path.exists(self.journal):
                journal = replace(self.journal, read_only=True)
                Evaluator(self.problem, journal=journal, **where).close()
            with Evaluator(varied(self.problem, model=noting), **where) as evaluator:
                yield evaluator

    def keep_trial(self, runs: Runs) -> bool:
        """As the study's first run, if it has none yet. A sampling method could not use it."""
        if self._intervals or not isinstance(self._solver, ActiveLearning):
            return False
        journal = replace(self.journal, recheck=False, retry_crashes=False)
        if os.path.exists(journal):
            with closing(JournalFile(replace(journal, read_only=True))) as file:
                if file.writer() or (len(file.runs()) and not file.lone_trial()):
                    return False
        names = self.problem.space.names
        with self._noting_the_solver(), closing(JournalFile(journal)) as file:
            file.drop_trial()
            file.bind(names, fingerprint(self.problem.model, names))
            file.append(runs)
            file.note("trial", file.last_call())
        return True

    def _noting_the_solver(self) -> AbstractContextManager[None]:
        version = self.schema.model.version
        return noting_the_solver(self.journal.path, self.problem.model, version, self._folder)

    def _solve(self, journal: Journal, **options: Any) -> Result:
        options |= (
            self._options
            | self._extras
            | {"journal": journal, "batch_size": self.schema.run.batch_size}
        )
        result: Result
        if self._intervals:
            result = bounds(self.problem, self._intervals, self._method, **options)
        elif (probability := self.schema.failure.probability) is None:
            result = api.estimate(self.problem, self._method, **options)
        else:
            result = api.quantile(self.problem, probability, self._method, **options)
        return replace(result, method=self.schema.run.method)

    def _build_problem(self) -> Problem:
        inputs = {}
        for name, entry in self.schema.inputs.items():
            with self._blame(f"[inputs] {name}: "):
                unit = self.schema.units.get(name)
                inputs[name] = build_input(entry, self._folder, unit, self.notes)
        with self._blame("[model] "):
            model = self._build_model(self.schema.model, list(inputs), self.schema.outputs)
        coarse = []
        for level, section in enumerate(self.schema.coarse, 1):
            with self._blame(f"[[coarse]] {level}: "):
                coarse.append((self._build_model(section, list(inputs), {}), section.cost))
                if model is not None and coarse[-1][0] is None:
                    raise InputError("give a command or a function, as under [model].")
        failure = self.schema.failure
        question: dict[str, Any] = {"fails_above": failure.above, "fails_below": failure.below}
        if failure.side:
            question = {f"fails_{failure.side}": {failure.output: 0.0} if failure.output else 0.0}
        if failure.system is not None:
            question["system"] = failure.system
        if failure.response:
            with self._blame("[failure] "):
                question["response"] = load_callable(failure.response, self._folder, "response")
        with self._blame("[[copula]] "):
            question["copula"] = build_copulas(self.schema.copula)
        pairs = self.schema.correlation.items()
        with self._blame(""):
            return Problem(
                model,
                inputs,
                correlation={(a, b): value for a, row in pairs for b, value in row.items()} or None,
                **question,
                coarse=coarse,
                crash_means=failure.crash_means,  # type: ignore[arg-type]
                noise=failure.noise,  # type: ignore[arg-type]
            )

    def _build_model(self, section: ModelSection, names: list[str], outputs: dict[str, Any]) -> Any:
        if section.function is not None:
            model = load_function(section.function, self._folder, names)
            return with_gradient(model) if section.gradient else model
        if section.command is None:
            return None
        others = ("function", "gradient", "version", "cost")
        arguments = {key: value for key, value in section if key not in others}
        arguments["runs_dir"] = section.runs_dir or f"{self.path.stem}.runs"
        return Command(**arguments, outputs=outputs or None, study_dir=self._folder)

    def _listed_outputs(self) -> dict[str, int]:
        """With no command to read them, [outputs] only lists the names and lengths."""
        if self.schema.model.command is not None:
            return {}
        lengths = {}
        for name, entry in self.schema.outputs.items():
            with self._blame("[outputs] "):
                if not name.strip() or not isinstance(entry, dict) or entry.keys() - {"length"}:
                    hint = " For gradients, set gradient = true under [model]."
                    raise InputError(
                        f"{name}: there is no command under [model] to read it from. Write "
                        f"{name} = {{}}, or {{ length = 40 }} for an array."
                        + hint
                        * ("gradient" in f"{name} {entry}")
                    )
                lengths[name] = checked_length(name, entry.get("length", 1))
        return lengths

    @contextmanager
    def _cluster(self) -> Iterator[Any]:
        if (address := self.schema.run.scheduler) is None:
            yield None
            return
        distributed = require_extra("distributed", "cluster")
        try:
            client = distributed.Client(address, timeout=SECONDS_TO_CONNECT, set_as_default=False)
        except OSError as error:
            raise SimulatorError(f"No Dask scheduler answers at {address} ({error}).") from None
        except ValueError as error:
            raise InputError(f"{self.path}: [run] scheduler is not an address: {error}.") from None
        with closing(client):
            yield client

    @contextmanager
    def _blame(self, place: str) -> Iterator[None]:
        """A file can put any value anywhere, so whatever a constructor objects to is bad input."""
        try:
            yield
        except _OBJECTIONS as error:
            raise InputError(f"{self.path}: {place}{error}") from None
