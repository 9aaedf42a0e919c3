"""The study file's tables and keys, and the wording of what is wrong with them."""

import math
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.files.text import MEGABYTE, decode, possible_encodings, read_bytes

FORMAT_VERSION = 1
MAX_BYTES = 4 * MEGABYTE
MAX_INPUTS = 2000


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value  # 1e6


Whole = Annotated[int, BeforeValidator(_whole), Field(ge=0, lt=2**63)]
Count = Annotated[int, BeforeValidator(_whole), Field(ge=1, lt=2**63)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Text = Annotated[str, Field(pattern=r"^[^\x00]+$")]


def _thresholds(value: Any) -> Any:
    """`Problem` checks how they go together."""
    for entry in value.values() if isinstance(value, dict) else [value]:
        for each in entry if isinstance(entry, list) else [entry]:
            is_number = isinstance(each, float) or (type(each) is int and abs(each) < 1e308)
            if not is_number or (not isinstance(entry, list) and not math.isfinite(each)):
                raise ValueError(
                    "give a finite number, a list of numbers, or a table of those by output, "
                    f"not {each!r:.80}"
                )
    return float(value) if isinstance(value, int) else value


Thresholds = Annotated[Any, AfterValidator(_thresholds)]


def _text_or_words(value: Any) -> Any:
    words = value if isinstance(value, list) else [value]
    if not words or not all(isinstance(each, str) and each and "\0" not in each for each in words):
        raise ValueError('give text, or a command that prints it, as ["ngspice", "--version"]')
    return value


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class ModelSection(Section):
    """All but `function`, `gradient` and `version` are for `Command`, which checks them further."""

    function: Text | None = None
    gradient: bool = False
    command: Any = None
    templates: Any = ()
    files: Any = ()
    output: Any = None
    timeout: float | None = None
    retries: Whole = 0
    runs_dir: Text | None = None
    keep: Text = "crashed"
    version: Annotated[Any, AfterValidator(_text_or_words)] = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        others = sorted(self.model_fields_set - {"function", "gradient", "version", "cost"})
        if self.gradient and self.command is not None:
            raise ValueError(
                "a command's gradient is part of its output's rule, as in "
                'output = { json = "sag", gradient = { json = "slopes" } }'
            )
        if self.function is not None and self.command is not None:
            raise ValueError("give either command or function, not both")
        if others and self.command is None:
            raise ValueError(f"{others[0]} needs a command")
        return self


class CoarseSection(ModelSection):
    cost: float

    @model_validator(mode="after")
    def _no_version(self) -> Self:
        if self.version is not None:
            raise ValueError("version is noted only for the full model, under [model]")
        return self


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value  # [coarse], for [[coarse]]


class FailureSection(Section):
    above: Thresholds = None
    below: Thresholds = None
    system: Any = None
    response: Text | None = None
    probability: Fraction | None = None
    side: Literal["above", "below"] | None = None
    output: Text | None = None
    crash_means: Text | None = None
    noise: Text | None = None

    @model_validator(mode="after")
    def _one_question(self) -> Self:
        asked = self.model_fields_set - {"crash_means", "noise", "response", "system"}
        is_quantile = asked - {"output"} == {"probability", "side"}
        if not (is_quantile or (asked and asked <= {"above", "below"})):
            raise ValueError(
                "give above, below or both; or, for a quantile, probability with "
                'side = "above" or "below"'
            )
        return self

    @property
    def names(self) -> list[str]:
        """The outputs that the question names."""
        tables = [side for side in (self.above, self.below) if isinstance(side, dict)]
        names = [name for table in tables for name in table] + [self.output]
        for cut_set in self.system if isinstance(self.system, list) else []:
            names += cut_set if isinstance(cut_set, list) else []
        return [name for name in names if isinstance(name, str)]


class RunSection(Section):
    budget: Count | None = None
    seed: Whole = 0
    rtol: Fraction = 0.05
    target: float | None = None
    target_beta: float | None = None
    thresholds: Thresholds = None
    verify: Count | None = None
    method: Text = "auto"
    as_published: bool = False
    options: dict[str, Any] = {}
    workers: Count | None = None
    batch_size: Count | None = None
    scheduler: Text | None = None
    journal: Text | None = None
    device: Text = "cpu"


class StudySchema(Section):
    format_version: Count = FORMAT_VERSION
    title: Text | None = None
    inputs: dict[str, Any]
    correlation: dict[str, dict[str, float]] = {}
    copula: Any = Field([], exclude=True)  # or the keys of answers saved before it would change
    intervals: dict[str, Any] = {}
    units: dict[str, Text] = {}
    model: ModelSection = ModelSection()
    coarse: Annotated[list[CoarseSection], BeforeValidator(_as_list)] = Field([], exclude=True)
    outputs: dict[str, Any] = {}
    failure: FailureSection
    run: RunSection = RunSection()

    @model_validator(mode="before")
    @classmethod
    def _target_in_either_table(cls, content: Any) -> Any:
        """It belongs to the question as much as to the run."""
        failure, run = content.get("failure"), content.get("run", {})
        if not (isinstance(failure, dict) and isinstance(run, dict)):
            return content
        moved = {"target", "target_beta", "thresholds"} - run.keys()
        return content | {
            "failure": {key: value for key, value in failure.items() if key not in moved},
            "run": run | {key: value for key, value in failure.items() if key in moved},
        }


_SECTIONS: dict[str, type[Section]] = {
    "model": ModelSection,
    "failure": FailureSection,
    "run": RunSection,
    "coarse": CoarseSection,
}


def read_schema(path: Path) -> StudySchema:
    content = _read_toml(path)
    version = content.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, and this version of surrogate-rare reads up "
            f"to {FORMAT_VERSION}. Upgrade it."
        )
    try:
        schema = StudySchema.model_validate(content)
    except ValidationError as error:
        # A misspelt key also leaves one missing. The misspelling is the cause.
        first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        raise InputError(f"{path}: {_describe(first)}") from None
    if len(schema.inputs) > MAX_INPUTS:
        raise InputError(f"{path} has {len(schema.inputs)} inputs. The limit is {MAX_INPUTS}.")
    try:
        _check_names(schema)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return schema


def _check_names(schema: StudySchema) -> None:
    failure, outputs = schema.failure, schema.outputs
    if failure.response is None and schema.model.command is not None:
        if failure.names and not outputs:
            raise InputError(
                f"[failure] names the output {failure.names[0]}. Say under [outputs] where the "
                "program writes it."
            )
        for name in failure.names:
            if name not in outputs and name.rpartition("[")[0] not in outputs:
                raise unknown_name("output in [failure]:", name, outputs)
    for name in schema.units:
        if name not in (known := {*schema.inputs, "output", *outputs, *failure.names}):
            raise unknown_name("name in [units]:", name, known)


def _read_toml(path: Path) -> dict[str, Any]:
    data = read_bytes(path, MAX_BYTES)
    encodings = possible_encodings(data, path)
    text = decode(data, encodings[0])
    content = _parse(text, path)
    # An unknown code page does no harm as long as it touches only the comments.
    if len(encodings) > 1 and repr(_parse(data.decode("ascii", "replace"), path)) != repr(content):
        lines = enumerate(text.split("\n"), 1)
        line = next((n for n, each in lines if not each.partition("#")[0].isascii()), 1)
        raise InputError(f"{path}, line {line}: the text's code page is unknown. Save it as UTF-8.")
    return content


def _parse(text: str, path: Path) -> dict[str, Any]:
    text = re.sub(r"\r\n?", "\n", text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r" \(at line (\d+), column \d+\)", str(error))
        if not place:
            raise InputError(f"{path} is not valid TOML: {error}.") from None
        line = text.split("\n")[int(place[1]) - 1]
        raise InputError(
            f"{path}, line {place[1]}: {str(error)[: place.start()]}, in: {line.strip()[:100]}"
            + next((f"\n{hint}" for sign, hint in _HINTS if re.search(sign, line)), "")
        ) from None


_HINTS = (
    (r"[\u201c\u201d\u2018\u2019]", 'Use straight quotation marks: "text".'),
    (r"[\u00a0\u200b]", "The line holds an invisible character. Type its spaces again."),
    (r'"[^"]*\\', "Put text with backslashes in single quotes: 'C:\\solver'."),
    (r"=\s*-?(\d+,\d|\.\d|\d+\.(?!\d))", "Write numbers as 1500, 0.5 or 1e-6."),
    (r"=\s*(?!true|false)[A-Za-z]", 'Text needs quotation marks: "text".'),
)


def _describe(error: Mapping[str, Any]) -> str:
    *tables, key = map(str, error["loc"])
    where = f"[{'.'.join(tables)}] {key}" if tables else f"[{key}]"
    where = key if where in ("[format_version]", "[title]") else where
    if error["loc"][0] == "coarse" and tables:
        where = " ".join(["[[coarse]]", str(error["loc"][1] + 1), *error["loc"][2:]])
    if error["type"] == "extra_forbidden":
        homes = [name for name, section in _SECTIONS.items() if key in section.model_fields]
        if key in ("outputs", "title") and tables:
            return f"{key} belongs outside [{tables[0]}]: " + (
                "write it as a table of its own, [outputs]."
                if key == "outputs"
                else "put it first."
            )
        if key == "coarse":
            return "Give each coarse model a table of its own, [[coarse]], with its cost."
        if homes:
            return f"{key} belongs under [{homes[0]}]."
        if tables:
            known = _SECTIONS[tables[0]].model_fields
            return str(unknown_name(f"key in [{tables[0]}]:", key, known))
        return str(unknown_name("table", key, StudySchema.model_fields))
    if error["type"] == "missing":
        return f"{where} is missing."
    if error["type"] == "value_error":
        return f"{where}: {error['ctx']['error']}."
    if "correlation" in error["loc"][:1]:
        return f"{where}: under [correlation], write each pair as load.span = 0.4."
    wanted = {
        "model_type": "should be a table",
        "dict_type": "should be a table",
        "list_type": "should be tables",
        "string_type": "should be text in quotation marks",
        "string_pattern_mismatch": "should be some text",
    }.get(error["type"], error["msg"].removeprefix("Input "))
    return f"{where} {wanted}, not {error['input']!r:.80}."


def journal_path(path: Path, schema: StudySchema) -> Path:
    return path.parent / os.path.expanduser(schema.run.journal or f"{path.stem}.sqlite")
