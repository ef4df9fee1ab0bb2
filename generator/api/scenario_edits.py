"""Which of a user's templates a case with scenarios or step rules can take."""

from ..ampl.edits.analysis import analyse, analyse_all
from ..ampl.edits.permissions import Edits, strictest
from ..ampl.language.declarations import declarations
from ..ampl.rendering.forms import model_text
from ..ampl.rendering.library import Templates
from ..errors import InputError
from ..market.model import Market
from ..solving.scenarios.as_seller import only_sells
from ..solving.task import Task, task_under
from .request import audited_edits, check_parameters, check_slips

_SCENARIO_TEMPLATES = ("scenarios.j2", "scenario_profit.j2")


def templates_for_the_search(templates: Templates, markets: list[Market], cores: int) -> tuple[Templates, Edits]:
    """Templates that leave the model as it is give way to the bundled ones, which are quicker."""
    check_parameters(templates, markets[0])
    edits = analyse_all(templates, markets, "bigm", cores) if templates.own else Edits()
    check_slips(edits)
    if edits.model_is_bundled:
        _refuse_an_edited_scenario_model(templates, markets[0])
        return Templates(), Edits()
    if not only_sells(markets[0]) or (markets[0].plants and not templates.state_plants):
        if templates.state_only_plants:
            raise InputError(
                "units: with scenarios or rules for steps, `solve` cannot take plants' starts or limits together with "
                "stores or demand of the company's. `offer` takes both."
            )
        raise InputError(
            f"templates: they change the model ({', '.join(edits.touched)}). With scenarios, past days or rules "
            "for steps, that cannot be combined with stores or demand of the company's, nor `offer` with its plants. "
            "A unit that has only ramps or a minimum is no plant under operator_keeps_limits = true."
        )
    of_scenarios = Templates(tuple(item for item in templates.own if item[0] in _SCENARIO_TEMPLATES))
    _refuse_an_edited_scenario_model(of_scenarios, markets[0])
    return templates, strictest([edits, audited_edits(templates, markets[0], "tight", is_one_of_several=True)])


def task_for_submissions(templates: Templates, markets: list[Market], cores: int) -> Task:
    templates, edits = templates_for_the_search(templates, markets, cores)
    return task_under(templates, edits)


def _refuse_an_edited_scenario_model(templates: Templates, market: Market) -> None:
    """The search clears each scenario by itself, so it would never see such an edit."""
    if not templates.own:
        return
    features = market.features._replace(scenarios=True)
    own, bundled = (
        {item.statement for item in declarations(model_text(source, "bigm", "every_binary", features).text)}
        for source in (templates, Templates())
    )
    if touched := sorted({item.name for item in own ^ bundled if item.keyword not in ("set", "param")}):
        raise InputError(
            f"templates: they change the scenario model ({', '.join(touched)}), which the search for offers does not "
            "read. Edit the market or the company instead, or `render` the model and solve it in AMPL."
        )


def refuse_edits_in_the_scenario_model(templates: Templates, market: Market) -> None:
    """Its periods are those of all scenarios, end to end, so an edit's `t-1` or sum over PERIODS would cross them."""
    if touched := analyse(templates, market, "mpec", keeps_idle_rows=True).touched:
        raise InputError(
            f"templates: they change the model ({', '.join(touched)}), and the scenario model cannot hold such edits. "
            "`solve`, `clear` and `render --form market` take them."
        )
