"""Write small SBML models and PEtab problems from a line of text for each element."""

import re

import libsbml
import pandas as pd
import yaml


def sbml(path, text, level=(3, 2)):
    """Statements, with `;` between them:

    compartment c = 2        species A = 1 in c, or `amount A = 1 in c`, or `boundary`
    k = 0.5                  k := formula (a rule)    k' = formula     k <- formula (at the start)
    J: A + 2 B -> C @ law    f(x, y) = formula        at trigger: A = formula, k = formula
    """
    document = libsbml.SBMLDocument(*level)
    model, lines = document.createModel(), [x.strip() for x in text.split(";")]
    moving = re.findall(r"(\w+)(?:' =| :=)", text)
    moving += [x for line in lines if line[:3] == "at " for x in re.findall(r"(\w+) = ", line)]

    def math(formula):
        return libsbml.parseL3Formula(formula)

    for line in ["compartment cell = 1", *lines]:
        if found := re.fullmatch(r"compartment (\w+) = (\S+)", line):
            each = model.createCompartment()
            each.setId(found[1]), each.setSize(float(found[2])), each.setSpatialDimensions(3)
            each.setConstant(found[1] not in moving)
        elif found := re.fullmatch(r"(species|amount|boundary) (\w+) = (\S+)(?: in (\w+))?", line):
            each = model.createSpecies()
            each.setId(found[2]), each.setCompartment(found[4] or "cell"), each.setConstant(False)
            each.setHasOnlySubstanceUnits(found[1] == "amount")
            each.setBoundaryCondition(found[1] == "boundary")
            each.setInitialConcentration(float(found[3]))
        elif found := re.fullmatch(r"at (.+?)( at once| late)?: (.+)", line):
            event = model.createEvent()
            event.setUseValuesFromTriggerTime(found[2] != " late")
            trigger = event.createTrigger()
            trigger.setMath(math(found[1])), trigger.setPersistent(True)
            trigger.setInitialValue(found[2] != " at once")
            for name, formula in (x.split(" = ") for x in found[3].split(", ")):
                each = event.createEventAssignment()
                each.setVariable(name), each.setMath(math(formula))
        elif found := re.fullmatch(r"(\w+): (.*)->(.*) @ (.+)", line):
            reaction = model.createReaction()
            reaction.setId(found[1]), reaction.setReversible(False)
            reaction.createKineticLaw().setMath(math(found[4]))
            sides = (found[2], reaction.createReactant), (found[3], reaction.createProduct)
            for side, create in sides:
                for count, name in re.findall(r"(\d* )?([A-Za-z]\w*)", side):
                    each = create()
                    each.setSpecies(name), each.setConstant(True)
                    each.setStoichiometry(float(count.strip() or 1))
        elif found := re.fullmatch(r"(\w+)\((.+?)\) = (.+)", line):
            each = model.createFunctionDefinition()
            each.setId(found[1]), each.setMath(math(f"lambda({found[2]}, {found[3]})"))
        elif found := re.fullmatch(r"(\w+) <- (.+)", line):
            each = model.createInitialAssignment()
            each.setSymbol(found[1]), each.setMath(math(found[2]))
        elif found := re.fullmatch(r"(\w+)(' =| :=) (.+)", line):
            each = model.createRateRule() if "'" in found[2] else model.createAssignmentRule()
            each.setVariable(found[1]), each.setMath(math(found[3]))
        else:
            name, value = line.split(" = ")
            each = model.createParameter()
            each.setId(name), each.setValue(float(value)), each.setConstant(name not in moving)
    libsbml.writeSBMLToFile(document, str(path))
    return path


def petab(folder, model, parameters, observables, measurements, conditions=None, experiments=None):
    """Tables are dicts of columns, but `parameters` is nominal values by name, or rows.

    With `experiments`, it is of version 2.
    """
    sbml(folder / "model.xml", model)
    usual = {"lowerBound": 1e-3, "upperBound": 1e3, "estimate": 1, "parameterScale": "log10"}
    if experiments is not None:
        usual = {"lowerBound": 1e-3, "upperBound": 1e3, "estimate": "true"}
    rows = [
        {"parameterId": name} | usual | (x if isinstance(x, dict) else {"nominalValue": x})
        for name, x in parameters.items()
    ]
    tables = {"parameter": rows, "observable": {"noiseFormula": 1} | observables}
    tables |= {"measurement": measurements, "condition": conditions, "experiment": experiments}
    if experiments is None:
        tables["condition"] = conditions or {"conditionId": ["c"]}
        tables["measurement"] = {"simulationConditionId": "c"} | measurements
    files = {f"{name}_files": [f"{name}s.tsv"] for name, x in tables.items() if x}
    for name in (name for name, x in tables.items() if x):
        pd.DataFrame(tables[name]).to_csv(folder / f"{name}s.tsv", sep="\t", index=False)
    models = {"m": {"location": "model.xml", "language": "sbml"}}
    config = {"format_version": "2.0.0", "model_files": models} | files
    if experiments is None:
        config = {"format_version": 1, "parameter_file": files.pop("parameter_files")[0]}
        config["problems"] = [files | {"sbml_files": ["model.xml"]}]
    (folder / "problem.yaml").write_text(yaml.safe_dump(config))
    return folder / "problem.yaml"
