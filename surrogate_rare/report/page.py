"""A result as HTML: one page that needs no other file, or a summary for a notebook."""

import base64
import io
import platform
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from importlib import metadata
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style
from markupsafe import Markup
from matplotlib.figure import Figure

from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.report import (
    exceedance,
    input_plots,
    outputs,
    parts,
    plots,
    sources,
    style,
    tables,
    wording,
)
from surrogate_rare.report.limit_state import plot_limit_state
from surrogate_rare.report.scale import output_names
from surrogate_rare.report.sources import Origin as Origin
from surrogate_rare.report.style import OUTPUT, NothingToPlotError, Units
from surrogate_rare.result import Result

PACKAGES = ("surrogate-rare", "torch", "gpytorch", "botorch", "numpy", "scipy", "scikit-learn")
MOST_POSTERIORS = 8
MOST_ARRAYS = 4

_NUMBER = re.compile(r"(-?\d[\d.]*(?:e[-+]\d+|\xa0\xd7\xa010[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+)|-\d[\d.,]*)")

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("surrogate_rare.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def _unbroken(text: str) -> Markup:
    """Escaped, and with no line break inside a number."""
    pieces = _NUMBER.split(str(text))
    whole = Markup('<span style="white-space: nowrap">{}</span>')
    return Markup().join(whole.format(each) if at % 2 else each for at, each in enumerate(pieces))


_TEMPLATES.filters["unbroken"] = _unbroken


def summary(result: Result) -> str:
    return _TEMPLATES.get_template("summary.html").render(_summary(result, None))


def write_page(
    result: Result,
    path: str | PathLike[str],
    *,
    title: str | None = None,
    units: Units = None,
    origin: Origin | None = None,
) -> Path:
    path = checked_path(path)
    _check_units(result, units)
    versions = [(name, metadata.version(name)) for name in PACKAGES]
    system = f"{platform.system()} {platform.machine()}"
    page = _TEMPLATES.get_template("page.html").render(
        _summary(result, units),
        title=title or "Failure probability",
        written=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        figures=list(_figures(result, units)),
        answers=list(outputs.answers(result, units)),
        tables=[*tables.describe(result, units), *sources.tables(result, origin)],
        listings=list(sources.listings(result, origin)),
        origin=origin,
        settings=tables.settings(result),
        versions=[*versions, ("Python", platform.python_version()), ("System", system)],
    )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(page.encode(errors="replace"))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    return path


def checked_path(path: str | PathLike[str]) -> Path:
    """A slip of the hand must not put a page in place of a journal or a study."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"path must be a file's name, such as 'report.html', not {path!r}.")
    path = Path(path)
    if path.is_dir() or (path.is_file() and path.suffix.lower() not in (".html", ".htm")):
        raise InputError(f"{path} exists and is not a report. Give a name that ends in .html.")
    return path


def _check_units(result: Result, units: Units) -> None:
    if units is None:
        return
    if not isinstance(units, Mapping) or not all(isinstance(u, str) for u in units.values()):
        raise InputError(f'units maps names to text, as {{"output": "mm"}} does, not {units!r}.')
    known = {OUTPUT, "time", *result.details.get("parameters", ()), *output_names(result)}
    known.update(result.problem.inputs if result.problem else ())
    for name in units:
        if name not in known:
            raise unknown_name("name in units:", name, known)


def _summary(result: Result, units: Units) -> dict[str, Any]:
    headline, interval = wording.answer(result, units)
    return {
        "headline": headline,
        "interval": interval,
        "verdict": wording.decision(result) or wording.verdict(result),
        "has_target": result.target is not None,
        "warnings": result.warnings,
        "facts": wording.facts(result),
        "outputs": outputs.overview(result, units),
    }


def _figures(result: Result, units: Units) -> Iterator[dict[str, str]]:
    for title, caption, plot in _candidates(result, units):
        with suppress(NothingToPlotError):
            yield {"title": title, "caption": caption, "image": _image(partial(plot, result))}


def _candidates(result: Result, units: Units) -> Iterator[tuple[str, str, Callable[..., Any]]]:
    dimension = len(result.problem.space.laws) if result.problem else 0
    has_surrogate = result.surrogate is not None
    if len({step.n_calls for step in result.history}) > 1:
        yield (
            "The estimate, run by run",
            "A sound study settles well before it ends. Early values may be off the scale.",
            partial(plots.plot_history, units=units),
        )
    yield (
        "Which outputs fail",
        "Several can fail at once, so the shares may add up to more than 100\u00a0%.",
        parts.plot_parts,
    )
    for name in parts.arrays(result)[:MOST_ARRAYS]:
        yield (
            f"Where {name} fails",
            "Of the system's failures, the share in which each component fails.",
            partial(parts.plot_locations, output=name),
        )
    caption = "Where runs were made. Of many, a few hundred of each kind are shown."
    if result.surrogate is not None:
        caption = "Grey is where the surrogate cannot tell, at 95\u00a0%, what a run would give."
        space = result.surrogate.problem.space
        if space.dimension > 2 or space.names.texts.keys() & space.laws:
            through = "likeliest failure" if result.failure_sample else "worst run"
            caption += (
                f" This is a slice through the {through}. The runs lie off it, so they can seem "
                "to be on the wrong side."
            )
        if result.n_crashes:
            caption += " The region where runs crash is not shaded."
    yield "Where it fails", caption, partial(plot_limit_state, units=units)
    caption = "From this study's own sample, so the rare end is rough."
    if has_surrogate:
        caption = (
            "A guide only: the curve is sampled roughly, and the surrogate was refined for one "
            "threshold. The band is its doubt."
        )
        if result.n_crashes:
            caption += " Crashes play no part in the curve."
        if "noise" in result.details:
            caption += " The curve is for the output without its noise, and the band includes that."
    if result.curve:
        caption = "Runs were made for each dot. Between two dots, the lines only join them."
    yield "At other thresholds", caption, partial(exceedance.plot_exceedance, units=units)
    if dimension > 1:
        yield (
            "What drives failure",
            "How far each input is from its usual values when the system fails.",
            plots.plot_drivers,
        )
    yield (
        "How well the surrogate predicts",
        "Each run it learned from, predicted from the others. Points should lie on the diagonal, "
        "above all near the threshold.",
        partial(plots.plot_leave_one_out, units=units),
    )
    yield from input_plots.figures(result, units)
    if result.method in ("peaks-over-threshold", "block-maxima"):
        yield (
            "Whether the tail fits",
            "Where the tail follows a generalised Pareto law, the sample lies on a straight line.",
            partial(exceedance.plot_mean_excess, units=units),
        )
    for name in list(result.details.get("parameters", ()))[:MOST_POSTERIORS]:
        yield (
            f"{name}, given failure",
            "The further it has moved from its prior, the more this parameter matters.",
            partial(plots.plot_posterior, parameter=name, units=units),
        )
    yield (
        "Sample paths",
        "Failing paths, if any were found. They are not a fair sample of all paths.",
        partial(plots.plot_paths, units=units),
    )


def _image(plot: Callable[..., Any]) -> str:
    """As a data address. An image can run no script, and its ids cannot clash with another's."""
    settings = {"svg.fonttype": "none", "svg.hashsalt": "surrogate-rare"}
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        figure, file = Figure(style.SIZE, layout="constrained"), io.BytesIO()
        plot(ax=figure.subplots())
        figure.savefig(file, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Type")))
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"
