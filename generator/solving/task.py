"""What a search is told."""

from dataclasses import dataclass, replace

from ..ampl.rendering.library import Templates
from ..defaults import GAP
from ..edits.permissions import Edits
from ..engines.choice import EmbeddedEngine
from ..engines.interface import Engine
from ..market.model import Market


@dataclass(frozen=True)
class Task:
    templates: Templates
    edits: Edits
    form: str
    engine: Engine
    gap: float
    big_m: float | None = None
    insists_on_engine: bool = False

    @property
    def may_leave_the_text(self) -> bool:
        """Whether a strategy may solve the model by other means than handing its text to the engine."""
        return not self.insists_on_engine and not self.shows_the_form

    @property
    def may_take_shortcuts(self) -> bool:
        """Whether it may also work from the bundled model's numbers."""
        return self.may_leave_the_text and not self.templates.own

    def in_effect(self) -> "Task":
        return replace(self, templates=self.edits.in_effect(self.templates))

    @property
    def shows_the_form(self) -> bool:
        """The mpec form and a guessed big-M are there to show what the form finds by itself, so they get no help."""
        return self.form == "mpec" or self.big_m is not None

    def posed(self, market: Market) -> Market:
        """As the engine gets it. A user's own numbers, in templates or as a big-M, need text in the user's units."""
        return market if self.templates.own or self.big_m is not None else market.stated_in_working_units()


def task_under(templates: Templates, edits: Edits) -> Task:
    return Task(templates, edits, edits.usable_form("tight"), EmbeddedEngine(), GAP)


def plain_task() -> Task:
    return task_under(Templates(), Edits())
