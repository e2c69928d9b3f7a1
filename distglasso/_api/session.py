"""One call of `fit` or `fit_path`, from the open source to the model and its warnings."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import xarray as xr

from distglasso._api import arguments
from distglasso._api.alignment import penalty_matrix
from distglasso._api.assembly import assemble
from distglasso._choice.gamma import advice, robustness_note, with_auto_gamma
from distglasso._choice.tasks import Outcome, PathTask, SingleTask
from distglasso._engine.checkpoint import Checkpoint, digest
from distglasso._engine.cleaning import listing
from distglasso._engine.fitter import Controls, Fitter
from distglasso._engine.runner import runner_for
from distglasso._engine.table import Table, prepare
from distglasso._engine.threads import one_blas_thread
from distglasso._errors import CollapseError, ConvergenceWarning, DataWarning, InputError, warn
from distglasso._mm.state import Status
from distglasso._sources.source import Source
from distglasso._statistics.methods import Gamma, Method

# Spreads this far apart put one α a thousandfold apart in what it means for two pairs.
_MIXED_SCALES = 30


@dataclass
class Options:
    """The keywords that `fit` and `fit_path` share, but for those about reading."""

    method: str
    gamma: Any
    nu: float | None
    beta: float | None
    standardize: str | None
    missing: str
    penalty_weights: Any
    assume_centered: bool
    tol: float
    max_iter: int
    client: Any
    checkpoint: str | os.PathLike[str] | None
    progress: bool | Callable[[str], None] | None

    def __post_init__(self) -> None:
        self.methods = arguments.methods(self.method, self.gamma, self.nu, self.beta)
        arguments.choice("standardize", self.standardize, [None, "sd", "mad"])
        arguments.choice("missing", self.missing, ["drop-samples", "drop-features", "raise"])
        self.assume_centered = arguments.flag("assume_centered", self.assume_centered)
        self.tol = arguments.number("tol", self.tol, positive=True, below=1)
        self.max_iter = arguments.count("max_iter", self.max_iter, 1)
        if not (self.checkpoint is None or isinstance(self.checkpoint, str | os.PathLike)):
            raise InputError(f"checkpoint must be a folder's path, not {self.checkpoint!r}.")
        self.runner = runner_for(self.client)


def run(source: Source, task: SingleTask | PathTask, options: Options) -> xr.Dataset:
    with _progress(options.progress) as progress, one_blas_thread():
        return _Session(source, task, options, progress).model()


@contextmanager
def _progress(choice: bool | Callable[[str], None] | None) -> Iterator[Callable[[str], None]]:
    if callable(choice):
        yield choice
    elif choice:
        from distglasso._progress import display

        with display() as show:
            yield show
    else:
        yield lambda _: None


class _Session:
    def __init__(
        self,
        source: Source,
        task: SingleTask | PathTask,
        options: Options,
        progress: Callable[[str], None],
    ):
        self.source, self.task, self.options = source, task, options
        self.notes: list[str] = []
        checkpoint = None
        if options.checkpoint is not None:
            checkpoint = Checkpoint(options.checkpoint, self._settings())
        self.controls = Controls(options.tol, options.max_iter, progress, checkpoint)
        self.table = table = prepare(
            source,
            options.runner,
            # The least robust method decides what the data must be like.
            min((method or Gamma(1.0) for method in options.methods), key=lambda one: one.bounded),
            standardize=options.standardize,
            missing=options.missing,
            centred=options.assume_centered,
            checksum=checkpoint is not None,
            progress=progress,
        )
        labels, self.weights = source.features["feature"].values, None
        if options.penalty_weights is not None:
            self.weights = penalty_matrix(options.penalty_weights, labels, table.scaling.positions)
        if isinstance(task, SingleTask) and (task.edges or 0) > table.size * (table.size - 1) // 2:
            raise InputError(
                f"edges={task.edges} is more than the {table.size * (table.size - 1) // 2:,} pairs "
                f"that {table.size:,} features have."
            )
        if checkpoint is not None:
            checkpoint.bind(
                {
                    "the number of samples": source.n_samples,
                    "the number of features": source.n_features,
                    "the checksum of the feature names": digest(repr(labels.tolist())),
                    "the checksum of the values": f"{table.checksum:016x}",
                    "the number of rows in the pilot sample": len(table.sample),
                    "the checksum of penalty_weights": None
                    if self.weights is None
                    else digest(self.weights),
                }
            )
        for note in table.notes:
            self._note(note)
        self._check_scales(table)

    def model(self) -> xr.Dataset:
        task, options = self.task, self.options
        several = arguments.is_list(options.gamma)
        if several and isinstance(task, PathTask) and isinstance(task.alphas, int):
            # One grid for every γ, from the largest α_max, so that each path begins empty.
            grids = [self._attempt(method, task.grid)[1] for method in options.methods]
            task = replace(task, alphas=max(grids))
        runs = [self._attempt(method, task) for method in options.methods]
        for fitter, outcome in runs:
            self._judge(fitter, outcome, task)

        attrs: dict[str, Any] = {
            "method": options.method,
            "standardize": options.standardize or "none",
            "gamma_choice": "none"
            if options.method != "gamma"
            else "given"
            if options.methods[0]
            else "auto",
            "alpha_choice": self.task.choice,
            "adaptive": int(task.adaptive),
            "refit": int(task.refit),
            "tol": options.tol,
            "notes": "\n".join(self.notes),
        }
        if isinstance(task, SingleTask) and task.edges is not None:
            attrs["edges_requested"] = task.edges
        dims = ("gamma",) * several + ("alpha",) * isinstance(task, PathTask)
        estimates = [(fitter, outcome.estimates) for fitter, outcome in runs]
        return assemble(self.source, estimates, dims, runs[0][1].selection, attrs)

    def _attempt(self, method: Method | None, work: Callable[..., Any]) -> tuple[Fitter, Any]:
        work = partial(work, weights=self.weights)
        if method is None:
            return with_auto_gamma(self.table, self.controls, work)
        fitter = Fitter(self.table, method, self.controls)
        try:
            return fitter, work(fitter)
        except CollapseError as error:
            way_out = advice(self.table, method, self.controls, work)
            raise CollapseError(f"The fit{_tuning(method)} collapsed: {error}. {way_out}") from None

    def _judge(self, fitter: Fitter, outcome: Outcome, task: SingleTask | PathTask) -> None:
        """Say all that makes a result less than it seems."""
        table, method, tuning = self.table, fitter.method, _tuning(fitter.method)
        if fitter.least_share and (note := robustness_note(table, method.power)):
            self._note(note)
        for note in outcome.selection.notes if outcome.selection else ():
            self._note(note, ConvergenceWarning)
        way_out = ""
        for alpha, fit, _ in outcome.estimates:
            which = f"The fit at alpha={alpha:.4g}{tuning}"
            if fit.status is Status.STOPPED:
                cure = "It can get no closer: raise tol" if fit.stalled else "Raise max_iter"
                self._note(
                    f"{which} did not converge in {fit.n_iter} iterations: its residual is "
                    f"{fit.report.kkt:.2e}, and tol is {self.controls.tol:g}. {cure}.",
                    ConvergenceWarning,
                )
            elif fit.status is Status.FAILED:
                self._note(f"{which} failed and is NaN: {fit.message}.", ConvergenceWarning)
            elif fit.status is Status.COLLAPSED:
                work = partial(task, weights=self.weights)
                way_out = way_out or advice(table, method, self.controls, work)
                self._note(
                    f"{which} collapsed and is NaN: {fit.message}. {way_out}", ConvergenceWarning
                )
        usable = [one.fit.report.effective_samples for one in outcome.estimates if one.fit.usable]
        if min(usable) < table.count / 4:
            self._note(
                f"The fit{tuning} rests on an effective {min(usable):.4g} of {table.count:,} "
                "samples. The default method with gamma='auto' keeps at least half."
            )
        got = outcome.estimates[0].fit.n_edges
        if isinstance(task, SingleTask) and task.edges not in (None, got):
            self._note(
                f"No alpha gives exactly {task.edges} edges; the nearest has {got}.",
                ConvergenceWarning,
            )

    def _check_scales(self, table: Table) -> None:
        options, unit = self.options, table.scaling.unit
        if options.standardize or self.weights is not None or self.task.adaptive:
            return
        if unit.max() > _MIXED_SCALES * unit.min() and getattr(self.task, "alpha", None) != 0:
            ends = table.labels[[unit.argmin(), unit.argmax()]]
            self._note(
                f"The features' scales run from {unit.min():.3g} to {unit.max():.3g} "
                f"({listing(ends)}), so one alpha penalises pairs very unequally. "
                "Pass standardize='mad'."
            )

    def _note(self, message: str, category: type[Warning] = DataWarning) -> None:
        self.notes.append(" ".join(message.splitlines()))
        warn(message, category)

    def _settings(self) -> dict[str, Any]:
        options = self.options
        shared = ("method", "standardize", "missing", "assume_centered", "tol", "max_iter")
        settings = {name: getattr(options, name) for name in shared}
        for name in ("gamma", "nu", "beta"):
            values = [
                getattr(method, name, None) if method else "auto" for method in options.methods
            ]
            if name == "gamma" or options.methods[0]:
                settings[name] = values[0] if len(values) == 1 else values
        return settings | {f.name: getattr(self.task, f.name) for f in fields(self.task) if f.init}


def _tuning(method: Method) -> str:
    return "".join(f" with {name}={value:.3g}" for name, value in method.tuning.items())
