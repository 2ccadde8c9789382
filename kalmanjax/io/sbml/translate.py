"""What the elements of an SBML model mean, as a `Network`."""

import dataclasses
import graphlib
import math
from collections.abc import Iterable
from typing import Any

from ...model.leaves import unknown_name
from .formulas import TIME, Formula, parts_of
from .mathml import MathReader
from .network import Assignment, Network, Trigger

MOST_STATES = 1000
# These only describe or draw a model.
_HARMLESS = ("layout", "render", "groups", "l3v2extendedmath")


def refuse_unsupported(document: Any) -> None:
    for i in range(document.getNumUnknownPackages()):
        raise ValueError(f"the SBML package {document.getUnknownPackageURI(i)} is not supported")
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        if plugin.getPackageName() not in _HARMLESS:
            raise ValueError(f"the SBML package {plugin.getPackageName()!r} is not supported")
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            said = " ".join(error.getMessage().split())
            raise ValueError(f"line {error.getLine()} is not valid SBML: {said}")
    if (model := document.getModel()) is None:
        raise ValueError("it holds no model")
    events, reactions = model.getListOfEvents(), model.getListOfReactions()
    priorities = [x for x in events if x.isSetPriority() and x.getPriority().isSetMath()]
    found = {
        "an algebraic rule": [x for x in model.getListOfRules() if x.isAlgebraic()],
        "an event with a delay": [x for x in events if not _is_zero(x.getDelay())],
        "an event whose priority is not a number": [
            x for x in priorities if not x.getPriority().getMath().isNumber()
        ],
        "a fast reaction": [x for x in reactions if x.isSetFast() and x.getFast()],
        "a constraint": model.getListOfConstraints(),
    }
    for what, elements in found.items():
        for each in elements:
            name = f" ({each.getId()})" if each.getId() else ""
            raise ValueError(f"line {each.getLine()}: {what}{name} is not supported")


def _is_zero(element: Any) -> bool:
    if element is None or not element.isSetMath():
        return True
    return element.getMath().isNumber() and element.getMath().getValue() == 0


def translated(document: Any) -> Network:
    """A species' name stands for its concentration, unless it has only substance units."""
    refuse_unsupported(document)
    model, initial, rules, rates = document.getModel(), {}, {}, {}
    read = MathReader(model)
    for each in model.getListOfParameters():
        initial[each.getId()] = each.getValue() if each.isSetValue() else math.nan
    for each in model.getListOfCompartments():
        initial[each.getId()] = each.getSize() if each.isSetSize() else 1.0
    volumes = {x.getId(): x.getCompartment() for x in model.getListOfSpecies() if _is_diluted(x)}
    for each in model.getListOfSpecies():
        initial[each.getId()] = _first_value(each, each.getId() in volumes)
    flows = _reactions(model, read, initial, rules)
    for each in filter(lambda x: x.isSetMath(), model.getListOfInitialAssignments()):
        initial[each.getSymbol()] = read(each.getMath(), {})
    for each in filter(lambda x: x.isSetMath(), model.getListOfRules()):
        (rates if each.isRate() else rules)[each.getVariable()] = read(each.getMath(), {})
    triggers = _triggers(model, read)
    targets = [x for each in triggers for one in each.assignments for x in one.values]
    rates |= {name: 0.0 for name in targets if name not in rates and name not in flows}
    partly = Network(initial, rules, rates | dict.fromkeys(flows, 0.0), volumes, [])
    species = [x.getId() for x in model.getListOfSpecies()]
    for name in (x for x in species if x not in rules):
        is_swelling = name in volumes and partly.moves(volumes[name])
        if (name in flows or is_swelling) and model.getRateRule(name) is None:
            rates[name] = _species_rate(name, flows.get(name, []), volumes.get(name), is_swelling)
    rates = {name: rates[name] for name in (*species, *initial, *rates) if name in rates}
    initial = {name: value for name, value in initial.items() if name not in rules}
    volumes = {name: of for name, of in volumes.items() if name in rates and partly.moves(of)}
    network = Network(initial, rules, rates, volumes, triggers)
    nudged = [x._replace(condition=_nudged(network, x.condition)) for x in triggers]
    return dataclasses.replace(network, triggers=nudged)


def _is_diluted(species: Any) -> bool:
    place = species.getModel().getCompartment(species.getCompartment())
    is_point = place is not None and place.getSpatialDimensionsAsDouble() == 0
    return not species.getHasOnlySubstanceUnits() and not is_point


def _first_value(species: Any, is_concentration: bool) -> Formula:
    place = species.getCompartment()
    if species.isSetInitialAmount():
        amount = species.getInitialAmount()
        return ("divide", amount, place) if is_concentration else amount
    value = species.getInitialConcentration() if species.isSetInitialConcentration() else math.nan
    return value if is_concentration or math.isnan(value) else ("times", value, place)


def _species_rate(name: str, flows: list, volume: str | None, is_swelling: bool) -> Formula:
    """`dc/dt = (flows - c dV/dt) / V`."""
    terms = [*flows, *[("times", -1.0, name, ("rate", volume))] * is_swelling]
    return ("plus", *terms) if volume is None else ("divide", ("plus", *terms), volume)


def _reactions(model: Any, read: MathReader, initial: dict, rules: dict) -> dict[str, list]:
    """The terms of the rate of each species' amount. Adds the reactions' names to the tables."""
    flows: dict[str, list] = {}
    for reaction in model.getListOfReactions():
        name, law, scope = reaction.getId(), reaction.getKineticLaw(), {}
        if law is None or not law.isSetMath():
            raise ValueError(f"the reaction {name!r} has no kinetic law")
        for each in map(law.getParameter, range(law.getNumParameters())):
            own = f"{name}.{each.getId()}"
            initial[own] = each.getValue() if each.isSetValue() else math.nan
            scope[each.getId()] = lambda own=own: own
        rules[name] = read(law.getMath(), scope)
        for sign, side in (
            (-1.0, reaction.getListOfReactants()),
            (1.0, reaction.getListOfProducts()),
        ):
            for each in side:
                if (species := model.getSpecies(each.getSpecies())) is None:
                    raise ValueError(f"the reaction {name!r} has no species {each.getSpecies()!r}")
                count = each.getStoichiometry()
                if each.isSetStoichiometryMath():
                    count = read(each.getStoichiometryMath().getMath(), {})
                elif each.isSetId() and model.getLevel() > 2:
                    initial[each.getId()], count = count, each.getId()
                elif math.isnan(count):
                    count = 1.0
                factor = species.getConversionFactor() or model.getConversionFactor() or 1.0
                if not (species.getBoundaryCondition() or species.getConstant()):
                    term = ("times", sign, count, factor, name)
                    flows.setdefault(each.getSpecies(), []).append(term)
    return flows


def _triggers(model: Any, read: MathReader) -> list[Trigger]:
    """In the order of their priorities. Events with one trigger act as one."""

    def rank(event: Any) -> float:
        has_one = event.isSetPriority() and event.getPriority().isSetMath()
        return -event.getPriority().getMath().getValue() if has_one else math.inf

    found: dict[tuple, list[Assignment]] = {}
    for event in sorted(model.getListOfEvents(), key=rank):
        if (trigger := event.getTrigger()) is not None and trigger.isSetMath():
            each = [x for x in event.getListOfEventAssignments() if x.isSetMath()]
            values = {x.getVariable(): read(x.getMath(), {}) for x in each}
            key = read(trigger.getMath(), {}), not trigger.getInitialValue()
            found.setdefault(key, []).append(
                Assignment(values, not event.getUseValuesFromTriggerTime())
            )
    return [Trigger(condition, each, is_armed) for (condition, is_armed), each in found.items()]


def _nudged(network: Network, condition: Formula, is_whole: bool = True) -> Formula:
    """A threshold counts as reached a few roundings early, so that a row there sees the event."""
    if not isinstance(condition, tuple) or not network.moves(condition):
        return ("and", condition) if is_whole else condition
    kind, *operands = condition
    drifting = [TIME, *(name for name, rate in network.rates.items() if rate != 0.0)]
    if kind == "eq" and network.reads([condition]).isdisjoint(drifting):
        return ("and", condition)  # Only events change it, so it holds for a while or not at all.
    if kind == "eq" and TIME in operands and is_whole:
        kind, operands = "geq", sorted(operands, key=lambda x: x != TIME)
    if kind == "eq" and not is_whole:
        raise ValueError(
            "an event's trigger has, among other conditions, an equality that holds only for an "
            "instant: use >="
        )
    still = [x for x in operands if not network.moves(x)]
    if kind in ("geq", "gt", "leq", "lt") and still:
        # `a >= b` holds a little before `b`, and so `a < b` ends there.
        way = "plus" if kind in ("geq", "lt") else "minus"
        return (kind, (way, operands[0], ("nudge", still[0])), operands[1])
    return (kind, *(_nudged(network, x, False) for x in operands))


def checked(network: Network, wanted: Iterable[Formula], given: Iterable[str]) -> Network:
    """Refuse what is unknown, unset or circular. A model that nothing moves gets an idle state."""
    if len(network.rates) > MOST_STATES:
        raise ValueError(f"it has {len(network.rates)} states, and the limit is {MOST_STATES}")
    defined = network.initial | network.rules
    parts = network.reads([*wanted, *network.motion], at_start=True)
    names, known = sorted(x for x in parts if isinstance(x, str)), {*defined, *given}
    for name in names:
        if name not in known:
            raise unknown_name(name, sorted(known), "a formula")
        if isinstance(value := defined.get(name), float) and math.isnan(value):
            raise ValueError(f"{name!r} has no value")
    needs = {name: list(parts_of(defined[name])) for name in names if name in defined}
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        raise ValueError(f"these are defined by one another: {error.args[1][1:]}") from None
    if network.rates:
        return network
    return dataclasses.replace(
        network, initial=network.initial | {"idle.": 0.0}, rates={"idle.": 0.0}
    )
