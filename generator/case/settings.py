"""The settings of a case: `case.toml`, or the settings sheet of a workbook."""

import json
import math
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ..errors import InputError, did_you_mean, quoted
from .schema import FORMAT, MOST_PERIODS
from .tables import grid
from .tables.grid import Problems
from .tables.headers import split_currency
from .tables.text import read_text

_MOST_STEPS = 1000
_SWITCHES = dict.fromkeys(("true", "yes", "1"), True) | dict.fromkeys(("false", "no", "0"), False)
_FORMAT_2_KEYS = ("period_hours", "angle_limit", "max_steps", "quantity_tick", "risk_weight", "risk_share")
# Each with the first format that has it.
LATER_KEYS = dict.fromkeys(_FORMAT_2_KEYS, 2) | {"operator_keeps_limits": 4, "left_out": 5}


def _number(value: Any) -> float:
    return grid.to_number(value, grid.decimal_mark_shown(value))


def _price(value: Any) -> float:
    return _number(split_currency(value)[0])


def _name(value: Any) -> str:
    if isinstance(value, bool | list | dict) or grid.is_empty(value):
        raise grid.CellError(f"{quoted(value)} is not a name.")
    return grid.to_name(value)


def _names(value: Any) -> str:
    return ", ".join(map(_name, value)) if isinstance(value, list | tuple) else _name(value)


def _parameter(value: Any) -> float | list[float]:
    return list(map(_number, value)) if isinstance(value, list | tuple) else _number(value)


def _switch(value: Any) -> bool:
    if (word := str(value).strip().lower()) not in _SWITCHES:
        raise grid.CellError(f"{quoted(value)} is neither true nor false.")
    return _SWITCHES[word]


def _angle(value: Any) -> float | str:
    if isinstance(value, str) and value.strip().lower() == "none":
        return "none"
    if (radians := _number(value)) <= 0:
        raise grid.CellError(f'{radians:g} will not do. Give radians above 0, or "none".')
    return radians


Price = Annotated[float, BeforeValidator(_price)]
Name = Annotated[str, BeforeValidator(_name)]


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    format: Annotated[int, Field(ge=1), BeforeValidator(_number)]
    name: Name | None = None
    strategic_owner: Name
    periods: Annotated[int, Field(ge=1, le=MOST_PERIODS), BeforeValidator(_number)]
    reference_bus: Name | None = None
    offer_floor: Price | None = None
    offer_cap: Price | None = None
    offer_tick: Annotated[float, Field(ge=1e-9), BeforeValidator(_price)] = 0.01
    currency: Name | None = None
    period_hours: Annotated[float, Field(ge=1 / 3600, le=8784), BeforeValidator(_number)] = 1.0
    angle_limit: Annotated[float | str, BeforeValidator(_angle)] = math.pi
    max_steps: Annotated[int, Field(ge=1, le=_MOST_STEPS), BeforeValidator(_number)] | None = None
    quantity_tick: Annotated[float, Field(ge=1e-9), BeforeValidator(_number)] | None = None
    risk_weight: Annotated[float, Field(ge=0, le=1), BeforeValidator(_number)] = 0.0
    risk_share: Annotated[float, Field(gt=0, le=1), BeforeValidator(_number)] = 0.1
    operator_keeps_limits: Annotated[bool, BeforeValidator(_switch)] = True
    left_out: Annotated[str | None, BeforeValidator(_names)] = None  # what an import was told to leave out
    parameters: dict[str, Annotated[float | list[float], BeforeValidator(_parameter)]] = {}

    @property
    def of_later_formats(self) -> dict[str, Any]:
        """Return the later formats' settings that are not at their defaults, or whose default depends on whether they
        were stated."""
        stated = self.model_dump(include={"angle_limit", "operator_keeps_limits"}, exclude_unset=True)
        return self.model_dump(include=set(LATER_KEYS), exclude_defaults=True) | stated

    def stored(self) -> dict[str, Any]:
        unnamed = {"currency"} if self.currency is None else set()
        return self.model_dump(exclude={*LATER_KEYS, *unnamed}) | self.of_later_formats

    def toml(self) -> str:
        values = {key: value for key, value in self.stored().items() if value is not None}
        parameters = values.pop("parameters")
        lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in values.items()]
        if parameters:
            lines += ["", "[parameters]", *(f"{key} = {value}" for key, value in parameters.items())]
        return "\n".join(lines).replace("\x7f", "\\u007f") + "\n"


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(re.sub(r"\r+\n?", "\n", read_text(path)))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path.name}: {error}. Write one setting a line, as in strategic_owner = "Acme" or offer_cap = 99.5.'
        ) from None


def stated_format(values: dict[str, Any] | None) -> int:
    """Return the stated format, or the newest if none can be read. The fault is then reported once, with the
    settings."""
    try:
        return int(_number((values or {}).get("format")))
    except grid.CellError:
        return FORMAT


def validate_settings(values: dict[str, Any], source: str, problems: Problems) -> Settings | None:
    version = stated_format(values)
    if version > FORMAT:
        raise InputError(
            f"{source}, format: the case is in format {version}, and this release reads formats 1 to {FORMAT}. "
            "Upgrade pricemaker."
        )
    try:
        settings = Settings.model_validate(values)
    except ValidationError as error:
        problems.errors += [_describe(source, dict(fault)) for fault in error.errors()]
        return None
    floor, cap = settings.offer_floor, settings.offer_cap
    if floor is not None and cap is not None and floor > cap:
        problems.errors.append(f"{source}, offer_floor: {floor:g} is above offer_cap, {cap:g}.")
    for name, value in settings.parameters.items():
        if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
            problems.errors.append(f"{source}, parameters: {quoted(name)} must be letters, digits and underscores.")
        if isinstance(value, list) and len(value) != settings.periods:
            problems.errors.append(f"{source}, parameters.{name}: a list needs one value for each period.")
    return settings


def _describe(source: str, fault: dict[str, Any]) -> str:
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] == "extra_forbidden":
        return f"{source}: unknown key {quoted(key)}.{did_you_mean(key, Settings.model_fields)}"
    if fault["type"] == "missing":
        return f"{source}: the key {quoted(key)} is missing."
    if fault["type"] == "value_error":
        return f"{source}, {key}: {fault['ctx']['error']}"
    if fault["type"] == "less_than_equal":
        return f"{source}, {key}: {fault['input']:.15g} is beyond the limit of {fault['ctx']['le']:,}."
    return f"{source}, {key}: {quoted(fault['input'])} will not do. {fault['msg']}."
